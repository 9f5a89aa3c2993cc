"""The random vortex method for a viscous fluid in the plane."""

import math

import torch
from torch import Tensor

from torchmv._interactions import Radial
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar


class Vortices(SDE):
    """dX = E[Γ z^⊥ / (2π |z|²)] dt + √(2 viscosity) dW, where z = X − Y and Γ is that of Y.

    The state is (x₁, x₂, Γ). The vorticity is the density of X weighted by Γ, which never changes,
    so a vortex of half the particles with Γ = 2 has circulation 1.
    """

    dim = 3
    viscosity: Scalar

    def __init__(self, viscosity: Scalar = 0.01, *, tol: float = 1e-4) -> None:
        super().__init__()
        hold_scalar(self, "viscosity", viscosity, low=0)
        self.biot_savart = Radial(_strength, vector=True, tol=tol)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        positions, circulations = law.map(lambda y: y[..., :2]), law.particles[..., 2:]
        u, v = self.biot_savart(x[..., :2], positions, circulations).unbind(-1)
        return torch.stack([-v, u, torch.zeros_like(u)], dim=-1)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        in_plane = (torch.arange(3, device=x.device) < 2).to(x.dtype)
        return (2 * like(self.viscosity, x)) ** 0.5 * in_plane


def _strength(r: Tensor) -> Tensor:
    return 1 / (2 * math.pi * r**2)
