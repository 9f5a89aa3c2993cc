"""When a solve reviews its plans, and when it compares its fields with direct summation.

Each comes as often as a small share of the time allows, by counted work. Early in a solve, where
clouds change most, both come more often.
"""

import math
from collections.abc import Mapping

import torch

from torchmv._device import is_plain
from torchmv._law import shard_of
from torchmv._methods.budget import CHECK
from torchmv._methods.controller import Call, Choice
from torchmv._methods.method import Method
from torchmv._methods.query import Query, box_of, counts

# Steps between two chances to reject them.
WINDOW = 10
# The share of a long solve that goes to reviews, and again to direct summation.
_SHARE = 0.01
# What the many small operations of a step and of a review cost, in values of a plain kernel.
_STEP, _REVIEW = 30_000, 300_000


def next_check(step: int, steps: int) -> int:
    """The first check after `step`. It is the same whoever watches, and wherever a run resumes."""
    return min(steps, 1 if step == 0 else step - step % WINDOW + WINDOW)


def step_work(calls: Mapping[str, Call], choices: Mapping[str, Choice]) -> float:
    """The work of one step on one rank, in values of a kernel."""
    works = (_work(call, choices.get(name)) for name, call in calls.items())
    return _STEP + sum(works)


def repays_coarsening(call: Call, choice: Choice) -> bool:
    """Whether the call's work matters beside the small operations of any step."""
    return _work(call, choice) > _STEP / 8


def _work(call: Call, choice: Choice | None) -> float:
    query = call.query
    work = sum(counts(query)) * query.x.shape[-1] / 8
    if isinstance(call.method, Method) and choice is not None:
        plan = choice["plan"]
        work += math.prod(counts(query)) if plan is None else call.method.cost(query, plan)
    return work * query.x.shape[:-2].numel() / len(shard_of(query.law).counts)


def next_review(step: int, work: float) -> int:
    """The step of the next review, if a step costs `work`. An estimate may cost two steps."""
    return _after(step, min((2 + _REVIEW / work) / _SHARE, step / 2))


def next_summation(step: int, work: float, spent: float) -> int:
    """The step of the next direct summation, if this one has cost `spent` and a step `work`."""
    return _after(step, min((1 + (spent + CHECK) / work) / _SHARE, max(100, step)))


def widths_of(query: Query) -> list[float]:
    """The most that a system of each cloud spans on each axis. Waits for the device."""
    laws = [query.law] if query.targets is query.law else [query.targets, query.law]
    known = query.cache.get("bounds")
    if len(laws) == 1 and known is not None and known.ndim == 2 and is_plain(known):
        return [high - low for low, high in zip(*known.tolist(), strict=True)]
    spans = torch.cat([high - low for low, high in (box_of(query, law) for law in laws)], -1)
    spans = torch.func.debug_unwrap(spans.flatten(0, -2).amax(0))
    return [] if spans.untyped_storage().device.type == "meta" else spans.flatten().tolist()


def room_for(widths: list[float], error: float, tol: float) -> list[float]:
    """The widths up to which a plan with this estimated error should still meet `tol`."""
    # The error of a plan of high order grows about as the twelfth power of the width.
    growth = min(tol / max(error, 1e-300), 16) ** (1 / 12)
    return [width * growth for width in widths]


def has_left(room: list[float], widths: list[float]) -> bool:
    """Whether a cloud has outgrown its room, or has shrunk so far that a cheaper plan may do."""
    if len(room) != len(widths) or has_shrunk(room, widths):
        return True
    return not all(width <= most for most, width in zip(room, widths, strict=True))


def has_shrunk(room: list[float], widths: list[float]) -> bool:
    """Whether a cloud fills less than half of its room on some axis."""
    return any(width < most / 2 for most, width in zip(room, widths, strict=False))


def _after(step: int, gap: float) -> int:
    return step - step % WINDOW + WINDOW * max(1, round(gap / WINDOW))
