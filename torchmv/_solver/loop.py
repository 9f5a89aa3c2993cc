"""The loop of a solve."""

from collections.abc import Callable

from torch import Tensor

from torchmv._side_effects import Snapshot
from torchmv._solver.callbacks import Observers
from torchmv._solver.carry import Carry
from torchmv._solver.control import Control, Window
from torchmv._solver.diagnosis import note_runaway
from torchmv._solver.schedule import next_check
from torchmv._solver.stepper import Stepper, Trace

Step = Callable[[Carry], tuple[Carry, Trace]]


def integrate(
    carry: Carry, stepper: Stepper, step: Step, observers: Observers
) -> tuple[Carry, dict[int, Tensor]]:
    """The last carry, and the states at the save times by index.

    Steps go in windows, and no callback sees a step before its window has passed the check.
    """
    control, saved = Control(stepper, carry), dict.fromkeys(stepper.on_grid[carry.step], carry.x)
    observers.start(carry)
    while carry.step < stepper.problem.grid.steps:
        window = _take(carry, stepper, step, observers)
        carry, accepted = control.check(window)
        if accepted:
            saved |= window.saved
            observers.see(window.watched, carry)
        del window  # It holds two more states.
    observers.end(carry)
    return carry, saved


def _take(carry: Carry, stepper: Stepper, step: Step, observers: Observers) -> Window:
    """Step to the next check. Steps that cannot be rejected stop sooner for a callback."""
    problem = stepper.problem
    window, last = Window(start=carry, end=carry), next_check(carry.step, problem.grid.steps)
    if carry.step == problem.start or stepper.is_rejectable(carry):
        window.model = Snapshot(problem.equation.modules(), carry.x.device)
    while carry.step < last:
        window.trace = None  # It holds the state before last.
        try:
            window.end, window.trace = step(carry)
        except (RuntimeError, ValueError) as error:  # As from a factorisation or a distribution.
            note_runaway(error, problem, carry)
            raise
        window.saved |= stepper.saves(carry, window.end)
        if window.end.motion is not None:
            window.motions.append((carry.motion, window.end.motion))
        carry = window.end
        if carry.step < last and observers.want(carry.step):
            if not stepper.is_rejectable(carry):
                break
            window.watched.append(carry)
    return window
