"""The check after a window of steps, which accepts it or has it taken again on finer plans."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._compile import exporting
from torchmv._device import full_precision
from torchmv._errors import AccuracyWarning, warn
from torchmv._interactions.interaction import call_of, kernel_fault
from torchmv._methods import controller
from torchmv._methods.budget import HORIZON
from torchmv._methods.controller import Call
from torchmv._side_effects import Snapshot, without_trace
from torchmv._solver import schedule
from torchmv._solver.carry import Carry
from torchmv._solver.diagnosis import Doctor
from torchmv._solver.schedule import WINDOW, next_check
from torchmv._solver.step_size import Motion
from torchmv._solver.stepper import Stepper, Trace

# How often one window may be rejected.
_REJECTIONS = 7
# Up to this step a kernel is tried for faults. A cloud that starts as a point hides them at first.
_YOUNG = 200
# An error of so many times `tol` is reported if steps that cannot be taken again may have had it.
_LATE = 4


class _Decision(NamedTuple):
    """The carry at a window's end with its new plans, whether it stands, and warnings by kind."""

    end: Carry
    accepted: bool
    notices: dict[str, str]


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
        if accepted and end.motion is not None:
            self._stepper.check_scheme(end)
        if (
            accepted
            and trace.calls
            and end.step == next_check(end.step - 1, self._problem.grid.steps)
        ):
            end, accepted, notices = self._check_fields(end, trace)
        if not accepted:
            if window.model is not None:
                window.model.restore()
            again = _warned(replace(start, choices=end.choices), notices)
            # The new plans are reviewed when the window has been taken again.
            checks = replace(again.checks, rejections=start.checks.rejections + 1, rooms={})
            return replace(again, checks=checks), False
        return _warned(end, notices | self._doctor.notices(end, window.motions)), True

    def _check_fields(self, end: Carry, trace: Trace) -> _Decision:
        """Review the plans by their own estimates, and by direct summation, if either is due."""
        if exporting():  # There are no values to check, and the export would hold all this work.
            return _Decision(end, True, {})
        step, checks, steps = end.step, end.checks, self._problem.grid.steps
        adaptive = [name for name in trace.calls if name in end.choices]
        # A short solve has just had its plans verified, and they are reviewed in any case.
        recent = step <= WINDOW and len(adaptive) == len(trace.calls)
        widths = {name: schedule.widths_of(trace.calls[name][1]) for name in adaptive}
        moved = any(schedule.has_left(checks.rooms.get(n, []), widths[n]) for n in adaptive)
        planned = moved or step >= min(checks.due, checks.review if adaptive else math.inf)
        if not planned and step < steps:
            return _Decision(end, True, {})

        taken = (checks.rejections + 1) * (step - (step - 1) // WINDOW * WINDOW)
        calls = {
            name: replace(call_of(*pair), steps=min(steps, HORIZON), taken=taken)
            for name, pair in trace.calls.items()
        }
        modules = self._problem.equation.sde.modules()
        with without_trace(modules, end.x.device), full_precision(end.x):
            reviewed, missed = self._review(end, calls, widths, unwatched=not moved)
            if not reviewed.accepted:
                return reviewed
            # A run that is continued from its end goes on as if it had not stopped there.
            if not planned or (step % WINDOW and step > 1):
                reviewed = reviewed._replace(end=end)
            due = step >= checks.due or (step == steps and not recent)
            if not due and not (missed and "accuracy" not in checks.warned):
                return reviewed
            return self._verify(end, reviewed.end, calls, trace)

    def _review(
        self, end: Carry, calls: dict[str, Call], widths: dict[str, list[float]], unwatched: bool
    ) -> tuple[_Decision, bool]:
        """Adapt the plans to their estimates, and say whether one of those exceeds `tol`."""
        step, checks, choices = end.step, end.checks, dict(end.choices)
        rooms, notices, accepted, missed = {}, dict[str, str](), True, False
        for name in widths:
            call, before, tol = calls[name], choices[name], calls[name].query.tol
            room = checks.rooms.get(name, [])
            shrunk = schedule.has_shrunk(room, widths[name])
            coarsen = step > WINDOW and step % WINDOW == 0 and (shrunk or step >= checks.review)
            choices[name], error = controller.review(call, before, coarsen)
            if error is not None and error > tol:
                missed = True
                if choices[name] != before and checks.rejections < _REJECTIONS:
                    accepted = False
                    # The cloud has kept its size, so the kernel may have changed at any time.
                    if unwatched and step > 4 * WINDOW and call.checked:
                        notices |= self._late(call, error / tol, step)
            known = error if choices[name] == before else tol / 2
            rooms[name] = schedule.room_for(widths[name], known or 0.0, tol)
            if choices[name] == before and not shrunk and len(room) == len(rooms[name]):
                # The ends of a cloud jitter, so a plan keeps the most room that it has earned.
                rooms[name] = list(map(max, room, rooms[name]))
        review = schedule.next_review(step, schedule.step_work(calls, choices))
        # After a rejection, the error is likely to go on growing. The sign of one is that the plans
        # have no rooms, since a checkpoint keeps those and not the count of rejections.
        if not checks.rooms:
            review = step - step % WINDOW + WINDOW
        checks = replace(checks, review=review, rooms=rooms)
        return _Decision(replace(end, choices=choices, checks=checks), accepted, notices), missed

    def _verify(self, end: Carry, after: Carry, calls: dict[str, Call], trace: Trace) -> _Decision:
        """Compare the fields on the plans of `end` with direct summation, and go on to `after`."""
        step, checks, verdicts = end.step, after.checks, {}
        for name, call in calls.items():
            choice = end.choices.get(name)
            verdict = controller.verify(call, choice, refine=checks.rejections < _REJECTIONS)
            if verdict.choice is not None and verdict.choice != choice:
                late = step > WINDOW and not checks.rejections
                notices = self._late(call, verdict.first, step) if late else {}
                choices = {**after.choices, name: verdict.choice}
                return _Decision(replace(after, choices=choices), False, notices)
            verdicts[name] = verdict
        errors = [verdict.finding.error for verdict in verdicts.values() if verdict.finding]
        checks = replace(checks, error=max(errors, default=None))
        if step >= checks.due and (step == 1 or step % WINDOW == 0):
            spent = sum(v.work * calls[n].query.x.shape[:-2].numel() for n, v in verdicts.items())
            due = schedule.next_summation(step, schedule.step_work(calls, after.choices), spent)
            if any(map(controller.lacks_estimate, calls.values())):
                due = min(due, checks.review)  # Direct summation stands in for the reviews.
            checks = replace(checks, due=due)

        misses = [kernel_fault(*pair) for pair in trace.calls.values() if step <= _YOUNG]
        when = f" at t = {self._problem.grid.time(step):.6g}"
        misses += [controller.complaint(calls[n], v.finding, when) for n, v in verdicts.items()]
        found = {"accuracy": next(filter(None, misses), None)}
        if "cost" not in checks.warned:
            costs = (controller.cost_notice(c, after.choices.get(n)) for n, c in calls.items())
            found["cost"] = next(filter(None, costs), None)
        notices = {kind: message for kind, message in found.items() if message}
        return _Decision(replace(after, checks=checks), True, notices)

    def _late(self, call: Call, excess: float, step: int) -> dict[str, str]:
        """The warning for a large error that has grown between two checks."""
        if excess <= _LATE:
            return {}
        return {
            "late": f"The error of {call.name} had grown to {excess:.2g} times tol by t = "
            f"{self._problem.grid.time(step):.6g}. Its plan is refined from there on, but steps "
            f"more than {WINDOW} before may have missed tol. Lower tol for a wider margin, or pass "
            "check=False to accept it."
        }


def _warned(carry: Carry, notices: dict[str, str]) -> Carry:
    """Give each kind of warning that the solve has not given yet."""
    checks = carry.checks
    if not notices and not checks.rejections:
        return carry
    for kind, message in notices.items():
        if kind not in checks.warned:
            warn(message, RuntimeWarning if kind == "cost" else AccuracyWarning)
    return replace(carry, checks=replace(checks, warned=checks.warned | {*notices}, rejections=0))
