"""The loop of a solve."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmv._law import is_padded, moved
from torchmv._solver.callbacks import Callback, State
from torchmv._solver.recompute import Tape
from torchmv._solver.stepper import Stepper
from torchmv._solver.supervisor import Supervisor, next_check

# How often one window of steps may be taken, on ever finer plans.
_ATTEMPTS = 8


class Run:
    """Steps in windows, each checked before any callback sees it.

    Attributes:
        x: The state after `step` steps.
        saved: The states at the save times so far, by index.
    """

    def __init__(
        self,
        stepper: Stepper,
        callbacks: Sequence[Callback],
        identity: dict[str, Any],
        tape: Tape | None,
    ) -> None:
        self.stepper, self.problem, self.scope = stepper, stepper.problem, stepper.scope
        self.supervisor = Supervisor(self.problem, self.scope)
        self._callbacks, self._identity, self._tape = callbacks, identity, tape
        self.x, self.step = self.problem.law.particles, self.problem.start
        self.saved = dict.fromkeys(stepper.on_grid.get(self.step, ()), self.x)

    def complete(self) -> None:
        steps = self.problem.grid.steps
        self._tell("on_start", self._callbacks, self.x, self.step)
        while self.step < steps:
            for x, step, notes in self._window(next_check(self.step, steps)):
                self._tell("on_step", self._listeners(step), x, step, notes)
            self._tell("on_step", self._listeners(self.step), self.x, self.step)
            self._tell("_on_check", self._callbacks, self.x, self.step)
        self._tell("on_end", self._callbacks, self.x, self.step)

    def _window(self, check: int) -> list[tuple[Tensor, int, dict[str, Any]]]:
        """Advance toward the next check, and return the states on the way that callbacks want.

        Steps on adaptive plans stand only once the check has approved them. Others stand at
        once, so they stop for a callback, and the window's start need not be kept.
        """
        first, audited = self.step, self.supervisor.may_audit(check)
        start = self.x if self.scope.revocable or first == self.problem.start else None
        for attempt in range(1, _ATTEMPTS + 1):
            frames, sums = [], []
            while self.step < check:
                if audited and self.step + 1 == check:
                    self.stepper.recheck()
                sums.append(self._advance(check))
                if self.step < check and self._listeners(self.step):
                    if not self.scope.revocable:
                        self.supervisor.require_finite(sums, self.step)
                        return []
                    frames.append((self.x, self.step))
            self.supervisor.require_finite(sums, check)
            notes, final = self.supervisor.record(), start is None or attempt == _ATTEMPTS
            stale = self.stepper.is_stale()
            if (final or not stale) and self.supervisor.approves(
                check, self.stepper.compiled, final
            ):
                break
            assert start is not None
            self.x, self.step = start, first
        if audited:  # An audit runs the user's kernel.
            self.stepper.recheck()
        return [(x, step, notes) for x, step in frames]

    def _advance(self, check: int) -> Tensor:
        """Take a step, and return the sum of the new state."""
        before, step = self.x, self.step
        self.scope.careful = step == 0 and not self.stepper.compiled
        self.scope.sampling = step + 1 == check
        with Tape.watching(self._tape, before, step):
            (self.x, total), self.step = self.stepper(before, step), step + 1
            self.saved.update(self.stepper.saves(before, self.x, step))
        return total

    def _listeners(self, step: int) -> list[Callback]:
        last = step == self.problem.grid.steps
        return [callback for callback in self._callbacks if last or step % callback.every == 0]

    @torch.no_grad()
    def _tell(
        self,
        event: str,
        callbacks: Sequence[Callback],
        x: Tensor,
        step: int,
        notes: dict[str, Any] | None = None,
    ) -> None:
        if not callbacks:
            return
        problem, grid = self.problem, self.problem.grid
        notes, t = notes or self.supervisor.record(), grid.time(step)
        place = {
            "step": step,
            "t": t,
            "origin": [grid.first, grid.t0],
            "compiled": self.stepper.compiled,
        }
        law = moved(problem.law, self.unpadded(x).detach(), is_padded(problem.law))
        record = self._identity | place | notes
        state = State(problem.sde, law, t, step, grid.steps, notes["error"], record)
        for callback in callbacks:
            getattr(callback, event)(state)
        self.stepper.recheck()

    def unpadded(self, x: Tensor) -> Tensor:
        """A state, or a stack of them, with its padding as it was given."""
        law = self.problem.law
        if not is_padded(law) or law.weights is None:
            return x
        return torch.where(law.weights[..., None] > 0, x, law.particles)
