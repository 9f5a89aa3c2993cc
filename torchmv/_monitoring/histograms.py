"""Weighted histograms of a whole cloud. Between ranks, only the bins travel."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmv._law import Law, bounds_of, filled, shard_of, unchecked_law
from torchmv._monitoring.metrics import Circles
from torchmv._monitoring.view import Range

# Particles binned at once: bounds the memory, and keeps a bin's float32 sum accurate.
_TILE = 1 << 18
# The mass that a frame may leave out at each end, so that outliers do not flatten a picture.
_OUTLIERS = 1e-3


def marginal(law: Law, axes: Sequence[int], circles: Circles) -> Law:
    """The law of some coordinates of a batch's first system, wrapped: particles (N, len(axes))."""
    first = (0,) * (law.particles.ndim - 2)
    x = filled(law).particles[first].detach()
    columns = []
    for axis in axes:
        column = x[:, axis]
        if circle := circles[axis]:
            column = circle[0] + (column - circle[0]).remainder(circle[1] - circle[0])
        columns.append(column)
    weights = None if law.weights is None else law.weights[first].detach()
    return unchecked_law(torch.stack(columns, dim=-1), weights, shard_of(law))


def histogram(
    law: Law, ranges: Sequence[Range], bins: int | Sequence[int], values: Tensor | None = None
) -> Tensor:
    """The mass in each cell of a grid, on the CPU, for particles (N, d). Collective.

    `bins` is one count for all axes, or one for each. Particles outside `ranges` are left out, and
    `values` (N,) multiply the particles' masses.
    """
    x, shard = law.particles, shard_of(law)
    shape = (bins,) * len(ranges) if isinstance(bins, int) else tuple(bins)
    weights = law.weights
    if values is not None:
        weights = values.to(x.dtype) * (1 / shard.total if weights is None else weights)
    outside = math.prod(shape)
    mass = x.new_zeros(outside + 1)
    for start in range(0, len(x), _TILE):
        tile = x[start : start + _TILE]
        cell = tile.new_zeros(len(tile), dtype=torch.long)
        inside = torch.ones_like(cell, dtype=torch.bool)
        for column, (low, high), n in zip(tile.unbind(-1), ranges, shape, strict=True):
            inside &= (column >= low) & (column <= high)
            cell = cell * n + ((column - low) / (high - low) * n).long().clamp_(0, n - 1)
        cell.masked_fill_(~inside, outside)
        if weights is None:
            mass += torch.bincount(cell, minlength=outside + 1).to(x.dtype) / shard.total
        else:
            mass += torch.zeros_like(mass).index_add_(0, cell, weights[start : start + _TILE])
    return shard.sum(mass)[:outside].reshape(shape).cpu()


def frame(law: Law) -> list[Range]:
    """For particles (N, d), a range on each axis that shows the bulk of the cloud. Collective."""
    return [_bulk(law, axis) for axis in range(law.particles.shape[-1])]


def _bulk(law: Law, axis: int, bins: int = 256) -> Range:
    line = law.map(lambda y: y[:, axis : axis + 1])
    low, high = (float(end) for end in bounds_of(line))
    eps = torch.finfo(law.particles.dtype).eps
    below = 0.0
    # Each round that goes on narrows the range, by up to `bins` times.
    for _ in range(8):
        size = max(abs(low), abs(high))
        if high - low <= 4 * eps * size:
            break
        cumulative = below + histogram(line, [(low, high)], bins).double().cumsum(0)
        first = int((cumulative < _OUTLIERS).sum().clamp(max=bins - 1))
        last = int((cumulative < 1 - _OUTLIERS).sum().clamp(max=bins - 1))
        if last - first >= bins // 3:
            return low, high
        below = float(cumulative[first - 1]) if first else below
        width = (high - low) / bins
        low, high = low + first * width, low + (last + 1) * width
    # The bulk is a point.
    margin = max(1.0, 1024 * eps * abs(low))
    return low - margin, high + margin
