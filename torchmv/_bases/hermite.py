"""Hermite functions."""

from dataclasses import dataclass

from torchmv._arguments import PerAxis, each_axis, per_axis, positive
from torchmv._bases.basis import Basis
from torchmv._operators.families import HERMITE, Numbers


@dataclass(frozen=True)
class Hermite(Basis):
    """The Hermite functions 0 to `order` of (x − centre) / scale, orthonormal under weight 1.

    They reach about √(2 order + 1) scales from the centre. `centre` and `scale` are numbers, or
    have one entry for each axis.

    Examples:
        >>> mv.Hermite(2)(torch.tensor([[1.0]]))
        tensor([[0.4556, 0.6443, 0.3221]])
    """

    centre: PerAxis = 0.0
    scale: PerAxis = 1.0

    _FAMILY = HERMITE

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "centre", per_axis("centre", self.centre))
        object.__setattr__(self, "scale", per_axis("scale", self.scale, positive))

    def _frame(self, dim: int) -> tuple[Numbers, Numbers]:
        return each_axis("centre", self.centre, dim), each_axis("scale", self.scale, dim)
