"""The Cucker-Smale model of flocking, in the plane."""

import torch
from torch import Tensor

from torchmv._interactions import Projected
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar, over_pairs


class CuckerSmale(SDE):
    """dX = V dt, dV = coupling E[(1 + |X − X'|²)^(−beta) (V' − V)] dt + sigma dW.

    The state is (x₁, x₂, v₁, v₂). Only the positions are projected, to the tolerance `tol`; the
    velocities ride along as values.
    """

    dim = 4
    beta: Scalar
    coupling: Scalar
    sigma: Scalar

    def __init__(
        self, beta: Scalar = 0.5, coupling: Scalar = 1.0, sigma: Scalar = 0.0, *, tol: float = 1e-4
    ) -> None:
        super().__init__()
        hold_scalar(self, "beta", beta, low=0)
        hold_scalar(self, "coupling", coupling)
        hold_scalar(self, "sigma", sigma, low=0)
        self.neighbours = Projected(self._influence, tol=tol)

    def _influence(self, x: Tensor, y: Tensor) -> Tensor:
        return (1 + (x - y).square().sum(-1, keepdim=True)) ** -over_pairs(self.beta, x)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        # Velocities are taken from their mean, so that the error shrinks as the flock aligns.
        mean = law.mean()[..., 2:]
        velocity, others = x[..., 2:], law.particles[..., 2:] - mean
        values = torch.cat([others, torch.ones_like(others[..., :1])], dim=-1)
        field = self.neighbours(x[..., :2], law.map(lambda y: y[..., :2]), values=values)
        alignment = field[..., :2] - field[..., 2:] * (velocity - mean)
        return torch.cat([velocity, like(self.coupling, x) * alignment], dim=-1)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return like(self.sigma, x) * (torch.arange(4, device=x.device) >= 2).to(x.dtype)
