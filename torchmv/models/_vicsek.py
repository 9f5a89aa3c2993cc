"""The Vicsek model of alignment, without space."""

import torch
from torch import Tensor

from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar, over_pairs


class Vicsek(SDE):
    """dω = P(ω) (coupling Eω dt + sigma ∘ dW), where P(ω) projects on the sphere's tangent plane.

    The state is a direction in space. The directions align if coupling exceeds 3 sigma² / 2.

    Examples:
        >>> x = mv.solve(mv.models.Vicsek(), torch.eye(3), t1=0.1, dt=0.01).x
        >>> torch.allclose(x.norm(dim=-1), torch.ones(3))
        True
    """

    dim = noise_dim = 3
    sde_type = "stratonovich"
    coupling: Scalar
    sigma: Scalar

    def __init__(self, coupling: Scalar = 5.0, sigma: Scalar = 2**0.5) -> None:
        super().__init__()
        hold_scalar(self, "coupling", coupling)
        hold_scalar(self, "sigma", sigma, low=0)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        mean = law.mean()
        return like(self.coupling, x) * (mean - x * (x * mean).sum(-1, keepdim=True))

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        unit, identity = self.boundary(t, x, law), torch.eye(3, dtype=x.dtype, device=x.device)
        return over_pairs(self.sigma, x) * (identity - unit[..., :, None] * unit[..., None, :])

    def boundary(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        """The nearest point of the sphere, which a step leaves by O(dt)."""
        return x / x.square().sum(-1, keepdim=True).sqrt()
