"""A weighted sample of a large cloud, which keeps its extremes and its heavy particles."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmv._device import by_axis, by_rows, outermost, quantile_rows, tile
from torchmv._law import Law, masses_of, shard_of, unchecked_law
from torchmv._methods.query import LOW_DIMENSION, Query

# The number of particles that usually stands for a cloud.
SAMPLE = 2048
# Particles kept at each end of each axis. A grid method leaves up to 128 outliers outside its box,
# so with one more it lays the same box round the sample as round the cloud.
_EXTREMES = 129


def thinned(query: Query, count: int) -> tuple[Tensor | None, Query]:
    """The query on about `count` of its targets and sources, and the rows of those targets."""
    sources, law = _thinned(query.law, strengths(query), count)
    rows, targets = sources, law
    if query.targets is not query.law:
        rows, targets = _thinned(query.targets, query.targets.weights, count)
    values = None if query.values is None else take(query.values, sources)
    return rows, replace(query, targets=targets, law=law, values=values)


def strengths(query: Query) -> Tensor | None:
    """How much each source counts, by its weight and its value, or None if all count the same."""
    if query.values is None:
        return query.law.weights
    weights = masses_of(query.law)
    sizes = weights * query.values.abs().mean(-1)
    return weights + (sizes / sizes.sum(-1, keepdim=True)).nan_to_num(0) * weights.sum(-1, True)


def take(array: Tensor, rows: Tensor | None) -> Tensor:
    """Rows (*batch, m) of an array (*batch, N, C). None stands for all."""
    if rows is None:
        return array
    return array.gather(-2, rows[..., None].expand(*rows.shape, array.shape[-1]))


def draw(x: Tensor, chances: Tensor | None, count: int) -> Tensor:
    """`count` rows of x (*batch, N, d), one from each stratum of equal chance.

    The offsets within the strata follow the golden ratio, so that no regular pattern in the order
    of the rows goes unseen, and no random number is used.
    """
    total, index = x.shape[-2], torch.arange(count, device=x.device)
    offsets = index * 40503 % 65536
    if chances is None:
        return ((index * total + offsets * total // 65536) // count).expand(*x.shape[:-2], -1)
    levels = (index.to(x.dtype) + (offsets.to(x.dtype) + 0.5) / 65536) / count
    return quantile_rows(chances.cumsum(-1), levels)


def remoteness(x: Tensor) -> Tensor:
    """How far each point lies from the body of its cloud, (*batch, N).

    In few dimensions that is the distance from the median. In many, a small cluster may be no
    farther from the median than the large ones, so it is the distance from the nearest of a few
    of the points.
    """
    count, dim = x.shape[-2:]
    few = x[..., :: -(-count // 31), :]
    middle = few.median(-2, keepdim=True).values
    if dim <= LOW_DIMENSION:
        return (by_axis(x) - middle.mT).abs().amax(-2)

    def nearest(rows: slice) -> Tensor:
        return torch.cdist(x[..., rows, :] - middle, few - middle).amin(-1)

    return by_rows(nearest, count, max(64, 4 * tile(x) // (x.shape[:-2].numel() * dim)), -1)


def _thinned(law: Law, chances: Tensor | None, count: int) -> tuple[Tensor | None, Law]:
    """The extremes for certain, and draws whose weights are divided by their expected number."""
    x, weights = law.particles, masses_of(law)
    if x.shape[-2] <= 2 * count:
        # Other ranks may have weights from here on, and all must take the same branches.
        return None, unchecked_law(x, weights, shard_of(law))
    sure, drawn = _extreme_rows(law).sort().values, draw(x, chances, count)
    expected: Tensor | float = count / x.shape[-2]
    if chances is not None:
        expected = count * chances.gather(-1, drawn) / chances.sum(-1, keepdim=True)
    places = torch.searchsorted(sure, drawn.contiguous()).clamp(max=sure.shape[-1] - 1)
    shares = [
        weights.gather(-1, sure) * (sure.diff(prepend=sure[..., :1] - 1) > 0),
        (weights.gather(-1, drawn) / expected).nan_to_num(0) * (sure.gather(-1, places) != drawn),
    ]
    rows = torch.cat([sure, drawn], -1)
    return rows, unchecked_law(take(x, rows), torch.cat(shares, -1), shard_of(law))


def _extreme_rows(law: Law) -> Tensor:
    """The rows of the outermost points at each end of each axis, or of the remotest."""
    x = law.particles
    if law.weights is not None:
        x = torch.where(law.weights[..., None] > 0, x, x.mean(-2, keepdim=True))
    if x.shape[-1] > LOW_DIMENSION:
        return outermost(remoteness(x)[..., None], _EXTREMES)[1].flatten(-2)
    ends = [outermost(x, _EXTREMES, largest)[1] for largest in (False, True)]
    return torch.cat(ends, -1).flatten(-2)
