"""When a solve reviews its plans, and when it compares its fields with direct summation.

Each comes as often as a small share of the time allows, by counted work. Early in a solve, where
clouds change most, both come more often.
"""

import math
import operator
from collections.abc import Mapping

import torch
from torch import Tensor

from torchmv._device import is_plain
from torchmv._law import shard_of
from torchmv._methods.budget import CHECK, STEP
from torchmv._methods.controller import Call, Choice
from torchmv._methods.method import Method
from torchmv._methods.query import Query, box_of, counts

# Steps between two chances to reject them.
WINDOW = 10
# The share of a long solve that goes to reviews, and again to direct summation.
_SHARE = 0.005
# What the many small operations of a review cost, in values of a plain kernel.
_REVIEW = 800_000


def next_check(step: int, steps: int) -> int:
    """The first check after `step`. It is the same whoever watches, and wherever a run resumes."""
    return min(steps, 1 if step == 0 else step - step % WINDOW + WINDOW)


def step_work(calls: Mapping[str, Call], choices: Mapping[str, Choice]) -> float:
    """The work of one step on one rank, in values of a kernel."""
    work = float(STEP)
    for name, call in calls.items():
        query = call.query
        own = sum(counts(query)) * query.x.shape[-1] / 8
        if isinstance(call.method, Method) and name in choices:
            plan = choices[name]["plan"]
            own += math.prod(counts(query)) if plan is None else call.method.cost(query, plan)
        work += own * query.x.shape[:-2].numel() / len(shard_of(query.law).counts)
    return work


def next_review(step: int, work: float) -> int:
    """The step of the next review, if a step costs `work`. An estimate may cost two steps."""
    return _after(step, min((2 + _REVIEW / work) / _SHARE, step))


def next_summation(step: int, work: float, spent: float) -> int:
    """The step of the next direct summation, if this one has cost `spent` and a step `work`."""
    return _after(step, min((1 + (spent + CHECK) / work) / _SHARE, max(100, step)))


def widths_of(query: Query) -> list[float]:
    """The most that a system of each cloud spans on each axis. Waits for the device."""
    laws = [query.law] if query.targets is query.law else [query.targets, query.law]
    return [width for law in laws for width in _widths(box_of(query, law))]


def _widths(corners: Tensor) -> list[float]:
    if is_plain(corners):  # On so few numbers, Python is faster than torch.
        numbers, dim = corners.flatten().tolist(), corners.shape[-1]
        ends = [numbers[i :: 2 * dim] for i in range(2 * dim)]
        return [max(map(operator.sub, ends[dim + axis], ends[axis])) for axis in range(dim)]
    spans = torch.func.debug_unwrap(corners.diff(dim=-2).flatten(0, -2).amax(0))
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
