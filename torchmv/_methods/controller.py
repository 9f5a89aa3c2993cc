"""The error controller: it chooses a method's plan, and checks the field by direct summation.

Apart from `field` on a plan that exists, all of this waits for the device.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from torchmv._compile import refuse_export
from torchmv._law import shard_of
from torchmv._methods import probes
from torchmv._methods.method import Formula, Method, beats_all_pairs
from torchmv._methods.query import Query, counts
from torchmv._methods.relative import goal_of
from torchmv._methods.validation import require_finite

# So many pairs are summed, rather than miss the tolerance, even if a plan would cost less.
_AFFORDABLE = 1 << 24
# The most times that one decision refines a plan.
_ROUNDS = 40


@dataclass(frozen=True)
class Call:
    """One call of an interaction.

    Attributes:
        name: The interaction's class, for messages.
        method: How the field is computed.
        query: The field that is asked for.
        checked: Whether it is compared with direct summation.
    """

    name: str
    method: Method[Any] | Formula
    query: Query
    checked: bool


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
    error: float | None
    # Whether the check took all the particles, and so should not come again soon.
    thorough: bool = False


def field(call: Call, choice: Choice | None) -> tuple[Tensor, Choice | None]:
    """The call's field, and the choice behind it, which is made now if a method has none."""
    method, query = call.method, call.query
    if isinstance(method, Formula):
        return method.apply(query), None
    if choice is None:
        choice = {"plan": _settled(call, method), "held": False}
    plan = choice["plan"]
    return method.all_pairs(query) if plan is None else method.apply(query, plan), choice


def verified_field(call: Call) -> tuple[Tensor, Verdict]:
    """The field of a call outside a solve, which no later check will see."""
    result, choice = field(call, None)
    require_finite(call.name, call.query, result, on_particles=not (choice and choice["plan"]))
    if math.isinf(call.query.tol):
        return result, Verdict(choice, None)
    verdict = verify(call, choice, result)
    return result if verdict.choice == choice else field(call, verdict.choice)[0], verdict


def review(call: Call, choice: Choice, coarsen: bool) -> tuple[Choice, bool]:
    """The choice for the steps to come, and whether this call's estimated error exceeds `tol`."""
    method, query, plan = call.method, call.query, choice["plan"]
    assert isinstance(method, Method)
    coarsen, goal = coarsen and not choice["held"], goal_of(query)
    if plan is None:
        return choice | {"plan": _settled(call, method) if coarsen else None}, False
    if (error := method.estimate(query, plan)) is None:
        return choice, False
    if error > goal:
        return choice | {"plan": _settled(call, method, plan)}, error > query.tol
    while coarsen and 0 < error < goal / 4 and (cheaper := method.coarsen(query, plan)) is not None:
        if (error := method.estimate(query, cheaper) or math.inf) < goal / 1.5:
            plan = cheaper
    return choice | {"plan": plan}, False


@torch.no_grad()
def verify(
    call: Call, choice: Choice | None, result: Tensor | None = None, refine: bool = True
) -> Verdict:
    """Compare with direct summation, and refine a plan until they agree, if they ever do.

    `result` is the field under `choice`, if it is at hand.
    """
    method, query = call.method, call.query
    if not call.checked:
        return Verdict(choice, None)
    if choice is not None and choice["plan"] is None:
        return Verdict(choice, 0.0)
    count = min(32, max(4, 64 // query.x.shape[:-2].numel()))
    large = max(shard_of(query.law).counts) > probes.THIN
    if large and _thinning_pays(call, choice, count):
        error = measure(call, choice, count, thinned=True)
        if error <= query.tol:
            return Verdict(choice, error)
    for _ in range(_ROUNDS):
        error = measure(call, choice, count, result)
        if error <= query.tol or not refine or choice is None or isinstance(method, Formula):
            break
        plan = _finer(method, query, choice["plan"], error)
        if plan == choice["plan"]:
            break
        choice, result = {"plan": plan, "held": True}, None
        if plan is None:
            return Verdict(choice, 0.0, large)
    return Verdict(choice, error, large)


def measure(
    call: Call,
    choice: Choice | None,
    count: int,
    result: Tensor | None = None,
    thinned: bool = False,
) -> float:
    """The error under `choice` at `count` probes."""

    def apply(query: Query) -> Tensor:
        return field(Call(call.name, call.method, query, False), choice)[0]

    return probes.measure(call.query, apply, count, thinned=thinned, field=result)


def complaint(call: Call, error: float, when: str = "") -> str:
    """The warning for a missed tolerance."""
    return (
        f"{call.name} has a measured error of {error:.2g}{when}, above tol={call.query.tol:g}. "
        f"{call.method.remedy(call.query)} Pass check=False to accept it."
    )


def _settled(call: Call, method: Method[Any], plan: Any = None) -> Any:
    """Refine a plan, by default the first, until its estimate meets the goal; None is all pairs."""
    refuse_export(
        f"the plan of {call.name}, which follows the cloud and is checked on the host",
        "Export with mv.Direct or a fixed basis, or use torch.compile.",
    )
    query = call.query
    goal, rounding = goal_of(query), 64 * torch.finfo(query.x.dtype).eps
    plan = method.plan(query) if plan is None else plan
    if not beats_all_pairs(method, query, plan):
        return None
    before, error_before = plan, math.inf
    for _ in range(_ROUNDS):
        if (error := method.estimate(query, plan)) is None or error <= goal:
            break
        if error_before < rounding and error > error_before / 2:
            return before  # A finer plan adds only rounding.
        if math.isinf(error) and method.refine(query, plan, error) is None:
            require_finite(call.name, query, method.apply(query, plan), on_particles=False)
        before, error_before, plan = plan, error, _finer(method, query, plan, error)
        if plan in (None, before):
            break
    return plan


def _finer(method: Method[Any], query: Query, plan: Any, error: float) -> Any:
    """What to try after a miss: a finer plan, None for all pairs, or `plan` if nothing helps."""
    finer = method.refine(query, plan, error)
    if finer is None:
        return None if math.prod(counts(query)) <= _AFFORDABLE else plan
    return finer if beats_all_pairs(method, query, finer) else None


def _thinning_pays(call: Call, choice: Choice | None, count: int) -> bool:
    """Whether computing the field once more costs less than exact sums over all the particles."""
    if choice is None or isinstance(call.method, Formula):
        return True
    targets, sources = counts(call.query)
    return call.method.cost(call.query, choice["plan"]) < count * sources + 16 * targets + 2**20
