"""Orthonormal bases, and the two passes over particles that use them."""

from torchmv._bases.basis import Basis
from torchmv._bases.chebyshev import Chebyshev
from torchmv._bases.fourier import Fourier
from torchmv._bases.hermite import Hermite

__all__ = ["Basis", "Chebyshev", "Fourier", "Hermite"]
