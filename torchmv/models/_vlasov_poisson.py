"""A plasma of electrons on a periodic line."""

import math

import torch
from torch import Tensor

from torchmv._arguments import positive
from torchmv._interactions import Convolution
from torchmv._law import Law
from torchmv._sde import SDE


class VlasovPoisson(SDE):
    """dX = V dt, dV = F(X) dt, where F' = ρ − 1 and ρ is the density of X, scaled to a mean of 1.

    The state is (x, v), and x has the period `length` and is left unwrapped. The plasma frequency
    is 1. Euler's scheme adds energy to the waves, so use "heun".
    """

    dim = 2

    def __init__(self, length: float = 4 * math.pi, *, tol: float = 1e-4) -> None:
        super().__init__()
        self.length = positive("length", length)
        self.period = (self.length, math.inf)
        self.force = Convolution(self._sheet, period=self.length, tol=tol)

    def _sheet(self, z: Tensor) -> Tensor:
        """The force of a sheet of charge, its images and their neutralising background."""
        return self.length * z.sign() / 2 - z

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return torch.cat([x[..., 1:], self.force(x[..., :1], law.map(lambda y: y[..., :1]))], -1)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> float:
        return 0.0
