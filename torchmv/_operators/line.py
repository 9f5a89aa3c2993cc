"""A whole field by Chebyshev interpolation on a line, in two native calls round the kernel.

This is the twin of the `Fit` in _methods/chebyshev.py, for a cloud's field at its own particles
with no gradient. There the small operations between the passes would take longer than the passes
do on 10⁵ particles.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmv._operators.build import library
from torchmv._operators.dispatch import eligible, recorded


class Line:
    """A rule of interpolation for a batch of systems. It serves any number of fields.

    Args:
        roots: The nodes on [−1, 1].
        lagrange: Row a holds the coefficients of node a's Lagrange polynomial.
        floor: The least width of a box.
        batch: The shape of the batch.
    """

    def __init__(self, roots: Tensor, lagrange: Tensor, floor: float, batch: torch.Size) -> None:
        self._roots, self._rule, self._systems = roots, (len(roots), lagrange, floor), batch.numel()
        # The shapes of the corners, the masses, the targets and the sources, as arrays that are
        # never filled. `empty_like` is twice as fast as `empty`, which a small cloud notices.
        size = len(roots)
        shapes = (2, 1), (size,), (size, size, 1), (size, size, 1)
        self._blanks = [roots.new_empty((*batch, *shape)) for shape in shapes]

    def field(
        self, kernel: Callable[[Tensor, Tensor], Tensor], x: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor] | None:
        """The field at x (*batch, N, 1) and the bounds of x, or None if the twin cannot serve.

        x and the weights are `eligible`, and not `recorded`. The kernel maps two arrays
        (*batch, n, n, 1) to one (*batch, n, n, *out) of their dtype.
        """
        if not (native := library("line", x.dtype)):
            return None
        x, weights = x.contiguous(), _dense(weights, x)
        given = *self._rule, x, self._systems, x.shape[-2]
        corners, masses, targets, sources = map(torch.empty_like, self._blanks)
        native.call("to_nodes", *given, self._roots, weights, corners, masses, targets, sources)
        k = kernel(targets, sources)
        out = k.shape[x.ndim :]
        if not eligible(k) or recorded(k) or not (channels := math.prod(out)):
            return None
        field = torch.empty_like(x) if out == (1,) else x.new_empty((*x.shape[:-1], *out))
        # It declines NaN, which may come from the slope of a root at 0. The definition mends that.
        done = native.call("from_nodes", *given, corners, masses, k.contiguous(), channels, field)
        return (field, corners) if done else None


def _dense(weights: Tensor | None, x: Tensor) -> Tensor | None:
    return None if weights is None else weights.to(x.dtype).expand(x.shape[:-1]).contiguous()
