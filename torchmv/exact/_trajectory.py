"""The solution of an ODE, extended as far as it is asked for."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

Array = NDArray[np.float64]


def explosion_error(t: float, explosion: float) -> ValueError:
    """Return the error for a time t at or past the explosion."""
    return ValueError(
        f"the solution explodes at t = {explosion:.9g}, so there is none at t = {t:.9g}; "
        "ask for an earlier time"
    )


class Trajectory:
    """y(t) for y' = rate(t, y), y(0) = start. No value depends on the order of the questions."""

    def __init__(
        self,
        rate: Callable[[float, Array], Array | Sequence[float]],
        start: Array | Sequence[float],
        method: str = "DOP853",
    ) -> None:
        self._rate = rate
        self._start = np.array(start, dtype=np.float64)
        self._method = method
        self._solver: OdeSolver | None = None
        self._ends = [0.0]
        self._pieces: list[Callable[[float], Array]] = [lambda t: self._start]

    def __call__(self, t: float) -> Array:
        if t >= (explosion := self.explosion_time(t)):
            raise explosion_error(t, explosion)
        return self._pieces[bisect.bisect_left(self._ends, t)](t)

    def explosion_time(self, horizon: float) -> float:
        """Integrate up to `horizon`; return the time at which y became infinite, or inf."""
        with np.errstate(all="ignore"):
            if self._solver is None:
                self._solver = self._make_solver()
            solver = self._solver
            while self._ends[-1] < horizon and solver.status == "running":
                solver.step()
                if solver.status != "failed":
                    self._ends.append(solver.t)
                    self._pieces.append(solver.dense_output())
            if self._ends[-1] >= horizon:
                return math.inf
            # The steps have shrunk to nothing. In an explosion, so has the time in which y
            # doubles; exponential growth that has left float64's range keeps its pace.
            pace = np.abs(self._rate(solver.t, solver.y)).max() / np.abs(solver.y).max()
        if not 1e8 < pace * solver.t < math.inf:
            raise ValueError(
                f"the solution cannot be followed past t = {solver.t:.9g}: it overflows float64, "
                "or its coefficients are not finite there"
            )
        return float(solver.t)

    def _make_solver(self) -> "OdeSolver":
        import scipy.integrate

        if not np.isfinite(self._rate(0.0, self._start)).all():
            raise ValueError("the coefficients have no finite mean under the initial law")
        method = getattr(scipy.integrate, self._method)
        return method(self._rate, 0.0, self._start, math.inf, rtol=1e-11, atol=1e-14)
