"""The error of a field, measured against exact sums at a few of its points."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchmv._device import by_axis, constant, pieces, tile
from torchmv._law import Law, masses_of, shard_of, unchecked_law
from torchmv._methods.pairs import contract, evaluate, flat, mean_square
from torchmv._methods.query import Query, worst
from torchmv._methods.relative import relative, units

# A thinned cloud keeps two particles from each of this many blocks.
_BLOCKS = 1024
THIN = 4 * _BLOCKS


def measure(
    query: Query,
    apply: Callable[[Query], Tensor],
    count: int,
    *,
    thinned: bool = False,
    field: Tensor | None = None,
) -> float:
    """The relative error at `count` probes, in the worst system.

    `apply` computes a field, and `field` is that of this query if it is at hand. `thinned`
    thins the law as well, for both sides of the comparison. That costs O(1) kernel
    values, and tends to overstate the error, because a thinner law is a rougher one.
    """
    # An adaptive field takes its box from the targets, so those must keep their extremes.
    kept, targets = _thinned(query.targets, _BLOCKS)
    if thinned:
        same = query.law is query.targets
        rows, law = (kept, targets) if same else _thinned(query.law, _BLOCKS)
        values = None if query.values is None else _take(query.values, rows)
        query, field = replace(query, law=law, values=values), None
    axes, shard = query.x.ndim - 1, shard_of(query.law)
    if field is None:
        field = flat(apply(replace(query, targets=targets)), axes)
    else:
        field = _take(flat(field, axes), kept)
    count = max(4, count // len(shard.counts))
    chosen, weights = _strata(targets, count)
    ranks = shard.evenly(count)
    x, found = (ranks.join(_take(array, chosen), -2) for array in (targets.particles, field))
    unit, kernel_unit = units(query, found)
    exact, squares = _exact(query, x, kernel_unit)
    weights = ranks.join(weights, -1)
    errors, size = (((found - exact) / unit).square().mean(-1) * weights).sum(-1), squares * weights
    if worst(query, vanishes := (size == 0).all(-1, keepdim=True)):
        # An odd kernel is 0 on a point mass. Its size a short way off stands in.
        nearby = _exact(query, x + 0.01 * x.abs().clamp(min=1), kernel_unit)[1]
        size = torch.where(vanishes, nearby.nan_to_num(0) * weights, size)
    return relative(query, errors, size.sum(-1))


def _exact(query: Query, x: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """The field (*batch, n, C) at x, and the kernel's mean square (*batch, n) there."""
    y, axes = query.y, x.ndim - 1
    fields, squares = [], x.new_zeros(())
    width = min(4096, max(64, 2 * tile(x) // x.shape[:-1].numel()))
    for columns in pieces(y.shape[-2], width):
        k = evaluate(query.kernel, x, y[..., columns, :])
        weights = masses_of(query.law)[..., columns, None]
        masses = weights if query.values is None else weights * query.values[..., columns, :]
        fields.append(flat(contract(k, masses, query.value_shape), axes))
        if len(fields) > 64:  # In stages, a long sum keeps its digits.
            fields = [torch.stack(fields).sum(0)]
        squares = squares + mean_square(k, unit, weights)
    return shard_of(query.law).sum(torch.stack(fields).sum(0)), shard_of(query.law).sum(squares)


def _take(array: Tensor, rows: Tensor | None) -> Tensor:
    return array if rows is None else array.take_along_dim(rows[..., None], -2)


def _remoteness(x: Tensor) -> Tensor:
    """How far each point lies from the middle of its cloud, (*batch, n)."""
    middle = x[..., :: -(-x.shape[-2] // THIN), :].mean(-2, keepdim=True)
    distances = (by_axis(x) - middle.mT).abs_()
    return distances[..., 0, :] if x.shape[-1] == 1 else distances.amax(-2)


def _thinned(law: Law, blocks: int) -> tuple[Tensor | None, Law]:
    """Rows that stand for all: of each block its remotest particle, and one for the rest."""
    x, count = law.particles, law.particles.shape[-2]
    if count <= 4 * blocks:
        return None, law
    width = count // blocks
    blocks = count // width
    starts = torch.arange(blocks, device=x.device) * width
    remoteness = _remoteness(x)
    far = remoteness[..., : blocks * width].unflatten(-1, (blocks, width)).max(-1).indices + starts
    masses = masses_of(law)
    if law.weights is None:
        usual, totals = starts.expand_as(far), masses[..., :blocks] * width
    else:
        running = masses[..., : blocks * width].unflatten(-1, (blocks, width)).cumsum(-1)
        usual, totals = starts + (running < running[..., -1:] / 2).sum(-1), running[..., -1]
    rows, own = [far, usual], masses.take_along_dim(far, -1)
    weights = [own, (totals - own).clamp(min=0)]
    if (left := count - blocks * width) > 0:
        rows.append(remoteness[..., -left:].argmax(-1, keepdim=True) + (count - left))
        weights.append(masses.take_along_dim(rows[-1], -1))
    kept = torch.cat(rows, -1)
    return kept, unchecked_law(_take(x, kept), torch.cat(weights, -1), shard_of(law))


def _strata(law: Law, count: int) -> tuple[Tensor, Tensor]:
    """Probes and their weights: one from each shell about the middle, with thin shells outside."""
    order = _remoteness(law.particles).argsort(dim=-1, descending=True, stable=True)
    beyond = masses_of(law).take_along_dim(order, -1).cumsum(-1)
    # The shells' edges, as the mass beyond them: geometric through the tails, then even.
    outer, first = count // 2, min(1 / shard_of(law).total, 1 / 16)
    edges = [0.0, *(first * (1 / 8 / first) ** (i / (outer - 1)) for i in range(outer))]
    edges += [1 / 8 + 7 / 8 * (i + 1) / (count - outer) for i in range(count - outer)]
    ends = constant(tuple(edges), beyond) * beyond[..., -1:]
    places = torch.searchsorted(beyond, (ends[..., 1:] + ends[..., :-1]) / 2)
    return order.take_along_dim(places.clamp(max=order.shape[-1] - 1), -1), ends.diff()
