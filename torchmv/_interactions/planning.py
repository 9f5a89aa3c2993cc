"""How an adaptive interaction chooses its plan. All of this waits for the device."""

import math
from collections.abc import Callable

import torch

from torchmv._interactions.call import Call, Plan
from torchmv._interactions.fit import Fit, extremes

ALL_PAIRS = Plan(0)
_STRAYS = (2, 8, 32, 128)
# So many pairs are summed, rather than miss the tolerance, even if the nodes would cost less.
_AFFORDABLE = 1 << 24


def fitted(call: Call, plan: Plan) -> Fit | None:
    """The fit of a plan; None for all pairs."""
    return call.interaction._method(call, plan) if plan.size else None


def settle(call: Call, plan: Plan | None = None) -> tuple[Plan, Fit | None]:
    """Refine a plan, by default the first, until its estimated error meets the tolerance."""
    goal, rounding = _goal(call), 64 * torch.finfo(call.x.dtype).eps
    if plan is None:
        method = call.interaction._method
        first = method.FIRST[call.x.shape[-1]]
        size = max(s for s in method.sizes(call) if s <= first.size)
        strays = first.strays and min(first.strays, _stray_counts(call)[-1])
        plan = _or_all_pairs(call, Plan(size, strays))
    best: tuple[float, Fit] | None = None
    while (fit := fitted(call, plan)) is not None:
        error = _gauge(call, fit)
        if error <= goal:
            return plan, fit
        if best is not None and best[0] < rounding and error > best[0] / 2:
            return best[1].plan, best[1]  # More nodes add only rounding.
        if (finer := refined(call, fit, error / goal)) is None:
            return plan, fit
        plan, best = finer, (error, fit)
    return plan, None


def review(call: Call, relax: bool) -> tuple[Plan, bool]:
    """The plan for the steps to come, and whether this call's estimated error was too large."""
    assert call.plan is not None
    plan, fit, goal = call.plan, call.fit, _goal(call)
    if not plan.size:
        return settle(call)[0] if relax and not plan.least else plan, False
    if fit is None:
        return plan, False
    if (error := _gauge(call, fit)) > goal:
        return settle(call, plan)[0], error > call.interaction.tol
    while relax and error < goal / 4:
        smaller = [s for s in fit.sizes(call) if plan.least <= s < plan.size]
        if not smaller:
            break
        fit = type(fit)(call, plan._replace(size=smaller[-1]))
        if (error := _gauge(call, fit)) < goal / 1.5:
            plan = fit.plan
    return plan, False


def refined(call: Call, fit: Fit, excess: float) -> Plan | None:
    """A plan that should do better than one whose error is `excess` times too large, if any."""
    plan, sizes = fit.plan, fit.sizes(call)
    if not plan.tight and fit.is_thin(call):
        return plan._replace(tight=True)
    if (strays := _strays(call)) > plan.strays:
        return plan._replace(strays=strays)
    if plan.size == sizes[-1]:
        room = max(fit.cost(call, plan.size), _AFFORDABLE)
        return ALL_PAIRS if _pairs(call)[0] <= room else None
    wanted = fit.guess(plan.size, min(excess, 1e30), call.x.shape[-1])
    size = min((s for s in sizes if s > plan.size), key=lambda s: abs(math.log(s / wanted)))
    return _or_all_pairs(call, plan._replace(size=size))


def _goal(call: Call) -> float:
    """Half the tolerance leaves room for the cloud to move before the next check."""
    return max(call.interaction.tol / 2, 4 * torch.finfo(call.x.dtype).eps)


def _gauge(call: Call, fit: Fit) -> float:
    with torch.no_grad():
        error = fit.gauge(call)
        if math.isinf(error) and (fit.plan.tight or not fit.is_thin(call)):
            call.interaction._require_finite(call, fit(call))
    return error


def _sizes(call: Call, pick: Callable[[tuple[int, int]], int]) -> tuple[int, int]:
    """The number of targets and of sources, as all ranks see them."""
    sources = pick(call.law._sizes())
    targets = sources if call.targets is call.law else pick(call.targets._sizes())
    if call.law._share.group is not None:
        targets = int(call.worst(call.x.new_full((), targets)))
    return targets, sources


def _pairs(call: Call) -> tuple[int, int]:
    """The pairs in the largest system, and its points."""
    targets, sources = _sizes(call, max)
    return targets * sources, targets + sources


def _or_all_pairs(call: Call, plan: Plan) -> Plan:
    pairs, points = _pairs(call)
    nodes = 2 * call.interaction._method.cost(call, plan.size) + 16 * points
    return ALL_PAIRS if pairs <= nodes else plan


def _stray_counts(call: Call) -> list[int]:
    fewest = min(_sizes(call, min))
    return [0, *(count for count in _STRAYS if 16 * count <= fewest)]


def _strays(call: Call) -> int:
    """The fewest strays that leave the boxes at most twice as wide as the most would."""
    needed = 0
    laws = [call.law] if call.targets is call.law else [call.targets, call.law]
    counts = _stray_counts(call)
    for law in laws:
        low, high = extremes(law, counts[-1] + 1)
        widths = (high - low).unbind(-2)
        enough = (n for n in counts if not call.worst(widths[n] > 2 * widths[-1]))
        needed = max(needed, next(enough, 0))
    return needed
