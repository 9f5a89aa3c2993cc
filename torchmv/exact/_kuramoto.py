"""The Kuramoto-Shinomoto-Sakaguchi model, by the ODEs of its Fourier modes."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchmv._arguments import finite, positive
from torchmv.exact._points import evaluate, require_spread
from torchmv.exact._trajectory import Array, Trajectory

_MODES = (32, 64, 128, 256, 512, 1024)
_NEGLIGIBLE = 1e-10


class KuramotoSolution:
    """The solution of dX = −Σ n c_n E sin(n(X − Y)) dt + sigma dW from N(mean, variance).

    `pdf` is the density of X modulo 2π; `mean` and `variance` are those of the unwrapped X.

    The law stays symmetric about its mean. With Z = X − mean, Itô's formula closes on
    r_k = E cos kZ, s_k = E Z sin kZ and E Z². Modes are added until the last are below 1e-10, and
    a law too narrow for 1024 modes raises a ValueError.
    """

    def __init__(
        self, coefficients: Sequence[float], sigma: float, mean: float = 0.0, variance: float = 0.0
    ) -> None:
        self._coefficients = np.array([finite("coefficients", c) for c in coefficients])
        if not len(self._coefficients):
            raise ValueError("coefficients must hold at least one harmonic, got none")
        self._sigma = positive("sigma", sigma)
        self._mean = finite("mean", mean)
        self._variance = finite("variance", variance, 0)
        self._trajectories: dict[int, Trajectory] = {}

    def mean(self, t: float) -> float:
        """Return E X_t, which the odd kernel conserves."""
        finite("t", t, 0)
        return self._mean

    def variance(self, t: float) -> float:
        """Return the variance of the unwrapped X_t."""
        t = finite("t", t, 0)
        return self._state(t)[1] if t else self._variance

    def pdf(self, t: float, points: Tensor) -> Tensor:
        """Return the wrapped density, of period 2π, at points (n, 1), of shape (n,)."""
        t = finite("t", t, 0)
        require_spread(t, t + self._variance)
        r = torch.tensor(self._state(t)[0], device="cpu")
        k = torch.arange(1, len(r) + 1, device="cpu")

        def density(x: Tensor) -> Tensor:
            series = torch.cos((x - self._mean)[:, None] * k) @ r
            return ((1 + 2 * series) / (2 * math.pi)).clamp(min=0)

        return evaluate(density, points)

    def _state(self, t: float) -> tuple[Array, float]:
        """Return r_1, r_2, ... for as many modes as t needs, and the variance."""
        harmonics = len(self._coefficients)
        for modes in (modes for modes in _MODES if modes >= 4 * harmonics):
            if modes not in self._trajectories:
                k = np.arange(1, modes + 1)
                r = np.exp(-(k**2) * self._variance / 2)
                start = np.concatenate([r, k * self._variance * r, [self._variance]])
                self._trajectories[modes] = Trajectory(self._rate, start, "LSODA")
            state = self._trajectories[modes](t)
            if np.abs(state[modes - harmonics - 1 : modes]).max() < _NEGLIGIBLE:
                return state[:modes], float(state[-1])
        raise ValueError(
            f"the law at t = {t:g} needs more than {_MODES[-1]} Fourier modes; "
            "use more noise, a wider start or fewer harmonics"
        )

    def _rate(self, t: float, state: Array) -> Array:
        r, s = np.split(state[:-1], 2)
        n, k = np.arange(1, len(self._coefficients) + 1), np.arange(1, len(r) + 1)
        pull = n * self._coefficients * r[: len(n)]  # The drift is −Σ pull_n sin nZ.
        below, above = k[:, None] - n, k[:, None] + n
        r_all, s_all = np.r_[1.0, r, np.zeros(len(n))], np.r_[0.0, s, np.zeros(len(n))]
        with_sin = (r_all[above] - r_all[abs(below)]) @ pull / 2  # E[drift sin kZ]
        with_cos = (np.sign(below) * s_all[abs(below)] - s_all[above]) @ pull / 2  # ... Z cos kZ]
        noise = self._sigma**2
        return np.r_[
            -k * with_sin - noise * k**2 / 2 * r,
            with_sin + k * with_cos + noise * k * (r - k / 2 * s),
            noise - 2 * pull @ s[: len(n)],
        ]
