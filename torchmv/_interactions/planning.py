"""How an adaptive interaction chooses its plan. All of this waits for the device."""

import math
from collections.abc import Callable

import torch

from torchmv._interactions.call import Call, Plan
from torchmv._interactions.fit import CROWD, Fit, extremes
from torchmv._law import count_of, shard_of

ALL_PAIRS = Plan(0)
_STRAYS, _ZOOM = (2, 8, 32, 128), 15
# So many pairs are summed, rather than miss the tolerance, even if the nodes would cost less.
_AFFORDABLE = 1 << 24


def fitted(call: Call, plan: Plan) -> Fit | None:
    """The fit of a plan; None for all pairs."""
    return call.interaction._method(call, plan) if plan.size else None


def settle(call: Call, plan: Plan | None = None) -> tuple[Plan, Fit | None]:
    """Refine a plan, by default the first, until its estimated error meets the tolerance."""
    goal, rounding = _goal(call), 64 * torch.finfo(call.x.dtype).eps
    plan, method = plan or _first(call), call.interaction._method
    best: tuple[float, Fit] | None = None
    while (fit := fitted(call, plan)) is not None:
        error = _gauge(call, fit)
        if error == 0 and plan.size < (size := _up_to(call, method.GENEROUS[call.x.shape[-1]])):
            plan = _or_all_pairs(call, plan._replace(size=size))
            continue
        if error <= goal:
            return plan, fit
        if best is not None and best[0] < rounding and error > best[0] / 2:
            return best[1].plan, best[1]  # More nodes add only rounding.
        finer = refined(call, fit, error, lambda other: _gauge(call, method(call, other)))
        if finer is None:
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
    while relax and 0 < error < goal / 4:
        smaller = [s for s in fit.sizes(call) if plan.least <= s < plan.size]
        if not smaller:
            break
        fit = type(fit)(call, plan._replace(size=smaller[-1]))
        if (error := _gauge(call, fit)) < goal / 1.5:
            plan = fit.plan
    return plan, False


def refined(call: Call, fit: Fit, error: float, judge: Callable[[Plan], float]) -> Plan | None:
    """A plan that should do better than this fit's `error`, which `judge` gives for others."""
    plan, sizes, goal = fit.plan, fit.sizes(call), _goal(call)
    if plan.zoom < _ZOOM and fit.is_thin(call):
        # A thinner box harms gradients, so it must be what helps, and no thinner than need be.
        least = judge(plan._replace(zoom=_ZOOM))
        if least < error / 4:
            steps = (plan._replace(zoom=zoom) for zoom in range(plan.zoom + 1, _ZOOM))
            good = (other for other in steps if judge(other) <= max(goal, 2 * least))
            return next(good, plan._replace(zoom=_ZOOM))
    if (strays := _strays(call)) > plan.strays:
        return plan._replace(strays=strays)
    if plan.size == sizes[-1]:
        room = max(fit.cost(call, plan.size), _AFFORDABLE)
        return ALL_PAIRS if math.prod(_counts(call)) <= room else None
    wanted = fit.guess(plan.size, min(error / goal, 1e30), call.x.shape[-1])
    size = min((s for s in sizes if s > plan.size), key=lambda s: abs(math.log(s / wanted)))
    return _or_all_pairs(call, plan._replace(size=size))


def _goal(call: Call) -> float:
    """Half the tolerance leaves room for the cloud to move before the next check."""
    return max(call.interaction.tol / 2, 4 * torch.finfo(call.x.dtype).eps)


def _first(call: Call) -> Plan:
    method, dim = call.interaction._method, call.x.shape[-1]
    size, strays = _up_to(call, method.FIRST[dim].size), method.FIRST[dim].strays
    # Where the nodes cost more than the particles, a miss is cheap and a surplus is not.
    if dim > 1 and method.cost(call, size) > 8 ** (dim - 1) * sum(_counts(call)):
        size = method.sizes(call)[0]
    return _or_all_pairs(call, Plan(size, strays and min(strays, _stray_counts(call)[-1])))


def _up_to(call: Call, size: int) -> int:
    return max(s for s in call.interaction._method.sizes(call) if s <= size)


def _gauge(call: Call, fit: Fit) -> float:
    with torch.no_grad():
        error = fit.gauge(call)
        # A widened box may reach where the kernel is undefined.
        if math.isinf(error) and (fit.plan.zoom == _ZOOM or not fit.is_thin(call)):
            call.interaction._require_finite(call, fit(call))
    return error


def _counts(call: Call) -> tuple[int, int]:
    """The most targets and the most sources in a system, as all ranks see them."""
    sources = count_of(call.law)
    targets = sources if call.targets is call.law else count_of(call.targets)
    if shard_of(call.law).group is not None:
        targets = int(call.worst(call.x.new_full((), targets)))
    return targets, sources


def _or_all_pairs(call: Call, plan: Plan) -> Plan:
    counts = _counts(call)
    nodes = 2 * call.interaction._method.cost(call, plan.size) + 16 * sum(counts)
    return ALL_PAIRS if math.prod(counts) <= nodes else plan


def _stray_counts(call: Call) -> list[int]:
    fewest = min(_counts(call))
    return [0, *(count for count in _STRAYS if CROWD * count <= fewest)]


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
