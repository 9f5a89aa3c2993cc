"""Equations that are linear in the state, so that a normal law stays normal."""

import math

import torch
from torch import Tensor

from torchmv._arguments import finite, function, positive
from torchmv.exact._points import evaluate, require_spread
from torchmv.exact._trajectory import Array, Trajectory
from torchmv.exact._transform import Function, transform


class GaussianSolution:
    """The solution of dX = (E a0(X) + X E a1(X)) dt + E b(X) dW from N(mean, variance).

    X_t is N(A_t, G_t), where, with H the Gauss transform at (A, G),

        A' = H_a0 + H_a1 A,    G' = H_b² + 2 H_a1 G.

    `a0`, `a1` and `b` act elementwise on float64 tensors. The system is solved to a relative
    tolerance of 1e-11 a step. A time past an explosion raises a ValueError that gives its time.
    """

    def __init__(
        self, a0: Function, a1: Function, b: Function, mean: float = 0.0, variance: float = 0.0
    ) -> None:
        named = {"a0": a0, "a1": a1, "b": b}
        self._functions = [function(name, f, "lambda u: 1.0") for name, f in named.items()]
        self._mean = finite("mean", mean)
        start = [self._mean, finite("variance", variance, 0), 0.0, 0.0]
        self._trajectory = Trajectory(self._rate, start)

    def mean(self, t: float) -> float:
        """Return E X_t."""
        return float(self._state(t)[0])

    def variance(self, t: float) -> float:
        """Return the variance of X_t."""
        return max(float(self._state(t)[1]), 0.0)

    def pdf(self, t: float, points: Tensor) -> Tensor:
        """Return the density of X_t at points (n, 1), of shape (n,)."""
        mean, variance = self.mean(t), self.variance(t)
        require_spread(t, variance)
        height = 1 / math.sqrt(2 * math.pi * variance)
        return evaluate(lambda x: height * torch.exp(-((x - mean) ** 2) / (2 * variance)), points)

    def explosion_time(self, horizon: float) -> float:
        """Return the time at which the mean or variance explodes, or inf if not by `horizon`."""
        return self._trajectory.explosion_time(finite("horizon", horizon, 0))

    def paths(self, x0: Tensor, increments: Tensor, dt: float) -> Tensor:
        """Return the paths from x0 (*batch, N, 1) at the times 0, dt, ..., steps · dt.

        `increments` (steps, *batch, N, 1) are Wiener increments, as `solve` takes them, and the
        result has shape (steps + 1, *batch, N, 1). The coefficients are those of the exact law,
        so `x0` should be drawn from this solution's initial law.

        Increments do not fix W between the grid points. The result is the exact conditional mean
        of X given x0 and the increments, which is also the exact solution driven by the piecewise
        linear W. What it leaves out is independent of the increments, and O(dt) in RMS.
        """
        dt = positive("dt", dt)
        if not (x0.is_floating_point() and increments.is_floating_point()):
            raise TypeError(
                f"x0 and increments must be floating-point, got {x0.dtype} and {increments.dtype}"
            )
        if x0.shape[-1:] != (1,) or increments.shape[1:] != x0.shape:
            raise ValueError(
                "x0 must have shape (*batch, N, 1) and increments (steps, *batch, N, 1), got "
                f"{tuple(x0.shape)} and {tuple(increments.shape)}"
            )
        states = [self._state(step * dt).tolist() for step in range(len(increments) + 1)]
        path, deviation = [x0], x0 - self._mean
        for step, dw in enumerate(increments, start=1):
            (*_, log_before, response_before), (*_, log, response) = states[step - 1 : step + 1]
            growth = math.exp(log - log_before)
            deviation = growth * deviation + (response - growth * response_before) / dt * dw
            path.append(self.mean(step * dt) + deviation)
        return torch.stack(path)

    def _state(self, t: float) -> Array:
        """Return A, G, the log growth ∫ H_a1, and the response of X − A to the path W_t = t."""
        return self._trajectory(finite("t", t, 0))

    def _transforms(self, t: float, mean: float, variance: float) -> list[float]:
        return [transform(f, mean, variance) for f in self._functions]

    def _rate(self, t: float, state: Array) -> list[float]:
        mean, variance, _, response = state.tolist()
        a0, a1, b = self._transforms(t, mean, max(variance, 0.0))
        return [a0 + a1 * mean, b * b + 2 * a1 * variance, a1, b + a1 * response]
