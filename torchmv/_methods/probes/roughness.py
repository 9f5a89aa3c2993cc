"""Whether a kernel has a core, a kink or a jump, so that its error may hide among close pairs."""

import functools

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts1, chebvander

from torchmv._device import constant, matmul
from torchmv._methods.pairs import evaluate, flat, on_views
from torchmv._methods.probes.sampling import draw, take
from torchmv._methods.query import Query, worst

_NODES = 16


def roughness(query: Query, count: int) -> float:
    """The most that a polynomial misses of the kernel near x = y, relative to the kernel's RMS.

    The kernel is interpolated along `count` segments between particles, with x at the middle, and
    compared with its own values ever closer to that middle. Waits for the device.
    """
    x = take(query.x, draw(query.x, query.targets.weights, count + 1)[..., 1:])
    y = take(query.y, draw(query.y, query.law.weights, 4 * count + 3))
    places, rule = _rule(15 if x.dtype == torch.float32 else 33)
    start, end = y[..., :count, None, :], y[..., -count:, None, :]
    middle = (start + end) / 2
    along = middle + constant(places, y)[:, None] * (end - start)
    k = flat(on_views(query.kernel, middle.expand_as(along), along), y.ndim)
    missed = matmul(constant(rule, k), k).abs().amax((-3, -2, -1))
    pairs = flat(evaluate(query.kernel, x, y), x.ndim - 2) / missed[..., None]
    return worst(query, torch.where(missed == 0, 0, pairs.square().mean(-1).rsqrt()))


@functools.cache
def _rule(depth: int) -> tuple[tuple[float, ...], tuple[tuple[float, ...], ...]]:
    """Places on a segment of length 1, and the map from values there to interpolation's errors."""
    nodes, tests = chebpts1(_NODES), np.array([0, *((-3.0) ** -np.arange(1, depth))])
    lagrange = chebvander(tests, _NODES - 1) @ np.linalg.inv(chebvander(nodes, _NODES - 1))
    errors = np.concatenate([-lagrange, np.eye(depth)], 1)
    return tuple((np.concatenate([nodes, tests]) / 4).tolist()), tuple(map(tuple, errors.tolist()))
