"""A drift that is affine in the state, and exact on finitely many Hermite functions."""

import math

import torch
from torch import Tensor

from torchmv._arguments import whole
from torchmv._bases import Hermite
from torchmv._interactions import Expansion
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.exact import GaussianSolution
from torchmv.models._coefficients import hermite_coefficients
from torchmv.models._parameters import Scalar, hold_scalar, numbers, over_pairs


class HermiteAffine(SDE):
    """dX = E[(1 + Y^power + rho X) exp(−Y²/2)] dt + sigma dW.

    The expansion on `Hermite(order)` is exact for order ≥ power, and None means order = power.
    A solve warns of the error of a lower order, unless `check` is False.
    """

    dim = 1
    rho: Scalar
    sigma: Scalar

    def __init__(
        self,
        power: int = 2,
        rho: Scalar = -1.0,
        sigma: Scalar = 1.0,
        order: int | None = None,
        *,
        check: bool = True,
    ) -> None:
        super().__init__()
        self.power = power = whole("power", power)
        order = power if order is None else whole("order", order)
        hold_scalar(self, "rho", rho)
        hold_scalar(self, "sigma", sigma, low=0)
        origin = torch.zeros(1, dtype=torch.float64, device="cpu")
        self._monomial = hermite_coefficients(order, [power], origin, 2.0).tolist()
        self.interaction = Expansion(self._alpha, Hermite(order), kernel=self._kernel, check=check)

    def _kernel(self, x: Tensor, y: Tensor) -> Tensor:
        return (1 + y**self.power + over_pairs(self.rho, x) * x) * torch.exp(-y * y / 2)

    def _alpha(self, x: Tensor) -> Tensor:
        """Return α_k(x), of shape (*batch, n, order + 1, 1). exp(−y²/2) is π^(1/4) φ_0(y)."""
        first = self._monomial[0] + math.pi**0.25 * (1 + like(self.rho, x) * x)
        return torch.stack([first, *(torch.full_like(first, a) for a in self._monomial[1:])], -2)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return self.interaction(x, law)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Scalar:
        return like(self.sigma, x)

    def exact(self, mean: float = 0.0, variance: float = 0.0) -> GaussianSolution | None:
        """Return the untruncated solution from N(mean, variance), or None for a sweep."""
        if (values := numbers(self.rho, self.sigma)) is None:
            return None
        power, (rho, sigma) = self.power, values
        return GaussianSolution(
            lambda u: (1 + u**power) * torch.exp(-u * u / 2),
            lambda u: rho * torch.exp(-u * u / 2),
            lambda u: sigma,
            mean,
            variance,
        )
