"""The convolution model with a Gaussian kernel."""

import math
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor

from torchmv._bases import Hermite
from torchmv._bases.basis import HIGHEST, Numbers
from torchmv._bases.passes import UNROLLED
from torchmv._device import by_rows, constant, tile, traced
from torchmv._elementary import estrin, flushed_exp, reach
from torchmv._fusion import stored
from torchmv._interactions import expansion
from torchmv._interactions.approximation import Approximation
from torchmv._interactions.call import Call
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar

_FIRST, _RATIOS = math.pi**0.25, tuple((2 * k) ** -0.5 for k in range(1, HIGHEST + 1))
_PRODUCTS = tuple(math.prod(_RATIOS[:k]) for k in range(UNROLLED))
# Up to this many points, the calls of a loop cost more than all the α_k.
_FEW = 1024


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
    """Σ α_k(x) γ_k, for α_0(x) = π^(1/4) exp(−x²/4) and α_k(x) = α_{k−1}(x) x / √(2k)."""

    def __init__(self, order: int, check: bool) -> None:
        super().__init__(1e-4, check)
        self.basis = expansion.fixed(Hermite(order))

    def kernel(self, x: Tensor, y: Tensor) -> Tensor:
        return flushed_exp((x - y).square(), -0.5)

    def _field(self, call: Call) -> Tensor:
        gamma, x = self.basis._moments(call.law, call.values), call.x
        # Beyond this the Gaussian is flushed to 0, and the polynomial would overflow.
        far = reach(-0.25, x.dtype)
        # The second derivatives of `cumprod` divide by its factors, which fails near x = 0.
        if x.numel() <= _FEW and not traced(x):
            first, later = (constant(row, x) for row in _factors(self.basis._size))
            x = x.clamp(-far, far)
            return torch.addcmul(x * later, flushed_exp(x * x, -0.25), first).cumprod(-1) @ gamma
        polynomial = _polynomial(gamma * _FIRST)

        def part(rows: slice) -> Tensor:
            points = x[..., rows, :]
            return flushed_exp(points * points, -0.25) * polynomial(points.clamp(-far, far))

        return by_rows(part, x.shape[-2], max(64, 2 * tile(x) // x.shape[:-2].numel()), -2)

    def _may_detour(self) -> bool:
        return self.basis._size > UNROLLED

    def _traceable(self, call: Call) -> bool:
        return not self._may_detour()

    def _remedy(self, call: Call) -> str:
        return expansion.remedy(call, self.basis)


@cache
def _factors(size: int) -> tuple[Numbers, Numbers]:
    """α_k is the product up to k of: the first row times the Gaussian, plus the second times x."""
    return (_FIRST,) + (0.0,) * (size - 1), (0.0, *_RATIOS[: size - 1])


def _polynomial(c: Tensor) -> Callable[[Tensor], Tensor]:
    """x ↦ Σ_k c_k Π_{j<k} (ratio_j x), for c (*batch, K, 1)."""
    if torch.compiler.is_compiling():
        products = constant(_PRODUCTS[: c.shape[-2]], c)
        return partial(estrin, stored(c * products[:, None]).split(1, -2))
    *lower, highest = c.split(1, -2)

    def horner(x: Tensor) -> Tensor:
        total = highest
        for k in reversed(range(len(lower))):
            total = torch.addcmul(lower[k], x, total, value=_RATIOS[k])
        return total

    return horner
