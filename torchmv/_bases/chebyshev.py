"""Chebyshev polynomials."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv._arguments import PerAxis, each_axis, interval, per_axis
from torchmv._bases.basis import Basis, Numbers, midpoints
from torchmv._fusion import fma


@dataclass(frozen=True)
class Chebyshev(Basis):
    """The Chebyshev polynomials 0 to `order` on [low, high].

    They are orthonormal under the weight 1 / √(1 − u²), where u runs from −1 at `low` to 1 at
    `high`. The ends are numbers, or have one entry for each axis.
    """

    low: PerAxis = -1.0
    high: PerAxis = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "low", per_axis("low", self.low))
        object.__setattr__(self, "high", per_axis("high", self.high))
        interval(self.low, self.high)

    def _frame(self, dim: int) -> tuple[Numbers, Numbers]:
        low, high = each_axis("low", self.low, dim), each_axis("high", self.high, dim)
        ends = list(zip(low, high, strict=True))
        return tuple((a + b) / 2 for a, b in ends), tuple((b - a) / 2 for a, b in ends)

    @staticmethod
    def _scales(size: int) -> Numbers:
        return tuple((-1) ** (k // 2) * math.sqrt((2 if k else 1) / math.pi) for k in range(size))

    @staticmethod
    def _terms(u: Tensor, size: int, amplitude: Tensor | None) -> Iterator[Tensor]:
        # T_{k+1} = 2u T_k − T_{k−1}
        before, term = (torch.ones_like(u), u) if amplitude is None else (amplitude, u * amplitude)
        yield before
        for k in range(1, size):
            yield term
            if k + 1 < size:
                before, term = term, fma(before, 2 * (-1) ** k, u, term)

    @staticmethod
    def _derivative(j: Tensor, k: Tensor) -> Tensor:
        slope = (j < k) * ((k - j) % 2) * 2 * k
        return torch.where(j == 0, slope / math.sqrt(2), slope)

    @staticmethod
    def _weight(u: Tensor) -> Tensor:
        inside = u.abs() < 1
        return inside * (1 - (u * inside) ** 2).rsqrt()

    @classmethod
    def _gauss(cls, count: int) -> tuple[Tensor, Tensor]:
        angles, weights = midpoints(count, math.pi / 2)
        return angles.sin(), weights

    def _ruler(self, count: int) -> tuple[Tensor, Tensor]:
        return midpoints(count, 1.0)
