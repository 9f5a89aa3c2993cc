"""Code that looks at a solve as it goes."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchmv._law import Law
from torchmv._sde import SDE


@dataclass(frozen=True, eq=False)
class State:
    """A solve after some step. It belongs to the solver: read it, and change nothing in place.

    Attributes:
        sde: The equation.
        law: The law of the particles, over all ranks.
        t: The time.
        step: The steps taken.
        steps: The steps of the whole solve.
        error: The interactions' largest error at the latest check, or None if none is measured.
    """

    sde: SDE
    law: Law
    t: float
    step: int
    steps: int
    error: float | None
    # All that a restart needs besides the particles, fit for JSON.
    _record: dict[str, Any]

    @property
    def x(self) -> Tensor:
        """This rank's particles, (*batch, N, d)."""
        return self.law.particles


class Callback:
    """Subclass it, and override what you need. No method records gradients.

    Attributes:
        every: Steps between calls of `on_step`.
    """

    every: int = 1

    def on_start(self, state: State) -> None:
        """Called before the first step."""

    def on_step(self, state: State) -> None:
        """Called at each multiple of `every`, and at the last step."""

    def on_end(self, state: State) -> None:
        """Called when the solve has reached t1."""

    def close(self) -> None:
        """Called last, also after an error."""

    def _on_check(self, state: State) -> None:
        """Called whenever the solver has waited for the device anyway."""

    def _restore(self) -> tuple[Tensor, dict[str, Any]] | None:
        """The particles of all ranks and the record to start from, if not from x0."""
        return None
