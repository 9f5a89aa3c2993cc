"""Stars under their own gravity."""

import torch
from torch import Tensor

from torchmv._arguments import finite
from torchmv._interactions import Radial
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar


class Gravity(SDE):
    """dX = V dt, dV = −mass E[z / (|z|² + softening²)^(3/2)] dt, where z = X − Y and G = 1.

    The state is a position and a velocity in space. Euler's scheme adds energy to every orbit, so
    use "heun". `softening` is one number. It spares the step the rare close encounters.
    """

    dim = 6
    mass: Scalar

    def __init__(self, mass: Scalar = 1.0, softening: float = 0.0, *, tol: float = 1e-4) -> None:
        super().__init__()
        hold_scalar(self, "mass", mass, low=0)
        self.softening = finite("softening", softening)
        self.pull = Radial(self._newton, vector=True, tol=tol)

    def _newton(self, r: Tensor) -> Tensor:
        return -((r**2 + self.softening**2) ** -1.5)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        pull = self.pull(x[..., :3], law.map(lambda y: y[..., :3]))
        return torch.cat([x[..., 3:], like(self.mass, x) * pull], dim=-1)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> float:
        return 0.0
