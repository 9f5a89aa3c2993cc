"""Budgets that hold each kind of logging to a fixed part of a run's time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

# An interval that no run reaches, for callbacks that follow the solver's checks instead.
NEVER = 1 << 62


def now() -> float:
    """Seconds on the clock that all pacing reads."""
    return perf_counter()


@dataclass
class Budget:
    """Says when a task may run again, from what it has cost so far.

    Attributes:
        part: The part of the elapsed time that the task may take.
        spacing: Seconds between two turns of a cheap task in a long run.
        allowance: Seconds that it may take besides, so that the shortest runs have curves too.
        first: The most that the first turn is charged, since it also pays for imports.
    """

    part: float
    spacing: float
    allowance: float
    first: float
    _start: float = field(default_factory=now, init=False)
    _due: float = field(default=0.0, init=False)
    _spent: float = field(default=0.0, init=False)
    _turns: int = field(default=0, init=False)

    def wait(self) -> float:
        """Seconds until the next turn; zero or less when it is due."""
        return self._due - now()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Charge the time that the block takes."""
        before = now()
        yield
        after = now()
        cost = after - before if self._turns else min(after - before, self.first)
        self._turns += 1
        self._spent += cost
        # The next turn is paid for in advance.
        affordable = self._start + (self._spent + cost - self.allowance) / self.part
        # Young runs are logged more densely, so that any run gives a hundred points or so.
        self._due = max(affordable, after + min((after - self._start) / 50, self.spacing))


def budgets() -> dict[str, Budget]:
    """A fresh budget for each kind of logging."""
    return {
        "scalars": Budget(part=0.01, spacing=1.0, allowance=0.05, first=0.01),
        "density": Budget(part=0.015, spacing=5.0, allowance=0.05, first=0.3),
        "picture": Budget(part=0.01, spacing=30.0, allowance=0.0, first=0.15),
    }
