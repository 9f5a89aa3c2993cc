"""The check after a window of steps, which accepts it or has it taken again on finer plans."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchmv._device import full_precision
from torchmv._errors import AccuracyWarning, warn
from torchmv._interactions.interaction import call_of, kernel_fault
from torchmv._law import shard_of
from torchmv._methods import controller, probes
from torchmv._methods.budget import HORIZON
from torchmv._side_effects import Snapshot, without_trace
from torchmv._solver.carry import Carry
from torchmv._solver.diagnosis import Doctor
from torchmv._solver.step_size import Motion
from torchmv._solver.stepper import Stepper, Trace

# Steps between two checks.
WINDOW = 10
# Steps between two attempts to coarsen the plans, and the most between two direct summations.
_COARSEN, _LONGEST = 20, 200
# How often one window may be rejected.
_REJECTIONS = 7


def next_check(step: int, steps: int) -> int:
    """The first check after `step`. It is the same whoever watches, and wherever a run resumes."""
    return min(steps, 1 if step == 0 else step - step % WINDOW + WINDOW)


@dataclass
class Window:
    """Steps that have been taken but not yet checked.

    Attributes:
        start: The carry to return to if they are rejected.
        end: The carry after them.
        model: The model's own state at the start, if they can be rejected.
        trace: What the last of them left.
        watched: The carries on the way that callbacks wait for.
        saved: The states at the save times on the way, by index.
        motions: Each sampled step, after the step before it if that was sampled too.
    """

    start: Carry
    end: Carry
    model: Snapshot | None = None
    trace: Trace | None = None
    watched: list[Carry] = field(default_factory=list)
    saved: dict[int, Tensor] = field(default_factory=dict)
    motions: list[tuple[Motion | None, Motion]] = field(default_factory=list)


class Control:
    """Decides on the host. It reads no clock, so that watching a solve cannot change its path."""

    def __init__(self, stepper: Stepper, first: Carry) -> None:
        self._stepper, self._problem, self._doctor = (
            stepper,
            stepper.problem,
            Doctor(stepper, first),
        )

    @torch.no_grad()
    def check(self, window: Window) -> tuple[Carry, bool]:
        """The carry to go on from, and whether the window's steps stand."""
        start, end, trace = window.start, window.end, window.trace
        assert trace is not None
        accepted, notices = not trace.stale, dict[str, str]()
        if accepted:
            self._doctor.require_finite(start, end)
        if (
            accepted
            and trace.calls
            and end.step == next_check(end.step - 1, self._problem.grid.steps)
        ):
            modules = self._problem.equation.sde.modules()
            with without_trace(modules, end.x.device), full_precision(end.x):
                end, accepted, notices = self._check_fields(end, trace)
        if not accepted:
            if window.model is not None:
                window.model.restore()
            checks = replace(start.checks, rejections=start.checks.rejections + 1)
            return replace(start, choices=end.choices, checks=checks), False
        return _warned(end, notices | self._doctor.notices(end, window.motions)), True

    def _check_fields(self, end: Carry, trace: Trace) -> tuple[Carry, bool, dict[str, str]]:
        """Review the plans by their own estimates and, when it is due, by direct summation."""
        step, checks, choices = end.step, end.checks, dict(end.choices)
        steps = min(self._problem.grid.steps, HORIZON)
        taken = (checks.rejections + 1) * (step - (step - 1) // WINDOW * WINDOW)
        calls = {
            name: replace(call_of(*pair), steps=steps, taken=taken)
            for name, pair in trace.calls.items()
        }
        final, rejected = checks.rejections >= _REJECTIONS, False
        # A short solve has just had its plans verified, and they are reviewed in any case.
        recent = step <= WINDOW and calls.keys() <= choices.keys()
        due = step >= checks.due or (step == self._problem.grid.steps and not recent)
        for name in filter(choices.__contains__, calls):
            before = choices[name]
            choices[name], error = controller.review(calls[name], before, step % _COARSEN == 0)
            missed = error is not None and error > calls[name].query.tol
            rejected |= missed and choices[name] != before and not final
            due |= missed and "accuracy" not in checks.warned
        if rejected or not due:
            return replace(end, choices=choices), not rejected, {}

        verdicts = {}
        for name, call in calls.items():
            verdict = controller.verify(call, end.choices.get(name), refine=not final)
            if verdict.choice is not None and verdict.choice != end.choices[name]:
                return replace(end, choices=choices | {name: verdict.choice}), False, {}
            verdicts[name] = verdict
        errors = [verdict.finding.error for verdict in verdicts.values() if verdict.finding]
        checks = replace(checks, error=max(errors, default=None))
        if step == 1 or step % WINDOW == 0:
            checks = replace(checks, due=step + self._interval() - step % WINDOW)
        when = f" at t = {self._problem.grid.time(step):.6g}"
        misses = [controller.complaint(calls[n], v.finding, when) for n, v in verdicts.items()]
        # A cloud that starts as a point shows its kernel's faults only once it has spread.
        if step <= _LONGEST:
            misses = [*(kernel_fault(*pair) for pair in trace.calls.values()), *misses]
        notices = {"accuracy": next(filter(None, misses))} if any(misses) else {}
        return replace(end, choices=choices, checks=checks), True, notices

    def _interval(self) -> int:
        """Steps between direct summations that keep them near 2.5 % of the time, by costs in ns."""
        law = self._problem.equation.law
        count = shard_of(law).total / len(shard_of(law).counts)
        lanes = law.particles[..., 0, :].numel()
        check = 2e6 + lanes * (100 * min(count, probes.SAMPLE) + 2 * count)
        step = 1e5 + 3 * lanes * count if self._stepper.compiled else 4e5 + 15 * lanes * count
        return min(_LONGEST, WINDOW * math.ceil(40 * check / step / WINDOW))


def _warned(carry: Carry, notices: dict[str, str]) -> Carry:
    """Give each kind of warning that the solve has not given yet."""
    checks = carry.checks
    if not notices and not checks.rejections:
        return carry
    for kind, message in notices.items():
        if kind not in checks.warned:
            warn(message, AccuracyWarning)
    return replace(carry, checks=replace(checks, warned=checks.warned | {*notices}, rejections=0))
