"""A whole field by Chebyshev interpolation on a line, in two native calls round the kernel.

This is the twin of the `Fit` in _methods/chebyshev.py, for a cloud's field at its own particles
with no gradient. There the small operations between the passes would take longer than the passes
do on 10⁵ particles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchmv._operators.build import library
from torchmv._operators.dispatch import eligible, recorded


class Nodes(NamedTuple):
    """A rule of interpolation.

    Attributes:
        roots: The nodes on [−1, 1].
        lagrange: Row a holds the coefficients of node a's Lagrange polynomial.
        floor: The least width of a box.
    """

    roots: Tensor
    lagrange: Tensor
    floor: float


def line_field(
    kernel: Callable[[Tensor, Tensor], Tensor], nodes: Nodes, x: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor] | None:
    """The field at x (*batch, N, 1) and the bounds of x, or None if the twin cannot serve.

    The kernel maps two arrays (*batch, n, n, 1) to one (*batch, n, n, *out) of their dtype.
    """
    if not eligible(x, weights) or recorded(x, weights) or not (native := library("line", x.dtype)):
        return None
    (*batch, count, _), (roots, lagrange, floor), size = x.shape, nodes, nodes.roots.numel()
    cloud, weights = (x.contiguous(), math.prod(batch), count), _dense(weights, x)
    summary = x.new_empty((*batch, 2, 1)), x.new_empty((*batch, size))
    pairs = x.new_empty((*batch, size, size, 1)), x.new_empty((*batch, size, size, 1))
    native.call("to_nodes", size, roots, lagrange, floor, *cloud, weights, *summary, *pairs)
    k = kernel(*pairs)
    # NaN may come from the slope of a root at 0, which the definition mends.
    if not eligible(k) or recorded(k) or not k.numel() or math.isnan(k.sum()):
        return None
    out = k.shape[len(batch) + 2 :]
    field, k = x.new_empty((*batch, count, *out)), k.contiguous()
    native.call("from_nodes", size, lagrange, floor, *cloud, *summary, k, math.prod(out), field)
    return field, summary[0]


def _dense(weights: Tensor | None, x: Tensor) -> Tensor | None:
    return None if weights is None else weights.to(x.dtype).expand(x.shape[:-1]).contiguous()
