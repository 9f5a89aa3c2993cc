"""The Shimizu-Yamada model and its generalisation."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchmv._arguments import function
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.exact import AffineSolution, GaussianSolution
from torchmv.models._parameters import Scalar, hold_scalar, numbers

Function = Callable[[Tensor], Scalar]


class ShimizuYamada(SDE):
    """dX = (−gamma X + kappa (EX − X)) dt + sigma dW."""

    dim = 1
    gamma: Scalar
    kappa: Scalar
    sigma: Scalar

    def __init__(self, gamma: Scalar = 1.0, kappa: Scalar = 1.0, sigma: Scalar = 1.0) -> None:
        super().__init__()
        hold_scalar(self, "gamma", gamma)
        hold_scalar(self, "kappa", kappa)
        hold_scalar(self, "sigma", sigma, low=0)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return like(self.kappa, x) * (law.mean() - x) - like(self.gamma, x) * x

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Scalar:
        return like(self.sigma, x)

    def exact(self, mean: float = 0.0, variance: float = 0.0) -> AffineSolution | None:
        """Return the solution from N(mean, variance), or None for a sweep."""
        if (values := numbers(self.gamma, self.kappa, self.sigma)) is None:
            return None
        gamma, kappa, sigma = values
        return AffineSolution((0, kappa), (-gamma - kappa, 0), (sigma, 0), mean, variance)


class GeneralisedShimizuYamada(SDE):
    """dX = (E a0(X) + X E a1(X)) dt + E b(X) dW.

    `a0`, `a1` and `b` are functions or modules that map (..., 1) to (..., 1), or to a number.
    """

    dim = 1

    def __init__(self, a0: Function, a1: Function, b: Function) -> None:
        super().__init__()
        self.a0 = function("a0", a0, "torch.cos")
        self.a1 = function("a1", a1, "lambda u: -1.0")
        self.b = function("b", b, "lambda u: 1.0")

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return _mean(self.a0, law) + x * _mean(self.a1, law)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return _mean(self.b, law)

    def exact(self, mean: float = 0.0, variance: float = 0.0) -> GaussianSolution:
        """Return the solution from N(mean, variance). Modules are copied, in float64."""
        return GaussianSolution(_flat(self.a0), _flat(self.a1), _flat(self.b), mean, variance)


def _apply(f: Function, u: Tensor) -> Tensor:
    """Return f(u), of u's shape (..., 1) even if f returns a number."""
    value = f(u)
    if isinstance(value, Tensor) and value.ndim and value.shape[-1] != 1:
        raise ValueError(
            f"a0, a1 and b must map (..., 1) to (..., 1), but one maps {tuple(u.shape)} "
            f"to {tuple(value.shape)}"
        )
    return value + torch.zeros_like(u)


def _mean(f: Function, law: Law) -> Tensor:
    return law.mean(lambda u: _apply(f, u))


def _flat(f: Function) -> Function:
    """Return f as the exact solutions call it: from (n,) to (n,), in float64 on the CPU."""
    if isinstance(f, nn.Module):
        f = copy.deepcopy(f).cpu().double()
    return lambda u: _apply(f, u[:, None]).squeeze(-1)
