"""Chebyshev interpolation on a line: all but the kernel, in one native call on each side of it.

This is the twin of the `Fit` in _methods/chebyshev.py, for a cloud's field at its own particles,
its gradient and its estimated error. There the small operations between the passes take longer
than the passes do on 10⁵ particles.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchmv._device import full_precision, tabulated
from torchmv._internals import untransformed
from torchmv._operators import nodes
from torchmv._operators.build import Library
from torchmv._operators.dispatch import eligible, recorded
from torchmv._operators.families import CHEBYSHEV

# The field in torch, from the particles, their bounds and the kernel's values between the nodes.
Definition = Callable[[Tensor, Tensor, Tensor], Tensor]


class Summary(NamedTuple):
    """A cloud as n nodes see it. The kernel is wanted at the pairs of `targets` and `sources`."""

    # (*batch, 2, 1) and (*batch, n).
    corners: Tensor
    masses: Tensor
    # Each (*batch, n, n, 1).
    targets: Tensor
    sources: Tensor


class _Nodes:
    """Nodes on [−1, 1], with the coefficients of their Lagrange polynomials in rows."""

    def __init__(self, roots: Tensor, lagrange: Tensor, batch: torch.Size) -> None:
        self.roots, self.lagrange, (count, self.degrees) = roots, lagrange, lagrange.shape
        # A summary's shapes, as arrays that are never filled. `empty_like` is twice as fast as
        # `empty`, which a small cloud notices.
        shapes = (2, 1), (count,), (count, count, 1), (count, count, 1)
        self.count, self.blanks = count, [roots.new_empty((*batch, *shape)) for shape in shapes]


class Line:
    """A rule of interpolation for a batch of systems. It serves any number of fields.

    Every x below is (*batch, N, 1) and contiguous, and it and its weights are `eligible`. The
    kernel's values k are (*batch, n, n, *out), in x's dtype.

    Args:
        native: The library of line.cpp.
        size: The number of nodes.
        floor: The least width of a box.
        batch: The shape of the batch.
        like: A tensor on the CPU, of x's dtype.
    """

    def __init__(
        self, native: Library, size: int, floor: float, batch: torch.Size, like: Tensor
    ) -> None:
        self._native, self._size, self._floor, self._batch = native, size, floor, batch
        self._like, self._systems = like, batch.numel()
        lagrange = tabulated(nodes.lagrange, size, size, like=like)
        self._own = _Nodes(tabulated(nodes.roots, size, like=like), lagrange, batch)

    def summary(self, x: Tensor, weights: Tensor | None, finer: bool = False) -> Summary:
        """The cloud at the nodes. With `finer`, those of the next size follow them."""
        rule = self._both if finer else self._own
        if weights is not None:
            weights = weights.to(x.dtype).expand(x.shape[:-1]).contiguous()
        found = Summary(*map(torch.empty_like, rule.blanks))
        tables = rule.count, rule.roots, rule.degrees, rule.lagrange
        self._native.call("to_nodes", *self._cloud(x), weights, *tables, *found)
        return found

    def field(self, x: Tensor, summary: Summary, k: Tensor, define: Definition) -> Tensor | None:
        """The field (*batch, N, *out), or None if the twin cannot serve.

        It has a gradient only for equal weights. `define` gives the higher derivatives.
        """
        if not eligible(k) or not k.numel():
            return None
        if recorded(x, k):
            return _Field.apply(self, define, x, k, summary.corners, summary.masses)
        return self.interpolate(x, k, summary.corners, summary.masses)

    def estimate(self, finer: Summary, k: Tensor) -> float | None:
        """The estimated error of the worst system, or None if the twin cannot serve."""
        if not eligible(k) or not k.numel():
            return None
        between, error = tabulated(_between, self._size, like=k), k.new_empty(())
        values = finer.masses, k.contiguous(), k.numel() // finer.targets.numel()
        done = self._native.call("estimate", self._size, between, self._systems, *values, error)
        return float(error) if done else None

    def interpolate(self, x: Tensor, k: Tensor, corners: Tensor, masses: Tensor) -> Tensor | None:
        """`field` with no gradient."""
        out = k.shape[x.ndim :]
        field = torch.empty_like(x) if out == (1,) else x.new_empty((*x.shape[:-1], *out))
        values = corners, masses, k.contiguous(), math.prod(out), self._size, self._own.lagrange
        # It declines NaN, which may come from the slope of a root at 0. The definition mends that.
        return field if self._native.call("from_nodes", *self._cloud(x), *values, field) else None

    def pull(
        self, x: Tensor, k: Tensor, corners: Tensor, masses: Tensor, grad: Tensor, to_x: bool
    ) -> tuple[Tensor | None, Tensor]:
        """The gradients of x, if it is wanted, and of k, from that of the field."""
        k, slopes = k.contiguous(), tabulated(_slopes, self._size, like=x)
        values = corners, masses, k, math.prod(k.shape[x.ndim :]), self._size, self._own.lagrange
        found = torch.empty_like(x) if to_x else None, torch.empty_like(k)
        self._native.call("pull", *self._cloud(x), *values, slopes, grad.contiguous(), *found)
        return found

    @cached_property
    def _both(self) -> _Nodes:
        sizes, like = (self._size, self._size + 1), self._like
        roots = [tabulated(nodes.roots, size, like=like) for size in sizes]
        rows = [tabulated(nodes.lagrange, size, sizes[1], like=like) for size in sizes]
        return _Nodes(torch.cat(roots), torch.cat(rows), self._batch)

    def _cloud(self, x: Tensor) -> tuple[Tensor, int, int, float]:
        return x, self._systems, x.shape[-2], self._floor


def _between(size: int) -> Tensor:
    """The map from values at the nodes to their interpolant at the nodes of the next size."""
    return nodes.lagrange_at(size, nodes.roots(size + 1)[:, 0])


def _slopes(size: int) -> Tensor:
    """Row a holds the coefficients of the derivative of node a's Lagrange polynomial."""
    k = torch.arange(size, dtype=torch.float64, device="cpu")
    return nodes.lagrange(size, size) @ CHEBYSHEV.derivative(k, k[:, None])


class _Context(FunctionCtx):
    line: Line
    define: Definition
    saved_tensors: tuple[Tensor, Tensor, Tensor, Tensor]
    needs_input_grad: tuple[bool, ...]


class _Field(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, line: Line, define: Definition, *arrays: Tensor) -> Tensor | None:
        ctx.line, ctx.define = line, define
        ctx.save_for_backward(*arrays)
        return line.interpolate(*arrays)

    @staticmethod
    def backward(ctx: _Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, k, corners, masses), again = ctx.saved_tensors, torch.is_grad_enabled()
        if eligible(grad) and not again:
            found = ctx.line.pull(x.contiguous(), k, corners, masses, grad, ctx.needs_input_grad[2])
            return None, None, *found, None, None
        with torch.enable_grad(), untransformed(), full_precision(x):
            # Views, so that a kernel which itself depends on x is not followed a second time.
            inputs = x.view_as(x), k.view_as(k)
            field = ctx.define(inputs[0], corners, inputs[1])
        wanted = [a for a in inputs if a.requires_grad]
        with full_precision(x):
            grads = iter(torch.autograd.grad(field, wanted, grad, create_graph=again))
        return None, None, *(next(grads) if a.requires_grad else None for a in inputs), None, None
