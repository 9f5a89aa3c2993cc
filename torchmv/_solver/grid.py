"""The times of a solve."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from torchmv._arguments import finite, positive


@dataclass(frozen=True)
class Grid:
    """Steps of `dt` from `t0`, the last of them cut to end at exactly `t1`."""

    t0: float
    t1: float
    dt: float
    # The step at which the time is `t0`. It is 0 unless a run that ended on a cut step goes on.
    first: int = 0

    @staticmethod
    def of(t0: float, t1: float, dt: float) -> "Grid":
        grid = Grid(finite("t0", t0), finite("t1", t1), positive("dt", dt))
        if grid.t1 < grid.t0:
            raise ValueError(f"t1={grid.t1:g} lies before t0={grid.t0:g}. Time only runs forward.")
        if (grid.t1 - grid.t0) / grid.dt >= 2**31:
            raise ValueError(
                f"dt={grid.dt:g} needs over 2³¹ steps from t0={grid.t0:g} to t1={grid.t1:g}. "
                "Take a larger one."
            )
        return grid

    @cached_property
    def steps(self) -> int:
        step, between = self.locate(self.t1)
        return max(step + between, self.first + (self.t1 > self.t0))

    def time(self, step: int) -> float:
        return self.t1 if step == self.steps else self._regular(step)

    def length(self, step: int) -> float:
        """The length of the step from `step` to the next."""
        if step + 1 < self.steps or self._is_regular(step + 1, self.t1):
            return self.dt
        return self.t1 - self._regular(step)

    def locate(self, t: float) -> tuple[int, bool]:
        """The last step at or before t, and whether t lies beyond it by more than `slack`."""
        ratio = (t - self.t0) / self.dt
        if abs(ratio - round(ratio)) * self.dt <= self.slack(t):
            return self.first + round(ratio), False
        return self.first + math.floor(ratio), True

    def slack(self, t: float) -> float:
        """How far off a time may be for having passed through float32."""
        return min(2.5e-7 * max(abs(t), abs(self.t0)), self.dt / 100)

    def through(self, step: int, t: float) -> "Grid":
        """This grid, moved if need be so that `step` is at time t."""
        return self if self._is_regular(step, t) else replace(self, t0=t, first=step)

    def _regular(self, step: int) -> float:
        return self.t0 + (step - self.first) * self.dt

    def _is_regular(self, step: int, t: float) -> bool:
        return abs(self._regular(step) - t) <= 1e-14 * max(abs(t), abs(self.t0))
