"""The error controller: it chooses a method's plan, and checks the field by direct summation.

Apart from `field` on a plan that exists, all of this waits for the device.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor, nn

from torchmv._compile import refuse_export
from torchmv._methods.budget import HORIZON, Budget
from torchmv._methods.method import Formula, Method, Plan
from torchmv._methods.pairs import checked
from torchmv._methods.probes import Finding, Survey
from torchmv._methods.query import Query, counts
from torchmv._methods.relative import goal_of
from torchmv._methods.validation import require_finite, storable

# If no plan meets the tolerance, up to this many pairs are summed exactly instead.
_AFFORDABLE = 1 << 24
# The costs, in values of the kernel, from which all pairs or a plan get a notice of cheaper ways.
_MANY_PAIRS, _COSTLY = 1 << 26, 1 << 22
# The most times that one decision refines a plan.
_ROUNDS = 40


@dataclass(slots=True)
class Call:
    """One call of an interaction.

    Attributes:
        module: The interaction.
        method: How the field is computed.
        query: The field that is asked for.
        checked: Whether it is compared with direct summation.
        steps: The steps that a new plan will serve, which share the cost of finding it.
        taken: The steps that will have been wasted if the present plan is rejected.
    """

    module: nn.Module
    method: Method[Any] | Formula
    query: Query
    checked: bool
    steps: int = 1
    taken: int = 0

    @property
    def name(self) -> str:
        """The interaction's class, for messages."""
        return type(self.module).__name__.lstrip("_")


class Choice(TypedDict):
    """The controller's decision for an adaptive call. Checkpoints store it as JSON."""

    # The method's plan, or None for all pairs.
    plan: Any
    # Whether direct summation has contradicted the method's estimate, so that it is not coarsened.
    held: bool


class Verdict(NamedTuple):
    """The result of a check against direct summation."""

    # The choice from here on. It is None for a formula.
    choice: Choice | None
    # None if the call is not checked.
    finding: Finding | None
    # What the check cost, in values of the kernel for one system.
    work: float = 0.0
    # The excess of the error before any refinement.
    first: float = 0.0


def field(call: Call, choice: Choice | None) -> tuple[Tensor, Choice | None]:
    """The call's field, and the choice behind it, which is made now if a method has none."""
    method, query = call.method, call.query
    if isinstance(method, Formula):
        return method.apply(query), None
    if choice is None:
        choice = {"plan": _settled(call, _budget(call)), "held": False}
    plan = choice["plan"]
    if plan is None:
        return method.all_pairs(query), choice
    name, result, x = f"{type(method).__name__}.apply", method.apply(query, plan), query.x
    return checked(name, result, x.shape[:-1], x, "one value a point"), choice


def verified_field(call: Call) -> tuple[Tensor, Verdict]:
    """The field of a call outside a solve, which no later check will see."""
    choice, budget = None, None
    if isinstance(call.method, Method):
        budget = _budget(call)
        choice = Choice(plan=_settled(call, budget), held=False)
    result = field(call, choice)[0]
    require_finite(call.name, call.query, result, on_particles=not (choice and choice["plan"]))
    if math.isinf(call.query.tol):
        return result, Verdict(choice, None)
    verdict = verify(call, choice, result, budget=budget)
    return result if verdict.choice == choice else field(call, verdict.choice)[0], verdict


def review(call: Call, choice: Choice, coarsen: bool) -> tuple[Choice, float | None]:
    """The choice for the steps to come, and the estimated error of the present one, if any."""
    method, query, plan = call.method, call.query, choice["plan"]
    assert isinstance(method, Method)
    coarsen, goal = coarsen and not choice["held"], goal_of(query)
    if plan is None:
        # This search comes again and again, so it may spend only a few steps' worth.
        again = _settled(call, Budget(query, 4, call.module)) if coarsen else None
        return choice | {"plan": again}, None
    if (present := method.estimate(query, plan)) is None:
        return choice, None
    if present > goal:
        budget = _budget(call, plan if present > query.tol else None)
        return choice | {"plan": _settled(call, budget, plan)}, present
    error = present
    while coarsen and 0 < error < goal / 4 and (cheaper := method.coarsen(query, plan)) is not None:
        if (error := method.estimate(query, cheaper) or math.inf) < goal / 1.5:
            plan = cheaper
    return choice | {"plan": plan}, present


@torch.no_grad()
def verify(
    call: Call,
    choice: Choice | None,
    result: Tensor | None = None,
    *,
    refine: bool = True,
    budget: Budget | None = None,
) -> Verdict:
    """Compare with direct summation, and refine a plan until they agree, if they ever do.

    `result` is the field under `choice`, if it is at hand. A comparison that the `budget` cannot
    pay for gives way to all pairs.
    """
    method, query = call.method, call.query
    if not call.checked:
        return Verdict(choice, None)
    if choice is not None and choice["plan"] is None:
        return Verdict(choice, Finding(0.0))
    survey, first = _survey(call, budget), 0.0
    # Where no estimate watches the error between the checks of a solve, it needs a margin here.
    bar = 0.5 if (query.measure == "ratio" or lacks_estimate(call)) and call.steps > 1 else 1.0
    for _ in range(_ROUNDS):
        finding = _on_sample(call, choice, survey)
        finding = finding or survey.of_field(field(call, choice)[0] if result is None else result)
        if finding is None:
            return Verdict({"plan": None, "held": True}, Finding(0.0), survey.work, first)
        first = first or finding.excess
        if finding.excess <= bar or not refine or choice is None:
            break
        assert isinstance(method, Method)
        if budget is None:
            survey.budget = budget = _budget(call, choice["plan"])
            budget.left -= survey.work
        plan = _finer(method, query, choice["plan"], finding.excess * query.tol, budget)
        if plan == choice["plan"] or (plan is None and finding.excess <= 1):
            break
        choice, result = {"plan": plan, "held": True}, None
        if plan is None:
            return Verdict(choice, Finding(0.0), survey.work, first)
    return Verdict(choice, finding, survey.work, first)


def lacks_estimate(call: Call) -> bool:
    """Whether the call's method has plans, but only direct summation to judge them by."""
    return isinstance(call.method, Method) and type(call.method).estimate is Method.estimate


def error_of(call: Call, result: Tensor, count: int) -> float:
    """The error of the call's field, at `count` probes through the cloud and more in its clumps."""
    return _survey(call).at_probes(result, count).error


def complaint(call: Call, finding: Finding | None, when: str = "") -> str | None:
    """The warning for a field that is not good enough."""
    if finding is None or finding.excess <= 1:
        return None
    tol, remedy = call.query.tol, call.method.remedy(call.query)
    fault = f"has a measured error of {finding.error:.2g}{when}, above tol={tol:g}."
    if finding.error <= tol:
        fault = (
            f"meets tol={tol:g}{when} only because a few huge values dominate the kernel's RMS. "
            f"Its error is {finding.loss:.2g} times the typical size of the kernel, E|k|."
        )
    return f"{call.name} {fault} {remedy} Pass check=False to accept it."


@torch.no_grad()
def cost_notice(call: Call, choice: Choice | None) -> str | None:
    """A notice if the choice is very costly, with the cheaper ones."""
    method, query = call.method, call.query
    if choice is None or isinstance(method, Formula) or not call.checked:
        return None
    (targets, sources), plan, looser = counts(query), choice["plan"], 10 * query.tol
    choices = "mv.RandomBatch(kernel, size) if noise will do"
    if query.measure != "local":
        choices = f"mv.Radial if the kernel depends on the distance alone, and {choices}"
    if plan is None:
        if targets * sources < _MANY_PAIRS:
            return None
        return (
            f"{call.name} sums all {targets:,} × {sources:,} pairs, since it found no cheaper way "
            f"to tol={query.tol:g}. The field is exact but slow. Cheaper choices are a looser tol, "
            f"{choices}. Pass check=False to silence this."
        )
    if (cost := method.cost(query, plan)) < _COSTLY + 64 * (targets + sources):
        return None
    if method.estimate(query, plan) is None:
        return None
    # The search at the looser tolerance stops when it has cost half of one field.
    trial = replace(call, query=replace(query, tol=looser))
    budget = Budget(query, HORIZON, call.module)
    budget.left = cost / 2
    cheaper = _settled(trial, budget)
    if cheaper is None or method.estimate(trial.query, cheaper) is None:
        return None
    if (saving := cost / max(method.cost(query, cheaper), 1)) < 8:
        return None
    return (
        f"{call.name} needs a very fine plan for tol={query.tol:g}, as a kernel with a jump, a "
        f"kink or a narrow core does. tol={looser:g} may cost {saving:.0f} times less. Other "
        f"choices are a smoother kernel, {choices}. Pass check=False to silence this."
    )


def _survey(call: Call, budget: Budget | None = None) -> Survey:
    method = call.method
    all_pairs = method.all_pairs if isinstance(method, Method) else Query.exact
    return Survey(call.query, all_pairs, budget)


def _on_sample(call: Call, choice: Choice | None, survey: Survey) -> Finding | None:
    """A good finding on a sample of the cloud, if the method allows one."""
    method = call.method
    if isinstance(method, Formula):
        return survey.of_sample(method.apply, lambda query: 0.0)
    assert choice is not None
    plan = choice["plan"]
    if not method.ignores_count(plan):
        return None
    return survey.of_sample(lambda q: method.apply(q, plan), lambda q: method.cost(q, plan))


def _budget(call: Call, rejected: object = None) -> Budget:
    """A new budget, less the steps that were taken on a rejected plan."""
    budget = Budget(call.query, call.steps, call.module, call.checked)
    if rejected is not None and isinstance(call.method, Method):
        budget.left -= call.taken * call.method.cost(call.query, rejected)
    return budget


def _settled(call: Call, budget: Budget, plan: object = None) -> object:
    """Refine a plan, by default the first, until its estimate meets the goal; None is all pairs."""
    method, query = call.method, call.query
    assert isinstance(method, Method)
    if plan is None:
        refuse_export(
            f"the plan of {call.name}, which follows the cloud and is checked on the host",
            "Export with mv.Direct or a fixed basis, or use torch.compile.",
        )
        if budget.is_spent() or not budget.pays_for(method, first := storable(method.plan(query))):
            return None
        plan = storable(method.revise(query, first))
        if plan != first and not budget.pays_for(method, plan):
            return None
    goal, rounding = goal_of(query), 64 * torch.finfo(query.x.dtype).eps
    before, error_before = plan, math.inf
    for _ in range(_ROUNDS):
        if (error := method.estimate(query, plan)) is None or error <= goal:
            break
        if error_before < rounding and error > error_before / 2:
            return before  # A finer plan adds only rounding.
        if math.isinf(error) and method.refine(query, plan, error) is None:
            require_finite(call.name, query, method.apply(query, plan), on_particles=False)
        before, error_before, plan = plan, error, _finer(method, query, plan, error, budget)
        if plan is None and error <= query.tol:
            return before  # It lacks only the margin, which is not worth all pairs.
        if plan in (None, before):
            break
    return plan


def _finer(
    method: Method[Plan], query: Query, plan: Plan, error: float, budget: Budget
) -> Plan | None:
    """What to try after a miss: a finer plan, None for all pairs, or `plan` if nothing helps."""
    finer = storable(method.refine(query, plan, error))
    if finer is None:
        return None if math.prod(counts(query)) <= _AFFORDABLE else plan
    fallback = storable(method.fallback(query, plan))
    if fallback is not None and budget.is_last_chance(method, fallback, finer):
        finer = fallback
    return finer if budget.pays_for(method, finer) else None
