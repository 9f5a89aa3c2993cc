"""What all bases share: an affine map to a standard line, and tensor products."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchmv._arguments import whole, widened
from torchmv._bases.products import Products
from torchmv._device import constant
from torchmv._operators.basis import outer
from torchmv._operators.families import HIGHEST, Family, Numbers


@dataclass(frozen=True)
class Basis(ABC):
    """Functions φ_k that are orthonormal under a weight w.

    A subclass names their family, which is a function of u = (x − centre) / scale. In d dimensions
    the basis is the products of one function an axis, with the last axis counting fastest.
    """

    order: int | None = None

    _FAMILY: ClassVar[Family]

    def __post_init__(self) -> None:
        if self.order is not None:
            object.__setattr__(self, "order", whole("order", self.order))
            if self.order > HIGHEST:
                raise ValueError(
                    f"order must be at most {HIGHEST}, got {self.order}. For a kernel that needs "
                    "more, use mv.Convolution."
                )

    def __call__(self, x: Tensor) -> Tensor:
        """All functions at points (..., d), of shape (..., size**d)."""
        x = _points(x)
        products = self._products(x.shape[-1])
        factors = products.factors(x.reshape(-1, x.shape[-1]))
        values = outer(factors.unbind(-3)).mT * products.norm
        return values.reshape(*x.shape[:-1], values.shape[-1])

    def weight(self, x: Tensor) -> Tensor:
        """The weight function at points (..., d), of shape (...)."""
        x = _points(x)
        centre, scale = constant(self._frame(x.shape[-1]), x)
        return self._FAMILY.weight((x - centre) / scale).prod(-1)

    def _products(self, dim: int) -> Products:
        return Products(self._FAMILY, size_of(self), self._frame(dim))

    @abstractmethod
    def _frame(self, dim: int) -> tuple[Numbers, Numbers]:
        """The centre and the scale of each axis."""


def family_of(basis: Basis) -> Family:
    """The basis's functions on their standard line."""
    return basis._FAMILY


def size_of(basis: Basis) -> int:
    """The number of functions on one axis."""
    if basis.order is None:
        name = type(basis).__name__
        raise ValueError(f"Only density() chooses an order. Give one here, as in {name}(20).")
    return family_of(basis).per_order * basis.order + 1


def products_of(basis: Basis, dim: int) -> Products:
    """The basis in `dim` dimensions."""
    return basis._products(dim)


def _points(x: Tensor) -> Tensor:
    if not isinstance(x, Tensor) or x.ndim == 0:
        raise TypeError(f"A basis takes a tensor of points (..., d), got {x!r}.")
    return widened(x)
