"""The Kuramoto-Shinomoto-Sakaguchi model of coupled phases."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchmv._arguments import finite, hold
from torchmv._law import Law
from torchmv._operators.families import harmonics
from torchmv._sde import SDE, like
from torchmv.exact import KuramotoSolution
from torchmv.models._parameters import Scalar, hold_scalar, numbers


class Kuramoto(SDE):
    """dX = −Σ n c_n E sin(n(X − Y)) dt + sigma dW, from the potential −Σ c_n cos(nz).

    `coefficients` holds c_1, ..., c_H: numbers, a tensor (H,), or (*batch, 1, H) for a sweep.
    The sum over pairs is exact and costs O(NH). The phase X is left unwrapped.
    """

    dim = 1
    period = 2 * math.pi
    coefficients: tuple[float, ...] | Tensor
    sigma: Scalar

    def __init__(
        self, coefficients: Sequence[float] | Tensor = (2.0,), sigma: Scalar = 1.0
    ) -> None:
        super().__init__()
        if isinstance(coefficients, Tensor):
            hold(self, "coefficients", _checked_tensor(coefficients))
        else:
            self.coefficients = _checked_numbers(coefficients)
        hold_scalar(self, "sigma", sigma, low=0)

    def _terms(self) -> Sequence[Scalar]:
        """Return c_1, ..., c_H, each a number or a tensor of shape (1,) or (*batch, 1, 1)."""
        c = self.coefficients
        return c.split(1, dim=-1) if isinstance(c, Tensor) else c

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        c = self._terms()
        total = torch.zeros_like(x)
        theirs = None if x is law.particles else harmonics(law.particles, len(c))
        for n, (cos, sin) in enumerate(harmonics(x, len(c)), start=1):
            cos_y, sin_y = (cos, sin) if theirs is None else next(theirs)
            pull = n * like(c[n - 1], x)
            total = total + pull * _mean(sin_y, law) * cos - pull * _mean(cos_y, law) * sin
        return total

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Scalar:
        return like(self.sigma, x)

    def exact(self, mean: float = 0.0, variance: float = 0.0) -> KuramotoSolution | None:
        """Return the solution from N(mean, variance), or None for a sweep or without noise."""
        values = numbers(self.sigma, *self._terms())
        if values is None or values[0] == 0:
            return None
        return KuramotoSolution(values[1:], abs(values[0]), mean, variance)


def _mean(values: Tensor, law: Law) -> Tensor:
    """Return the mean (*batch, 1, 1) of values (*batch, N, 1), one for each of the particles."""
    return law.mean(lambda _: values)


def _checked_numbers(coefficients: Sequence[float]) -> tuple[float, ...]:
    if not isinstance(coefficients, Iterable):
        raise TypeError(
            f"coefficients must be a list of numbers or one tensor, got {coefficients!r}"
        )
    if not (values := tuple(finite("each coefficient", c) for c in coefficients)):
        raise ValueError("coefficients must hold at least one harmonic, got none")
    return values


def _checked_tensor(coefficients: Tensor) -> Tensor:
    shape = tuple(coefficients.shape)
    if not shape or not shape[-1] or shape[-2:-1] not in [(), (1,)]:
        raise ValueError(
            f"coefficients must have shape (H,) or (*batch, 1, H) with H ≥ 1, got {shape}; "
            "for one row a system, pass coefficients[..., None, :]"
        )
    return coefficients
