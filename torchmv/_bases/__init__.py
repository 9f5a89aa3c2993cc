"""Orthonormal bases."""

from torchmv._bases.basis import Basis, family_of, products_of, size_of
from torchmv._bases.chebyshev import Chebyshev
from torchmv._bases.fourier import Fourier
from torchmv._bases.hermite import Hermite

__all__ = ["Basis", "Chebyshev", "Fourier", "Hermite", "family_of", "products_of", "size_of"]
