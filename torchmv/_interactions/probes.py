"""The error of a field, measured against exact sums at a few of its points."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmv._device import by_axis, constant, pieces, tile
from torchmv._interactions.call import Call
from torchmv._interactions.pairs import contract, evaluate, flat, mean_square
from torchmv._law import Law, masses_of, shard_of, unchecked_law

# A thinned cloud keeps two particles from each of this many blocks.
_BLOCKS = 1024
THIN = 4 * _BLOCKS


def measure(call: Call, count: int, *, quick: bool = False, field: Tensor | None = None) -> float:
    """The relative error at `count` probes, in the worst system.

    `quick` thins the law as well, for both sides of the comparison. That costs O(1) kernel
    values, and tends to overstate the error, because a thinner law is a rougher one.
    """
    # An adaptive field takes its box from the targets, so those must keep their extremes.
    blocks = _BLOCKS if count > 8 or call.plan is not None else 16
    kept, targets = _thinned(call.targets, blocks)
    if quick:
        same = call.law is call.targets and blocks == _BLOCKS
        rows, law = (kept, targets) if same else _thinned(call.law, _BLOCKS)
        values = None if call.values is None else _take(call.values, rows)
        call, field = replace(call, law=law, values=values), None
    axes, share = call.x.ndim - 1, shard_of(call.law)
    if field is None:
        field = flat(call.interaction._field(replace(call, targets=targets, fused=False)), axes)
    else:
        field = _take(flat(field, axes), kept)
    count = max(4, count // len(share.counts))
    chosen, weights = _strata(targets, count)
    ranks = share.evenly(count)
    x, found = (ranks.join(_take(array, chosen), -2) for array in (targets.particles, field))
    unit, kernel_unit = call.units(found)
    exact, squares = _exact(call, x, kernel_unit)
    weights = ranks.join(weights, -1)
    errors, size = (((found - exact) / unit).square().mean(-1) * weights).sum(-1), squares * weights
    if call.worst(vanishes := (size == 0).all(-1, keepdim=True)):
        # An odd kernel is 0 on a point mass. Its size a short way off stands in.
        nearby = _exact(call, x + 0.01 * x.abs().clamp(min=1), kernel_unit)[1]
        size = torch.where(vanishes, nearby.nan_to_num(0) * weights, size)
    return call.relative(errors, size.sum(-1))


def _exact(call: Call, x: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """The field (*batch, n, C) at x, and the kernel's mean square (*batch, n) there."""
    y, axes = call.y, x.ndim - 1
    fields, squares = [], x.new_zeros(())
    width = min(4096, max(64, 2 * tile(x) // x.shape[:-1].numel()))
    for columns in pieces(y.shape[-2], width):
        k = evaluate(call.interaction.kernel, x, y[..., columns, :])
        weights = masses_of(call.law)[..., columns, None]
        masses = weights if call.values is None else weights * call.values[..., columns, :]
        fields.append(flat(contract(k, masses, call.value_shape), axes))
        if len(fields) > 64:  # In stages, a long sum keeps its digits.
            fields = [torch.stack(fields).sum(0)]
        squares = squares + mean_square(k, unit, weights)
    return shard_of(call.law).sum(torch.stack(fields).sum(0)), shard_of(call.law).sum(squares)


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
