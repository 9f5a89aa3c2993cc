"""Hands Chebyshev interpolation to its native twin, in the plain case on a line that this covers.

Each function returns None if the twin cannot serve.
"""

import functools

import torch
from torch import Tensor

from torchmv._law import shard_of, unchecked_law
from torchmv._methods.boxes import GridPlan, least_width
from torchmv._methods.frame import Frame
from torchmv._methods.pairs import SMALL, as_written, contract, flat, on_views
from torchmv._methods.query import Query
from torchmv._operators.build import Library, library
from torchmv._operators.dispatch import eligible, recorded
from torchmv._operators.line import Line
from torchmv._scope import running
from torchmv._shard import Shard


def field(query: Query, plan: GridPlan) -> Tensor | None:
    """The plan's field."""
    x, weights = query.law.particles, query.law.weights
    # Under weights the twin has no gradient. `recompute=True` takes each step without gradients and
    # then with them, and both must round alike.
    replayed = running.scope is not None and running.scope.replayed
    if weights is not None and (replayed or recorded(x, weights)):
        return None
    if not (line := _line_for(query, plan, plan["size"])):
        return None
    corners, masses, targets, sources = line.summary(x := x.contiguous(), weights)
    query.cache["bounds"] = corners
    if not recorded(x) and not recorded(k := as_written(query.kernel, targets, sources)):
        return line.interpolate(x, k, corners, masses)
    if weights is not None:
        return None
    k = on_views(query.kernel, targets, sources)
    return line.differentiable(x, k, corners, masses, functools.partial(_defined, plan))


@torch.no_grad()
def estimate(query: Query, plan: GridPlan) -> float | None:
    """The plan's estimated error."""
    if not (line := _line_for(query, plan, 2 * plan["size"] + 1)):
        return None
    summary = line.summary(query.y.contiguous(), query.law.weights, finer=True)
    return line.estimate(summary, as_written(query.kernel, summary.targets, summary.sources))


def _defined(plan: GridPlan, x: Tensor, corners: Tensor, k: Tensor) -> Tensor:
    """The field in torch, in a given box and from given values of the kernel."""
    size, law = plan["size"], unchecked_law(x, None, Shard((x.shape[-2],)))
    frame = Frame((corners[..., :1, :], corners[..., 1:, :]), plan)
    nodal = contract(k, frame.masses(frame.moments(law, None, size), size, size), ())
    values = frame.series(x, frame.coefficients(flat(nodal, x.ndim - 1), size), size)
    return values.reshape(*x.shape[:-1], *k.shape[x.ndim :])


def _line_for(query: Query, plan: GridPlan, nodes: int) -> Line | None:
    """The twin, if this is its case and the pairs of so many nodes make one tile."""
    law, x = query.law, query.law.particles
    plain = (
        x.shape[-1] == 1
        and query.targets is law
        and query.values is None
        and not (plan["outliers"] or plan.get("far"))
        and shard_of(law).group is None
        and not torch.compiler.is_compiling()
        and 0 < (batch := x.shape[:-2]).numel() * nodes**2 <= SMALL
    )
    if not plain or not eligible(x, law.weights) or not (native := library("line", x.dtype)):
        return None
    return _line(native, plan["size"], plan["narrowing"], batch, x.dtype)


@functools.lru_cache(maxsize=16)
def _line(
    native: Library, size: int, narrowing: int, batch: torch.Size, dtype: torch.dtype
) -> Line:
    like = torch.empty((), dtype=dtype, device="cpu")
    return Line(native, size, least_width(like, narrowing), batch, like)
