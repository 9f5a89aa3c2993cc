"""Chebyshev interpolation on a line: all but the kernel, in one native call on each side of it.

This is the twin of the `Fit` in _methods/chebyshev.py, for a cloud's field at its own particles,
its gradient and its estimated error. There the small operations between the passes take longer
than the passes do on 10⁵ particles.
"""

import ctypes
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
from torchmv._operators.dispatch import eligible, readable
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


class _Rule(ctypes.Structure):
    """The `Rule` of line.cpp, which holds what is the same in every call."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in ("size", "degrees", "systems")),
        ("floor", ctypes.c_double),
        *((name, ctypes.c_void_p) for name in ("roots", "lagrange")),
    )

    def __init__(self, roots: Tensor, lagrange: Tensor, floor: float, batch: torch.Size) -> None:
        super().__init__(
            *lagrange.shape, batch.numel(), floor, roots.data_ptr(), lagrange.data_ptr()
        )
        # The tables must live as long as their addresses do.
        self.address, self._tables, count = ctypes.addressof(self), (roots, lagrange), len(roots)
        # A summary's shapes, as arrays that are never filled. `empty_like` is twice as fast as
        # `empty`, which a small cloud notices.
        shapes = (2, 1), (count,), (count, count, 1), (count, count, 1)
        self.blanks = [roots.new_empty((*batch, *shape)) for shape in shapes]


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
        self._like, lagrange = like, tabulated(nodes.lagrange, size, size, like=like)
        self._own = _Rule(tabulated(nodes.roots, size, like=like), lagrange, floor, batch)

    def summary(self, x: Tensor, weights: Tensor | None, finer: bool = False) -> Summary:
        """The cloud at the nodes. With `finer`, those of the next size follow them."""
        rule = self._both if finer else self._own
        if weights is not None:
            weights = weights.to(x.dtype).expand(x.shape[:-1]).contiguous()
        found = Summary(*map(torch.empty_like, rule.blanks))
        self._native.call("to_nodes", rule.address, x, x.shape[-2], weights, *found)
        return found

    def interpolate(self, x: Tensor, k: Tensor, corners: Tensor, masses: Tensor) -> Tensor | None:
        """The field (*batch, N, *out) with no gradient, or None if the twin cannot serve."""
        out = k.shape[x.ndim :]
        if not readable(k) or 0 in out:
            return None
        field = torch.empty_like(x) if out == (1,) else x.new_empty(*x.shape[:-1], *out)
        given = self._own.address, x, x.shape[-2], corners, masses, k.contiguous(), math.prod(out)
        # It declines NaN, which may come from the slope of a root at 0. The definition mends that.
        return field if self._native.call("from_nodes", *given, field) else None

    def differentiable(
        self, x: Tensor, k: Tensor, corners: Tensor, masses: Tensor, define: Definition
    ) -> Tensor | None:
        """The same with a gradient, for equal weights. `define` gives the higher derivatives."""
        return _Field.apply(self, define, x, k, corners, masses) if readable(k) else None

    def estimate(self, finer: Summary, k: Tensor) -> float | None:
        """The estimated error of the worst system, or None if the twin cannot serve."""
        if not readable(k) or not k.numel():
            return None
        between, error = tabulated(_between, self._size, like=k), k.new_empty(())
        values = finer.masses, k.contiguous(), k.numel() // finer.targets.numel()
        done = self._native.call("estimate", self._own.address, between, *values, error)
        return float(error) if done else None

    def pull(
        self, x: Tensor, k: Tensor, corners: Tensor, masses: Tensor, grad: Tensor, to_x: bool
    ) -> tuple[Tensor | None, Tensor]:
        """The gradients of x, if it is wanted, and of k, from that of the field."""
        k, slopes = k.contiguous(), tabulated(_slopes, self._size, like=x)
        given = self._own.address, x, x.shape[-2], corners, masses, k, math.prod(k.shape[x.ndim :])
        found = torch.empty_like(x) if to_x else None, torch.empty_like(k)
        self._native.call("pull", *given, slopes, grad.contiguous(), *found)
        return found

    @cached_property
    def _both(self) -> _Rule:
        sizes, like = (self._size, self._size + 1), self._like
        roots = [tabulated(nodes.roots, size, like=like) for size in sizes]
        rows = [tabulated(nodes.lagrange, size, sizes[1], like=like) for size in sizes]
        return _Rule(torch.cat(roots), torch.cat(rows), self._floor, self._batch)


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
