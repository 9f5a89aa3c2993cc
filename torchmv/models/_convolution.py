"""The convolution model with a Gaussian kernel."""

import math

import torch
from torch import Tensor

from torchmv._bases import Hermite
from torchmv._bases.hermite import cutoff, flushed_exp
from torchmv._bases.passes import UNROLLED
from torchmv._device import by_rows, constant, tile
from torchmv._fusion import fma, stored
from torchmv._interactions import expansion
from torchmv._interactions.approximation import Approximation
from torchmv._interactions.call import Call
from torchmv._law import Law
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


class _GaussianExpansion(Approximation):
    """Σ α_k(x) γ_k, for α_k(x) = π^(1/4) (x / √2)^k exp(−x²/4) / √k!."""

    def __init__(self, order: int, check: bool) -> None:
        super().__init__(1e-4, check)
        self.basis = expansion.fixed(Hermite(order))
        self._ratios = tuple((2 * k) ** -0.5 for k in range(1, self.basis._size))

    def kernel(self, x: Tensor, y: Tensor) -> Tensor:
        return flushed_exp(-0.5 * (x - y).square())

    def _field(self, call: Call) -> Tensor:
        gamma = stored(self.basis._moments(call.law, call.values) * math.pi**0.25)
        # Beyond this the Gaussian is flushed to 0, and the polynomial would overflow.
        far = math.sqrt(4 - 4 * cutoff(call.x.dtype))

        def part(rows: slice) -> Tensor:
            x = call.x[..., rows, :].clamp(-far, far)
            return _polynomial(gamma, self._ratios, x) * flushed_exp(-0.25 * x * x)

        rows = max(64, tile(call.x) // call.x.shape[:-2].numel())
        return by_rows(part, call.x.shape[-2], rows, -2)

    def _may_detour(self) -> bool:
        return self.basis._size > UNROLLED

    def _traceable(self, call: Call) -> bool:
        return not self._may_detour()

    def _remedy(self, call: Call) -> str:
        return expansion.remedy(call, self.basis)


def _polynomial(c: Tensor, ratios: tuple[float, ...], x: Tensor) -> Tensor:
    """Σ_k c_k Π_{j<k} (ratios_j x), for c (*batch, K, 1), by Horner's rule."""
    if x.numel() <= 1024 and not x.requires_grad and not torch.compiler.is_compiling():
        # So few points cost less than the calls of a loop.
        return c[..., :1, :] + (x * constant(ratios, x)).cumprod(-1) @ c[..., 1:, :]
    *lower, total = c.split(1, -2)
    for coefficient, ratio in zip(lower[::-1], ratios[::-1], strict=True):
        total = fma(coefficient, ratio, x, total)
    return total
