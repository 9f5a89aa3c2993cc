"""The affine family, whose mean solves a Riccati equation."""

import math
from collections.abc import Sequence
from typing import TypeVar

from torch import Tensor

from torchmv._arguments import finite
from torchmv.exact._gaussian import GaussianSolution
from torchmv.exact._trajectory import Array, explosion_error

_U = TypeVar("_U", float, Tensor)


class AffineSolution(GaussianSolution):
    """A `GaussianSolution` whose a0, a1 and b are each a pair (c₀, c₁), for u ↦ c₀ + c₁u.

    The mean and the explosion time are in closed form.
    """

    def __init__(
        self,
        a0: Sequence[float],
        a1: Sequence[float],
        b: Sequence[float],
        mean: float = 0.0,
        variance: float = 0.0,
    ) -> None:
        shift, rate, noise = self._lines = _Line("a0", a0), _Line("a1", a1), _Line("b", b)
        super().__init__(shift, rate, noise, mean, variance)
        self._riccati = _Riccati(shift.c0, shift.c1 + rate.c0, rate.c1, self._mean)

    def mean(self, t: float) -> float:
        """Return E X_t."""
        mean = self._riccati(self._before_explosion(t))
        if not math.isfinite(mean):
            raise ValueError(f"the mean at t = {t:g} overflows float64; ask for an earlier time")
        return mean

    def explosion_time(self, horizon: float = math.inf) -> float:
        """Return the time at which the mean explodes, or inf if not by `horizon`."""
        if horizon != math.inf:
            horizon = finite("horizon", horizon, 0)
        return self._riccati.explosion if self._riccati.explosion <= horizon else math.inf

    def _before_explosion(self, t: float) -> float:
        t = finite("t", t, 0)
        if t >= self._riccati.explosion:
            raise explosion_error(t, self._riccati.explosion)
        return t

    def _state(self, t: float) -> Array:
        return super()._state(self._before_explosion(t))

    def _transforms(self, t: float, mean: float, variance: float) -> list[float]:
        # The closed form, since an integrated mean would slide off an unstable equilibrium.
        mean = self._riccati(t)
        return [line(mean) for line in self._lines]


class _Line:
    """The function u ↦ c0 + c1 u."""

    def __init__(self, name: str, pair: Sequence[float]) -> None:
        try:
            c0, c1 = pair
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a pair (constant, slope), got {pair!r}") from None
        self.c0, self.c1 = finite(name, c0), finite(name, c1)

    def __call__(self, u: _U) -> _U:
        return self.c0 + self.c1 * u


class _Riccati:
    """The solution of A' = p + qA + rA², A(0) = start.

    About the start, y = A − start solves y' = f + gy + ry², and with D = q² − 4pr = g² − 4fr,

        y = 2f S / (1 − gS),    S = tanh(√D t/2) / √D.

    That is tan for D < 0 and t/2 at D = 0. Nothing is divided by r, so the one formula holds the
    linear case too, and passes through r = 0 and D = 0 without losing digits.
    """

    def __init__(self, p: float, q: float, r: float, start: float) -> None:
        self.start = start
        self.f = f = p + (q + r * start) * start
        self.g = g = q + 2 * r * start
        discriminant = q * q - 4 * p * r
        self.oscillates = discriminant < 0
        self.root = root = math.sqrt(abs(discriminant))
        # g − √D, without the cancellation that would decide wrongly whether A explodes.
        self.gap = gap = 4 * f * r / (g + root) if g > 0 else g - root
        if f == 0 or (gap <= 0 and not self.oscillates):
            self.explosion = math.inf
        elif self.oscillates:
            self.explosion = 2 * math.atan2(root, g) / root
        else:
            self.explosion = math.log1p(2 * root / gap) / root if root else 2 / gap

    def __call__(self, t: float) -> float:
        """Return A(t), or inf from the explosion on and when it overflows."""
        if self.f == 0:
            return self.start
        angle = self.root * t
        if self.oscillates:
            above = math.sin(angle / 2) / self.root
            below = math.cos(angle / 2) - self.g * above
        else:
            above = -math.expm1(-angle) / self.root if self.root else t
            below = 2 * math.exp(-angle) - self.gap * above
        if t >= self.explosion or below <= 0:
            return math.inf
        return self.start + 2 * self.f * above / below
