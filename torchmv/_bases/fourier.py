"""The trigonometric basis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchmv._arguments import PerAxis, each_axis, per_axis, positive
from torchmv._bases.basis import Basis, Numbers, midpoints


@dataclass(frozen=True)
class Fourier(Basis):
    """1, cos u, sin u, ..., up to `order` harmonics of u = 2πx / period.

    They are orthonormal over one period under weight 1. `period` is a number, or has one entry
    for each axis.
    """

    period: PerAxis = 2 * math.pi

    _PER_ORDER: ClassVar[int] = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "period", per_axis("period", self.period, positive))

    def _frame(self, dim: int) -> tuple[Numbers, Numbers]:
        periods = each_axis("period", self.period, dim)
        return (0.0,) * dim, tuple(period / (2 * math.pi) for period in periods)

    @staticmethod
    def _scales(size: int) -> Numbers:
        return ((2 * math.pi) ** -0.5,) + (math.pi**-0.5,) * (size - 1)

    @staticmethod
    def _terms(u: Tensor, size: int, amplitude: Tensor | None) -> Iterator[Tensor]:
        yield torch.ones_like(u) if amplitude is None else amplitude
        for k, wave in enumerate(harmonics(u, size // 2)):
            for term in wave[: size - 1 - 2 * k]:
                yield term if amplitude is None else term * amplitude

    @staticmethod
    def _derivative(j: Tensor, k: Tensor) -> Tensor:
        return (j % 2 == 1) * (k == j + 1) * k / 2 - (k % 2 == 1) * (j == k + 1) * j / 2

    @classmethod
    def _gauss(cls, count: int) -> tuple[Tensor, Tensor]:
        return midpoints(count, math.pi)

    def _ruler(self, count: int) -> tuple[Tensor, Tensor]:
        return midpoints(count, math.pi)


def harmonics(u: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield (cos nu, sin nu) for n = 1, ..., count, each by turning the last through u."""
    cos, sin = cos_1, sin_1 = torch.cos(u), torch.sin(u)
    for n in range(count):
        if n:
            cos, sin = cos * cos_1 - sin * sin_1, sin * cos_1 + cos * sin_1
        yield cos, sin
