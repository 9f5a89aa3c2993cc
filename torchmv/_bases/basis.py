"""What all bases share: an affine map to a standard line, and tensor products."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmv._arguments import whole, widened
from torchmv._bases.passes import matrix, outer, series, summary
from torchmv._device import constant
from torchmv._law import Law, moved

Numbers = tuple[float, ...]
HIGHEST = 2000


@dataclass(frozen=True)
class Basis(ABC):
    """Functions φ_k that are orthonormal under a weight w.

    A subclass describes them on its standard line, in u = (x − centre) / scale. In d dimensions
    the basis is the products of one function an axis, with the last axis counting fastest.
    """

    order: int | None = None

    # Functions for each unit of order.
    _PER_ORDER: ClassVar[int] = 1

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
        u, norm = self._standard(x)
        factors = matrix(type(self), self._size, u.reshape(-1, u.shape[-1]))
        values = outer(factors.unbind(-3)).mT * norm
        return values.reshape(*x.shape[:-1], values.shape[-1])

    def weight(self, x: Tensor) -> Tensor:
        """The weight function at points (..., d), of shape (...)."""
        return self._weight(self._standard(x)[0]).prod(-1)

    @property
    def _size(self) -> int:
        """The number of functions on one axis."""
        if self.order is None:
            name = type(self).__name__
            raise ValueError(f"Only density() chooses an order. Give one here, as in {name}(20).")
        return self._PER_ORDER * self.order + 1

    def _moments(self, law: Law, values: Tensor | None = None) -> Tensor:
        """γ_k = E[φ_k(Y) v], of shape (*batch, size**d, V), for values (*batch, N, V)."""
        u, norm = self._standard(law.particles)
        gamma = summary(type(self), self._size, moved(law, u), values)
        return gamma if norm == 1 else gamma * norm

    def _series(self, coefficients: Tensor, x: Tensor) -> Tensor:
        """Σ c_k φ_k(x), of shape (*batch, n, C), for c (*batch, size**d, C)."""
        u, norm = self._standard(x)
        return series(type(self), self._size, u, coefficients * norm)

    def _standard(self, x: Tensor) -> tuple[Tensor, float]:
        """The points on the standard line, and the factor that keeps the functions' norm."""
        if not isinstance(x, Tensor) or x.ndim == 0:
            raise TypeError(f"A basis takes a tensor of points (..., d), got {x!r}.")
        x = widened(x)
        centre, scale = self._frame(x.shape[-1])
        if any(centre):
            x = x - constant(centre, x)
        if any(s != 1 for s in scale):
            x = x / constant(scale, x)
        return x, math.prod(scale) ** -0.5

    def _grid(self, line: Tensor, weights: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """A quadrature rule on the standard line as one in space: points (Q**d, d), weights."""
        centre, scale = self._frame(dim)
        u = torch.stack(torch.meshgrid([line] * dim, indexing="ij"), -1).flatten(0, -2)
        volumes = outer([weights[:, None]] * dim)[:, 0] * math.prod(scale)
        return constant(centre, u) + constant(scale, u) * u, volumes

    @abstractmethod
    def _frame(self, dim: int) -> tuple[Numbers, Numbers]:
        """The centre and the scale of each axis."""

    @staticmethod
    @abstractmethod
    def _terms(u: Tensor, size: int, amplitude: Tensor | None) -> Iterator[Tensor]:
        """Yield amplitude · φ_k(u) / s_k for k < size, with no more than a few alive at once."""

    @staticmethod
    @abstractmethod
    def _scales(size: int) -> Numbers:
        """The s_k. Leaving them out of the recurrence makes each term one operation."""

    @staticmethod
    @abstractmethod
    def _derivative(j: Tensor, k: Tensor) -> Tensor:
        """The coefficient of φ_j in φ_k′, which vanishes for j > k + 1."""

    @staticmethod
    def _weight(u: Tensor) -> Tensor:
        return torch.ones_like(u)

    @classmethod
    @abstractmethod
    def _gauss(cls, count: int) -> tuple[Tensor, Tensor]:
        """Nodes and weights, in float64 on the CPU, for ∫ f φ_k w du."""

    @abstractmethod
    def _ruler(self, count: int) -> tuple[Tensor, Tensor]:
        """About `count` nodes and weights, in float64 on the CPU, for ∫ f du of any density f."""


def midpoints(count: int, half: float) -> tuple[Tensor, Tensor]:
    """The midpoint rule on (−half, half)."""
    index = torch.arange(count, dtype=torch.float64, device="cpu")
    return half * ((2 * index + 1) / count - 1), torch.full_like(index, 2 * half / count)
