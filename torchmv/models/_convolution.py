"""The convolution model with a Gaussian kernel."""

import math

import torch
from torch import Tensor

from torchmv._bases import Hermite, products_of
from torchmv._device import tabulated
from torchmv._interactions import expansion
from torchmv._interactions.approximation import Measured
from torchmv._law import Law
from torchmv._methods.method import Formula
from torchmv._methods.query import Query
from torchmv._operators.axis import along
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar


class GaussianConvolution(SDE):
    """dX = E[exp(−(X − Y)²/2)] dt + sigma dW, expanded on `Hermite(order)`.

    The basis stays at the origin. A solve warns when the cloud leaves it, or the order is too
    low, unless `check` is False.
    """

    dim = 1
    sigma: Scalar

    def __init__(self, order: int = 20, sigma: Scalar = 0.1, *, check: bool = True) -> None:
        super().__init__()
        self.interaction = _GaussianExpansion(order, check)
        hold_scalar(self, "sigma", sigma, low=0)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return self.interaction(x, law)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Scalar:
        return like(self.sigma, x)


class _GaussianExpansion(Measured):
    """Σ α_k(x) γ_k, for α_0(x) = π^(1/4) exp(−x²/4) and α_k(x) = α_{k−1}(x) x / √(2k).

    Each α_k is a sum of Hermite functions of scale √2, so the field is a series in those.
    """

    def __init__(self, order: int, check: bool) -> None:
        super().__init__(1e-4, check)
        self.basis, self._wide = expansion.fixed(Hermite(order)), Hermite(order, scale=2**0.5)

    def kernel(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.exp(-(x - y).square() / 2)

    def _method(self, query: Query) -> Formula:
        return expansion.on_basis(query, self.basis, self._expand, 1)

    def _expand(self, query: Query) -> Tensor:
        gamma = expansion.moments_of(self.basis, query)
        coefficients = along(0, tabulated(_alpha, gamma.shape[-2] - 1, like=gamma), gamma)
        return products_of(self._wide, query.x.shape[-1]).series(coefficients, query.x)


def _alpha(order: int) -> Tensor:
    """The coefficient of the j-th Hermite function of scale √2 in α_k, at [j][k]."""
    roots = torch.arange(order + 1, dtype=torch.float64, device="cpu").sqrt()
    columns = [(roots == 0).double() * (2 * math.pi**2) ** 0.25]
    for k in range(1, order + 1):
        # On that scale, x φ_j = √(j + 1) φ_{j+1} + √j φ_{j−1}.
        last = columns[-1]
        columns.append((roots * last.roll(1) + (roots * last).roll(-1)) / math.sqrt(2 * k))
    return torch.stack(columns, -1)
