"""Whether a kernel has a core, a kink or a jump, so that its error may hide among close pairs."""

import torch
from torch import Tensor

from torchmv._device import matmul, tabulated
from torchmv._methods.pairs import evaluate, flat, on_views
from torchmv._methods.probes.sampling import draw, take
from torchmv._methods.query import Query, worst
from torchmv._operators.nodes import lagrange_at, roots

_NODES = 16


def roughness(query: Query, count: int) -> float:
    """The most that a polynomial misses of the kernel near x = y, relative to the kernel's RMS.

    The kernel is interpolated along `count` segments between particles, with x at the middle, and
    compared with its own values ever closer to that middle. Waits for the device.
    """
    x = take(query.x, draw(query.x, query.targets.weights, count + 1)[..., 1:])
    y = take(query.y, draw(query.y, query.law.weights, 4 * count + 3))
    depth = 15 if x.dtype == torch.float32 else 33
    start, end = y[..., :count, None, :], y[..., -count:, None, :]
    middle = (start + end) / 2
    along = middle + tabulated(_places, depth, like=y)[:, None] * (end - start) / 4
    k = flat(on_views(query.kernel, middle.expand_as(along), along), y.ndim)
    missed = matmul(tabulated(_misses, depth, like=k), k).abs().amax((-3, -2, -1))
    pairs = flat(evaluate(query.kernel, x, y), x.ndim - 2) / missed[..., None]
    return worst(query, torch.where(missed == 0, 0, pairs.square().mean(-1).rsqrt()))


def _places(depth: int) -> Tensor:
    """The nodes of interpolation on [−1, 1], then 0 and places ever closer to it."""
    nodes = roots(_NODES)[:, 0]
    return torch.cat([nodes, nodes.new_tensor([0, *((-3.0) ** -k for k in range(1, depth))])])


def _misses(depth: int) -> Tensor:
    """The map from a function's values at `_places` to the interpolant's errors after the nodes."""
    tests = _places(depth)[_NODES:]
    return torch.cat([-lagrange_at(_NODES, tests), torch.diag(torch.ones_like(tests))], 1)
