"""The checks between steps: of finite particles, of adaptive plans, and of the true error."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmv._device import full_precision, peak
from torchmv._errors import AccuracyWarning, BlowUpError, warn
from torchmv._interactions import planning, probes
from torchmv._interactions.call import Call, Plan, Scope
from torchmv._law import shard_of
from torchmv._solver.problem import Problem

# Steps between two checks.
WINDOW = 10
# Steps between two attempts to lower the orders, and the most between two audits.
_RELAX, _LONGEST = 20, 200


def next_check(step: int, steps: int) -> int:
    """The first check after `step`. It is the same whoever watches, and wherever a run resumes."""
    return min(steps, 1 if step == 0 else step - step % WINDOW + WINDOW)


@dataclass
class Supervisor:
    """Decides on the host. An audit compares the interactions with exact sums."""

    problem: Problem
    scope: Scope
    # The step of the next audit, the error at the last one, and whether any has warned.
    due: int = 1
    error: float | None = None
    warned: bool = False

    def record(self) -> dict[str, Any]:
        plans = {name: list(plan) for name, plan in self.scope.plans.items()}
        error = self.error if self.error is None or math.isfinite(self.error) else 1e300
        return {"plans": plans, "due": self.due, "error": error, "warned": self.warned}

    def restore(self, record: dict[str, Any]) -> None:
        self.scope.plans = {name: Plan(*plan) for name, plan in record["plans"].items()}
        self.due, self.error, self.warned = record["due"], record["error"], record["warned"]

    def require_finite(self, sums: list[Tensor], last: int) -> None:
        """Stop at a blow-up, given the sum of the state after each step up to `last`."""
        problem, broken = self.problem, (0 * torch.stack(sums)).count_nonzero()
        # NaN never heals, so the broken steps are the last ones.
        if not (count := int(peak(shard_of(problem.law).max(broken)))):
            return
        step, dt = last - count + 1, problem.grid.dt
        t, tamed = problem.grid.time(step), problem.scheme == "tamed"
        remedy = "" if tamed else ', or scheme="tamed" for a drift that grows faster than linearly'
        raise BlowUpError(
            f"The particles blew up at t = {t:.6g} (step {step}): they are no longer finite. Try a "
            f"step smaller than dt={dt:g}{remedy}. If that does not help, the equation itself "
            "explodes, or one of its coefficients or kernels returns NaN.",
            t,
        )

    def may_audit(self, step: int) -> bool:
        """Whether the check at this step may need the calls of interactions that have no plan."""
        return step >= self.due or step == self.problem.grid.steps

    @torch.no_grad()
    def approves(self, step: int, compiled: bool, final: bool) -> bool:
        """Whether the steps up to here stand. If not, they are taken again on the new plans.

        `final` says that they must stand.
        """
        calls, plans, last = self.scope.calls, {}, step == self.problem.grid.steps
        # Where the solve ends must not matter here, or an extended run would take another path.
        relax, again = step % _RELAX == 0, False
        # Adaptive plans have just been audited if the solve is short, and are reviewed anyway.
        reviewed = step <= WINDOW and all(call.plan is not None for call in calls.values())
        audit = step >= self.due or (last and not reviewed)
        with full_precision(self.problem.law.particles):
            for name, call in calls.items():
                if call.plan is not None:
                    plans[name], missed = planning.review(call, relax)
                    again |= missed and plans[name] != call.plan
                    audit |= missed and not self.warned
            if audit and (final or not again):
                again = not self._audit(step, plans, compiled, final)
        self.scope.plans.update(plans)
        calls.clear()
        return final or not again

    def _audit(self, step: int, plans: dict[str, Plan], compiled: bool, final: bool) -> bool:
        found: list[tuple[float, Call]] = []
        thorough = False
        for name, call in self.scope.calls.items():
            plan = call.plan
            error, full = call.interaction._audit(call, refine=not final)
            if call.plan is not None and call.plan != plan:
                plans[name] = call.plan
                return False
            thorough |= full
            if error is not None:
                found.append((error, call))
        self.error = max((error for error, _ in found), default=None)
        if step == 1 or step % WINDOW == 0:
            self.due = step + (_LONGEST if thorough else self._interval(compiled)) - step % WINDOW
        for error, call in found:
            if error > call.interaction._warns_above() and not self.warned:
                self.warned, when = True, f" at t = {self.problem.grid.time(step):.6g}"
                message = call.interaction._complaint(call, error, when)
                warn(message, AccuracyWarning)
        return True

    def _interval(self, compiled: bool) -> int:
        """Steps between audits that keep them near 2.5 % of the time, by rough costs in ns."""
        law = self.problem.law
        count, lanes = (
            shard_of(law).total / len(shard_of(law).counts),
            law.particles[..., 0, :].numel(),
        )
        audit = 2e6 + lanes * (100 * min(count, probes.THIN) + 2 * count)
        step = 1e5 + 3 * lanes * count if compiled else 4e5 + 15 * lanes * count
        return min(_LONGEST, WINDOW * math.ceil(40 * audit / step / WINDOW))
