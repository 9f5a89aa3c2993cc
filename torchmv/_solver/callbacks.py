"""Code that looks at a solve as it goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._internals import versions
from torchmv._law import Law, is_padded, moved, unpadded
from torchmv._sde import SDE
from torchmv._solver.carry import Carry
from torchmv._solver.record import Record, Saved, record_of
from torchmv._solver.stepper import Stepper


class Resumable(NamedTuple):
    """What a checkpoint needs besides the particles. The record is fit for JSON."""

    record: Record
    integral: Tensor | None
    context: tuple[object, ...]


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
    _resumable: Resumable

    @property
    def x(self) -> Tensor:
        """This rank's particles, (*batch, N, d)."""
        return self.law.particles


class Callback:
    """Subclass it, and override what you need. No method records gradients.

    Attributes:
        every: Steps between calls of `on_step`.

    Examples:
        >>> class Mean(mv.Callback):
        ...     every = 2
        ...
        ...     def on_step(self, state):
        ...         print(state.t, state.law.mean().item())
        >>> sde = mv.McKeanVlasov(drift=2.0, diffusion=0.0)
        >>> solution = mv.solve(sde, torch.zeros(4, 1), t1=1.0, dt=0.25, callbacks=[Mean()])
        0.5 1.0
        1.0 2.0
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

    def _restore(self) -> Saved | None:
        """The checkpoint to start from, if not from x0."""
        return None


def resumable(state: State) -> Resumable:
    """The part of a state that only the package's own callbacks read."""
    return state._resumable


def restored(callbacks: Sequence[Callback]) -> Saved | None:
    """The first checkpoint that a callback offers."""
    return next(filter(None, [callback._restore() for callback in callbacks]), None)


class Observers:
    """The callbacks of one solve."""

    def __init__(self, callbacks: Sequence[Callback], stepper: Stepper) -> None:
        self._callbacks, self._stepper = callbacks, stepper

    def want(self, step: int) -> list[Callback]:
        """The callbacks whose `on_step` is due."""
        last = step == self._stepper.problem.grid.steps
        return [callback for callback in self._callbacks if last or step % callback.every == 0]

    def start(self, carry: Carry) -> None:
        self._tell([callback.on_start for callback in self._callbacks], carry)

    def see(self, earlier: Sequence[Carry], carry: Carry) -> None:
        """Show the carries of a window that has passed its check."""
        for each in (*earlier, carry):
            self._tell([callback.on_step for callback in self.want(each.step)], each)
        self._tell([callback._on_check for callback in self._callbacks], carry)

    def end(self, carry: Carry) -> None:
        self._tell([callback.on_end for callback in self._callbacks], carry)

    def _tell(self, hooks: list[Callable[[State], None]], carry: Carry) -> None:
        if not hooks:
            return
        problem, step = self._stepper.problem, carry.step
        (sde, _, first, context, _), grid = problem.equation, problem.grid
        with torch.no_grad():
            x = unpadded(first, carry.x).detach()
            law, before = moved(first, x, is_padded(first)), versions([x])
            record = record_of(problem, carry, self._stepper.compiled)
            rest = Resumable(record, carry.integral, context)
            state = State(sde, law, grid.time(step), step, grid.steps, record["error"], rest)
            for hook in hooks:
                hook(state)
                if state.x is not x or versions([x]) != before:
                    raise RuntimeError(
                        f"{getattr(hook, '__qualname__', 'A callback')} changed state.x, which "
                        "belongs to the solver. Work on a clone. To move the particles between "
                        "steps, give the model a boundary: a function of (t, x, law)."
                    )
