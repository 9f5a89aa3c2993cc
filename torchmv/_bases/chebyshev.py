"""Chebyshev polynomials."""

from dataclasses import dataclass

from torchmv._arguments import PerAxis, each_axis, interval, per_axis
from torchmv._bases.basis import Basis
from torchmv._operators.families import CHEBYSHEV, Numbers


@dataclass(frozen=True)
class Chebyshev(Basis):
    """The Chebyshev polynomials 0 to `order` on [low, high].

    They are orthonormal under the weight 1 / √(1 − u²), where u runs from −1 at `low` to 1 at
    `high`. The ends are numbers, or have one entry for each axis.

    Examples:
        >>> mv.Chebyshev(2, low=0.0, high=2.0)(torch.tensor([[2.0]]))  # 1/√π, then √(2/π).
        tensor([[0.5642, 0.7979, 0.7979]])
    """

    low: PerAxis = -1.0
    high: PerAxis = 1.0

    _FAMILY = CHEBYSHEV

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "low", per_axis("low", self.low))
        object.__setattr__(self, "high", per_axis("high", self.high))
        interval(self.low, self.high)

    def _frame(self, dim: int) -> tuple[Numbers, Numbers]:
        low, high = each_axis("low", self.low, dim), each_axis("high", self.high, dim)
        ends = list(zip(low, high, strict=True))
        return tuple((a + b) / 2 for a, b in ends), tuple((b - a) / 2 for a, b in ends)
