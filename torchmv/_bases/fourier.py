"""The trigonometric basis."""

import math
from dataclasses import dataclass

from torchmv._arguments import PerAxis, each_axis, per_axis, positive
from torchmv._bases.basis import Basis
from torchmv._operators.families import FOURIER, Numbers


@dataclass(frozen=True)
class Fourier(Basis):
    """1, cos u, sin u, ..., up to `order` harmonics of u = 2πx / period.

    They are orthonormal over one period under weight 1. `period` is a number, or has one entry
    for each axis.
    """

    period: PerAxis = 2 * math.pi

    _FAMILY = FOURIER

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "period", per_axis("period", self.period, positive))

    def _frame(self, dim: int) -> tuple[Numbers, Numbers]:
        periods = each_axis("period", self.period, dim)
        return (0.0,) * dim, tuple(period / (2 * math.pi) for period in periods)
