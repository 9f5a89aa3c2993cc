"""A binary tree of boxes round a cloud, and the pairs of boxes that cover all pairs of points.

The shapes of the results depend on the data, so the definitions wait for the device once a level.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._operators.build import Library, library
from torchmv._operators.dispatch import eligible
from torchmv._operators.segments import expand

# Distances between boxes are widened by this many roundings, to hold those between their points.
_MARGIN = 16


class Boxes(NamedTuple):
    """The tightest boxes round runs of the sorted points, level by level.

    The first boxes are the roots, one for each system.
    """

    order: Tensor  # (points,), where each sorted point came from
    points: Tensor  # (d, points), sorted
    low: Tensor  # (boxes, d)
    high: Tensor  # (boxes, d)
    starts: Tensor  # (boxes,)
    counts: Tensor  # (boxes,)
    children: Tensor  # (boxes,), the first of two, or 0 for a leaf


class Reach(NamedTuple):
    """The longest side that a box may have, if a grid is to stand for its points."""

    edges: Tensor  # (bins,), the squared distance at which each bin starts, from 0 on
    sides: Tensor  # (classes, bins), for each class of source boxes
    cutoff: float  # The squared distance beyond which the kernel is negligible.


class Pairs(NamedTuple):
    """Pairs of blocks, in the order of their targets.

    Block 2b is the points of box b, and block 2b + 1 is its grid.
    """

    targets: Tensor
    sources: Tensor
    # Bounds on the squared distances within each pair.
    near: Tensor
    far: Tensor


def split(points: Tensor, systems: int, leaf: int) -> Boxes:
    """Halve each box across its longest side, until it has at most `leaf` points or no extent.

    `points` (d, systems · N) must be finite.
    """
    if (native := _twin(points)) is None:
        return define_split(points, systems, leaf)
    (d, n), points = points.shape, points.clone(memory_format=torch.contiguous_format)
    order, count = torch.arange(n, device="cpu"), points.new_zeros((), dtype=torch.int64)
    room = systems + 4 * n // leaf
    while True:
        parts = *points.new_empty(2, room, d), *order.new_empty(3, room)
        native.call("split", points, order, n, systems, leaf, room, *parts, count)
        if count <= room:
            return Boxes(order, points, *(part[:count] for part in parts))
        room *= 4  # The points stay partly sorted, which does not change the result.


def pair_boxes(
    targets: Boxes,
    sources: Boxes,
    systems: int,
    reach: Reach,
    classes: Tensor,
    nodes: int,
    most: int,
) -> Pairs | None:
    """Descend both trees until each box of a pair is a leaf or within reach.

    A box within reach takes part by its grid, unless it is a leaf of at most `nodes` points.
    `classes` holds each source box's row of `reach.sides`. None if there are over `most` pairs.
    """
    if (native := _twin(targets.points)) is None:
        return define_pair_boxes(targets, sources, systems, reach, classes, nodes, most)
    pairs = Pairs(*classes.new_empty(2, most), *reach.edges.new_empty(2, most))
    count = classes.new_zeros(())
    native.call(
        "pair_boxes",
        *(part for b in (targets, sources) for part in (b.low, b.high, b.counts, b.children)),
        *(len(targets.counts), systems, reach.edges.contiguous(), len(reach.edges)),
        *(reach.sides.contiguous(), reach.cutoff, classes.contiguous(), nodes),
        *(_margin(reach.edges), most, *pairs, count),
    )
    return Pairs(*(part[:count] for part in pairs)) if count <= most else None


def define_split(points: Tensor, systems: int, leaf: int) -> Boxes:
    (d, n), points = points.shape, points.T.clone(memory_format=torch.contiguous_format)
    order = torch.arange(n, device=points.device)
    starts = torch.arange(systems, device=points.device) * (n // systems)
    counts, total = torch.full_like(starts, n // systems), 0
    levels = []
    while len(starts):
        box, place = expand(counts)
        rows = starts[box] + place
        x, index = points[rows], box[:, None].expand(-1, d)
        low, high = (
            x.new_empty(len(starts), d).scatter_reduce_(0, index, x, how, include_self=False)
            for how in ("amin", "amax")
        )
        side, axis = (high - low).max(1, keepdim=True)
        middle = low.gather(1, axis) + side / 2
        middle = middle.where(middle < high.gather(1, axis), low.gather(1, axis))
        halved = (counts > leaf) & (side[:, 0] > 0)
        total += len(starts)
        levels.append((low, high, starts, counts, (total + 2 * halved.cumsum(0) - 2) * halved))

        # A stable partition of each box that is halved.
        above = (x.gather(1, axis[box]) > middle[box])[:, 0] & halved[box]
        running = torch.cat([place[:1], above.cumsum(0)])
        ends = counts.cumsum(0)
        earlier, upper = running[ends - counts], running[ends] - running[ends - counts]
        rank = running[:-1] - earlier[box]
        moved = starts[box] + torch.where(above, (counts - upper)[box] + rank, place - rank)
        points[moved], order[moved] = x, order[rows]
        starts = torch.stack([starts, starts + counts - upper], 1)[halved].flatten()
        counts = torch.stack([counts - upper, upper], 1)[halved].flatten()
    return Boxes(order, points.T.contiguous(), *map(torch.cat, zip(*levels, strict=True)))


def define_pair_boxes(
    targets: Boxes,
    sources: Boxes,
    systems: int,
    reach: Reach,
    classes: Tensor,
    nodes: int,
    most: int,
) -> Pairs | None:
    least, margin = _range_minima(reach.sides), _margin(reach.edges)
    t = s = torch.arange(systems, device=classes.device)
    found, count = [], 0
    while len(t):
        before, after = sources.low[s] - targets.high[t], targets.low[t] - sources.high[s]
        gap, span = before.maximum(after), -before.minimum(after)
        near = (gap - margin * span).clamp(min=0).square().sum(1)
        far = span.square().sum(1) * (1 + margin)
        first, last = (torch.bucketize(z, reach.edges[1:], right=True) for z in (near, far))
        power = torch.log2(last - first + 1.5).long()
        ends = first, last + 1 - 2**power
        allowed = torch.minimum(*(least[power, classes[s], end] for end in ends))

        sides, grids, ready = [], [], []
        for boxes, b in ((targets, t), (sources, s)):
            is_leaf = boxes.children[b] == 0
            sides.append((boxes.high[b] - boxes.low[b]).amax(1))
            grids.append((sides[-1] <= allowed) & (~is_leaf | (boxes.counts[b] > nodes)))
            ready.append(grids[-1] | is_leaf)
        matters = near <= reach.cutoff
        done = matters & ready[0] & ready[1]
        found.append([part[done] for part in (2 * t + grids[0], 2 * s + grids[1], near, far)])
        count += len(found[-1][0])

        # Of two boxes that are not ready, the larger is opened.
        opens_target = ~ready[0] & (ready[1] | (sides[0] >= sides[1]))
        t = torch.stack([(targets.children[t] + i).where(opens_target, t) for i in (0, 1)], 1)
        s = torch.stack([s.where(opens_target, sources.children[s] + i) for i in (0, 1)], 1)
        t, s = t[matters & ~done].flatten(), s[matters & ~done].flatten()
        if count > most or len(t) > 2 * most:
            return None
    pairs = Pairs(*map(torch.cat, zip(*found, strict=True)))
    order = pairs.targets.argsort(stable=True)
    return Pairs(*(part[order] for part in pairs))


def _range_minima(rows: Tensor) -> Tensor:
    """At [k, row, i], the least of the row's 2^k entries from i on, if it has so many."""
    minima = [rows]
    for k in range(rows.shape[1].bit_length() - 1):
        minima.append(minima[-1].minimum(minima[-1].roll(-(2**k), 1)))
    return torch.stack(minima)


def _margin(like: Tensor) -> float:
    return _MARGIN * torch.finfo(like.dtype).eps


def _twin(points: Tensor) -> Library | None:
    return library("tree_boxes", points.dtype, f"DIM={len(points)}") if eligible(points) else None
