"""What has gone wrong with the steps themselves, in words for the user."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv._device import is_plain, peak
from torchmv._errors import BlowUpError
from torchmv._law import shard_of
from torchmv._side_effects import without_trace
from torchmv._solver.carry import Carry
from torchmv._solver.problem import Problem
from torchmv._solver.step_size import Judge, Motion
from torchmv._solver.stepper import Outcome, Stepper, following

_OFF = "Pass check_step=False to accept it."


def note_runaway(error: Exception, problem: Problem, carry: Carry) -> None:
    """Add the likely cause to an error that the model raised on a state that is blowing up."""
    known = problem.equation.law.particles.isfinite()  # Padding may hold anything.
    x = torch.where(known, carry.x.detach().nan_to_num(torch.inf), 0)
    if not isinstance(error, BlowUpError) and _has_run_away(x, problem):
        error.add_note(
            f"The particles had run away by t = {problem.grid.time(carry.step):.6g} (step "
            f"{carry.step}), which may be the cause. Try a step smaller than "
            f'dt={problem.grid.dt:g}, or scheme="implicit" for a stiff or superlinear drift.'
        )


def _has_run_away(x: Tensor, problem: Problem) -> bool:
    first = problem.equation.law.particles.nan_to_num(0, 0, 0)
    return peak(x.abs()) > 100 * max(1, peak(first.abs()))


class Doctor:
    """Finds particles that are not finite, steps that are too long, and steps lost to rounding."""

    def __init__(self, stepper: Stepper, first: Carry) -> None:
        self._stepper, self._problem = stepper, stepper.problem
        self._equation = equation = stepper.problem.equation
        self._shard = shard_of(equation.law)
        self._judge = Judge(equation.law, first.x) if self._problem.check_step else None

    def require_finite(self, start: Carry, end: Carry) -> None:
        """Stop at a blow-up. The steps are taken again, one by one, to find where it began."""
        if not self._broken(end):
            return
        carry, cause = start, None
        with without_trace(self._equation.modules(), start.x.device):
            while carry.step < end.step and cause is None:
                outcome, scope = self._stepper.evaluate(carry)
                carry = following(carry, outcome.x, outcome.gain, scope, None)
                cause = self._cause(outcome) if self._broken(carry) else None
        t = self._problem.grid.time(carry.step)
        raise BlowUpError(
            f"The particles blew up at t = {t:.6g} (step {carry.step}): they are no longer finite. "
            f"{cause or self._shorter_step()}",
            t,
        )

    def notices(
        self, end: Carry, motions: Sequence[tuple[Motion | None, Motion]]
    ) -> dict[str, str]:
        """Warnings about the sampled steps of a window, by kind."""
        if self._judge is None or not motions:
            return {}
        problem, scheme, found = self._problem, self._equation.scheme, {}
        grid, dtype, last = problem.grid, end.x.dtype, motions[-1][1]
        when = f"by t = {grid.time(end.step):.6g}"
        if "step" not in end.checks.warned:
            tamed = scheme.name == "tamed"
            if part := tamed and max(self._judge.tamed_part(after) for _, after in motions):
                found["step"] = (
                    f"The step dt={grid.dt:g} is too long: {when}, taming removes {part:.0%} of "
                    f'the drift. Take a smaller step, or use scheme="implicit". {_OFF}'
                )
            elif scheme.explicit and any(b and self._judge.overshoots(b, a) for b, a in motions):
                found["step"] = (
                    f"The step dt={grid.dt:g} is too long for this drift: {when}, the particles "
                    f'overshoot in each step. Take a smaller step, or use scheme="implicit". {_OFF}'
                )
            # In more dimensions, a change along one axis may come from a move along another.
            elif (
                not scheme.explicit
                and end.x.shape[-1] == 1
                and any(b and self._judge.overshoots(b, a, repelling=True) for b, a in motions)
            ):
                found["step"] = (
                    f"The step dt={grid.dt:g} is too long for this drift: {when}, it repels at a "
                    f"rate near 1 / dt or above. Take a smaller step. {_OFF}"
                )
        # A loss to rounding lasts, so it need not be looked for as often.
        due = end.step - problem.start <= 100 or end.step % 200 == 0 or end.step == grid.steps
        if due and "rounding" not in end.checks.warned and not found:
            wider = "Use float64, or " if dtype == torch.float32 else "Beyond float64, "
            if size := self._judge.rounded_at(last, end.step - problem.start, grid.steps):
                found["rounding"] = (
                    f"Steps of dt={grid.dt:g} are lost to rounding in {dtype}, on a coordinate of "
                    f"size {size:.3g}. {wider}shift the origin to the cloud. {_OFF}"
                )
            elif self._time_is_rounded(end):
                found["rounding"] = (
                    f"The model reads the time, but {dtype} cannot tell steps of dt={grid.dt:g} "
                    f"apart at t = {grid.time(end.step):.6g}. {wider}count time from t0. {_OFF}"
                )
        return found

    def _broken(self, carry: Carry) -> bool:
        total = carry.x.sum() if carry.integral is None else carry.x.sum() + carry.integral.sum()
        total = self._shard.sum(total)
        if math.isfinite(peak(total if is_plain(total) else total.abs())):
            return False
        # The sum of finite numbers may have overflowed.
        tensors = [carry.x] if carry.integral is None else [carry.x, carry.integral]
        return any(peak(self._shard.max((~x.isfinite().all()).int())) for x in tensors)

    def _cause(self, outcome: Outcome) -> str:
        """Which coefficient failed at which particle, unless the state had run away before."""
        x = outcome.start
        if _has_run_away(x, self._problem):
            return self._shorter_step()
        for name, value in outcome.evaluated:
            value = torch.as_tensor(value, device=x.device)
            if not peak(bad := ~value.isfinite()):
                continue
            place = ""
            if value.shape[: x.ndim - 1] == x.shape[:-1]:
                rows = bad.reshape(x.shape[:-1].numel(), -1).any(-1)
                row = int(peak(rows.int().argmax()))
                system, particle = divmod(row, x.shape[-2])
                point = ", ".join(f"{peak(c):.4g}" for c in x.flatten(0, -2)[row, :6])
                place = f" for particle {self._shard.offset + particle}"
                place += f" of system {system}" * (x.ndim > 2) + f", at ({point})"
                place += f", and for {int(others)} more" if (others := peak(rows.sum()) - 1) else ""
            return (
                f"The {name} returned {'NaN' if peak(value.isnan()) else 'infinity'}{place}. Look "
                "in it, and in its kernels, for a division by 0, a root or logarithm of a negative "
                "number, or an overflow."
            )
        return self._shorter_step()

    def _shorter_step(self) -> str:
        return (
            f'Try a step smaller than dt={self._problem.grid.dt:g}, or scheme="implicit" for a '
            'stiff or superlinear drift. scheme="tamed" stays finite too, but is wrong while dt '
            "times the drift is large. If none helps, the equation itself explodes, or one of its "
            "coefficients or kernels returns NaN."
        )

    def _time_is_rounded(self, carry: Carry) -> bool:
        """Whether the dtype's times lie several steps apart here, and the model reads them."""
        grid, equation = self._problem.grid, self._equation
        if torch.finfo(carry.x.dtype).eps * abs(grid.time(carry.step)) < 4 * grid.dt:
            return False
        before = Carry(carry.step - 1, carry.x, choices=carry.choices)
        t, _, end = self._stepper.inputs.at(before.step).times
        with without_trace(equation.modules(), t.device), _Reads(t, end) as reads:
            self._stepper.evaluate(before)
        return bool(peak(self._shard.max(t.new_full((), reads.seen))))


class _Reads(TorchFunctionMode):
    """Notes whether the values of some tensors enter any operation."""

    def __init__(self, *tensors: Tensor) -> None:
        super().__init__()
        self._ids, self.seen = set(map(id, tensors)), False

    def __torch_function__(
        self,
        f: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        if getattr(f, "__name__", "") not in ("__get__", "is_inference"):
            items = (*args, *(kwargs or {}).values())
            flat = (
                x for item in items for x in (item if isinstance(item, list | tuple) else [item])
            )
            self.seen |= any(id(x) in self._ids for x in flat)
        return f(*args, **kwargs or {})
