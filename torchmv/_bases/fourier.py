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

    Examples:
        >>> mv.Fourier(1, period=2.0)(torch.tensor([[0.25]]))  # 1/√2, cos(π/4) and sin(π/4).
        tensor([[0.7071, 0.7071, 0.7071]])
    """

    period: PerAxis = 2 * math.pi

    _FAMILY = FOURIER

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "period", per_axis("period", self.period, positive))

    def _frame(self, dim: int) -> tuple[Numbers, Numbers]:
        periods = each_axis("period", self.period, dim)
        return (0.0,) * dim, tuple(period / (2 * math.pi) for period in periods)
