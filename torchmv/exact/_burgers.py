"""Burgers' equation from a point, by the Cole-Hopf transformation."""

import math

import torch
from torch import Tensor

from torchmv._arguments import finite, positive
from torchmv.exact._points import evaluate, require_spread


class BurgersSolution:
    """The solution of dX = F_t(X) dt + sigma dW from the point `start`, F_t the CDF of X_t.

    F solves Burgers' equation ∂F/∂t + F ∂F/∂x = σ²/2 ∂²F/∂x². With x measured from the start,
    s = σ√t and Φ the normal CDF,

        F / (1 − F) = exp((t/2 − x) / σ²) Φ((x − t) / s) / Φ(−x / s).
    """

    def __init__(self, sigma: float, start: float = 0.0) -> None:
        self._sigma = positive("sigma", sigma)
        self._start = finite("start", start)

    def mean(self, t: float) -> float:
        """Return E X_t."""
        return self._start + finite("t", t, 0) / 2

    def variance(self, t: float) -> float:
        """Return the variance of X_t."""
        from scipy.integrate import quad

        t = finite("t", t, 0)
        if t == 0:
            return 0.0

        def integrand(x: float) -> float:
            logit, _ = self._logit(t, torch.tensor(x, dtype=torch.float64, device="cpu"))
            return (t / 2 - x) * float(torch.sigmoid(logit))

        # The law is symmetric about t/2, so its variance is 4 ∫ (t/2 − x) F over the left half.
        edge = 10 * self._sigma * math.sqrt(t)
        breaks = [0.0, min(edge, t / 4)]
        return 4 * quad(integrand, -edge, t / 2, points=breaks, epsabs=0, epsrel=1e-9)[0]

    def cdf(self, t: float, points: Tensor) -> Tensor:
        """Return P(X_t ≤ x) at points (n, 1), of shape (n,)."""
        t = finite("t", t, 0)
        if t == 0:
            return evaluate(lambda x: x >= self._start, points)
        return evaluate(lambda x: torch.sigmoid(self._logit(t, x - self._start)[0]), points)

    def pdf(self, t: float, points: Tensor) -> Tensor:
        """Return the density of X_t at points (n, 1), of shape (n,)."""
        t = finite("t", t, 0)
        require_spread(t, t)

        def density(x: Tensor) -> Tensor:
            logit, slope = self._logit(t, x - self._start)
            return torch.sigmoid(logit) * torch.sigmoid(-logit) * slope

        return evaluate(density, points)

    def _logit(self, t: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return log(F / (1 − F)) and its derivative in x, both of x's shape."""
        s = self._sigma * math.sqrt(t)
        left, right = (x - t) / s, -x / s
        log_ratio = torch.special.log_ndtr(left) - torch.special.log_ndtr(right)
        slope = (_log_ndtr_slope(left) + _log_ndtr_slope(right)) / s - 1 / self._sigma**2
        return (t / 2 - x) / self._sigma**2 + log_ratio, slope


def _log_ndtr_slope(z: Tensor) -> Tensor:
    """Return Φ'(z) / Φ(z), without underflow."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
