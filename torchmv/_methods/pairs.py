"""Kernels evaluated on pairs of points, and their weighted sums."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmv._device import by_axis, by_rows, matmul, peak, summed, tile, traced
from torchmv._errors import warn
from torchmv._internals import has_memory, transformed
from torchmv._methods.kernel_modes import Footprint, Rewrites
from torchmv._operators.dispatch import recorded

Kernel = Callable[[Tensor, Tensor], Tensor]
Shape = tuple[int, ...]

# The most bytes that a kernel may allocate for one tile.
TILE_BYTES = 1 << 29
# Beyond this many pairs or those bytes, the backward pass evaluates the kernel again.
_STORED = 1 << 20
# A sum over fewer coordinates of pairs than this is one tile, whatever the kernel.
SMALL = 1 << 18
# The pairs of each system on which a kernel's memory is measured.
_FEW = 23
# From this many coordinates on, those of one point fill a CPU's vector.
_WIDE = 16


def checked(name: str, result: object, start: Shape, like: Tensor, meaning: str) -> Tensor:
    """What a user's function returned, which must have a shape that begins with `start`."""
    if not isinstance(result, Tensor) or result.is_complex():
        got = result.dtype if isinstance(result, Tensor) else repr(result)
        advice = " Use torch.view_as_real." if isinstance(result, Tensor) else ""
        raise TypeError(f"{name} must return a real tensor, {meaning}; got {got}.{advice}")
    if result.shape[: len(start)] != start:
        raise ValueError(
            f"{name} must return a shape that starts with {tuple(start)}, {meaning}; got "
            f"{tuple(result.shape)} for points {tuple(like.shape)}. Work on the last axis only, "
            "as in (x - y).square().sum(-1)."
        )
    return result if result.dtype == like.dtype else result.to(like.dtype)


def evaluate(kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    """k on all pairs of x (*batch, n, d) and y (*batch, m, d), of shape (*batch, n, m, *out)."""
    shape = (*x.shape[:-1], *y.shape[-2:])
    x, y = laid_out(x), laid_out(y)
    return on_views(kernel, x.unsqueeze(-2).expand(shape), y.unsqueeze(-3).expand(shape))


def laid_out(x: Tensor) -> Tensor:
    """The points, with few coordinates outermost in memory, so that a kernel's loops are long."""
    if x.shape[-1] < _WIDE:
        return x if x.shape[-1] == 1 or x.stride(-2) == 1 else by_axis(x).mT
    return x if x.stride(-1) == 1 else x.contiguous()


def on_views(kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    """k on two views (*batch, n, m, d)."""
    # With no gradient, a small tile or wide points gain less from the rewrites than they cost.
    always = 1 < x.shape[-1] < _WIDE and x.numel() > 1024
    rewritten = always or torch.is_grad_enabled()
    if torch.compiler.is_compiling():
        rewritten = x.requires_grad or y.requires_grad
    # A kernel must round alike with and without gradients.
    return as_written(kernel, x, y, Rewrites(twins=always) if rewritten else None)


def as_written(kernel: Kernel, x: Tensor, y: Tensor, mode: Rewrites | None = None) -> Tensor:
    """`on_views` with none of the kernel's operations rewritten, unless a mode is given."""
    try:
        with nullcontext() if mode is None else mode:
            result = kernel(x, y)
    except RuntimeError as error:
        error.add_note(
            f"The kernel got points (*batch, n, m, d) = {tuple(x.shape)}. A parameter with one "
            "value a system has shape (*batch, 1, 1, 1) there."
        )
        raise
    return checked("The kernel", result, x.shape[:-1], x, "one value a pair")


def flat(array: Tensor, axes: int) -> Tensor:
    """The same array with all that follows its first `axes` axes as one."""
    return array.reshape(*array.shape[:axes], math.prod(array.shape[axes:]))


def product_shape(out: Shape, values: Shape) -> Shape:
    """The shape of a kernel's value times a particle's."""
    if not values:
        return tuple(out)
    if any(a != b and 1 not in (a, b) for a, b in zip(out[::-1], values[::-1], strict=False)):
        raise ValueError(
            f"The kernel gives a value of shape {tuple(out)}, and values holds one of shape "
            f"{tuple(values)} a particle. They must broadcast; for an outer product, add axes."
        )
    return tuple(torch.broadcast_shapes(out, values))


def widen(array: Tensor, axes: int, rank: int) -> Tensor:
    """Insert axes of length 1 after the first `axes`, until `rank` follow them."""
    ones = [1] * (axes + rank - array.ndim)
    return array.reshape(*array.shape[:axes], *ones, *array.shape[axes:])


def contract(k: Tensor, masses: Tensor, values: Shape) -> Tensor:
    """Σ_j k_ij m_j for k (*batch, n, m, *out) and masses (*batch, m, V) of shape `values`."""
    axes = masses.ndim
    out, rows = k.shape[axes:], k.shape[: axes - 1]
    shape = product_shape(out, values)
    single, compiling = masses.shape[-1] == 1, torch.compiler.is_compiling()
    if single and _is_uniform(masses):
        return (flat(k, axes).sum(-2) * masses[..., :1, :]).reshape(*rows, *shape)
    # A product of matrices would not fuse with the kernel, or would form unwanted entries.
    if (single and (compiling or not k.is_cpu)) or math.prod(shape) < out.numel() * masses.shape[
        -1
    ]:
        masses = masses.reshape(*masses.shape[:-2], 1, masses.shape[-2], *values)
        return (widen(k, axes, len(shape)) * widen(masses, axes, len(shape))).sum(axes - 1)
    if out.numel() == 1:
        return matmul(k.reshape(k.shape[:axes]), masses).reshape(*rows, *shape)
    k = flat(k, axes)
    if k.shape[-1] > 1 and k.stride(-1) == 1:
        table = matmul(masses.mT.unsqueeze(-3), k).mT
    else:
        table = matmul(k.movedim(-1, -3), masses.unsqueeze(-3)).transpose(-3, -2)
    if 1 in table.shape[-2:]:
        return table.reshape(*rows, *shape)
    i, j = (torch.arange(math.prod(s), device=k.device).view(s) for s in (out, values))
    return table[..., i, j]


def mean_square(k: Tensor, unit: Tensor, weights: Tensor) -> Tensor:
    """Σ_j w_j (k_ij / unit)², averaged over components: (*batch, n) for w (*batch, m, 1)."""
    squares = (flat(k, weights.ndim) / unit[..., None]).square()
    return contract(squares, weights, ()).mean(-1)


def pair_sums(kernel: Kernel, x: Tensor, y: Tensor, masses: Tensor, values: Shape) -> Tensor:
    """Σ_j k(x_i, y_j) m_j, of shape (*batch, n, *out), a tile of pairs at a time."""
    x, y, n, m = watched(kernel, x), laid_out(y), x.shape[-2], y.shape[-2]
    room, stored, followed = tile_of(kernel, x, y, n * m, recorded(masses))
    large = x.shape[:-1].numel() * m > _STORED or stored * n * m > TILE_BYTES
    recompute = large and stored > 0 and not transformed()
    # A longer product of matrices would lose digits in float32. On a CPU, the sources of a tile
    # should also stay in the nearest cache.
    longest = min(2048, max(256, (1 << 14) // x.shape[-1])) if x.is_cpu else 8192
    if (
        (n * m <= room and m <= longest and not recompute)
        or n == 0
        or torch.compiler.is_compiling()
    ):
        return contract(evaluate(kernel, x, y), masses, values)
    width = _even(m, min(longest, max(room // min(n, 8), min(room, 64))))
    height = _even(n, room // width)
    # The gradient of a split is one array, where that of each slice would be a whole one.
    strips = laid_out(x).unsqueeze(-2).split(height, -3)
    columns = list(zip(y.unsqueeze(-3).split(width, -2), masses.split(width, -2), strict=True))
    on_pairs = on_views if followed or x.shape[-1] < _WIDE else as_written
    equal = not values and _is_uniform(masses)

    def block(x: Tensor, y: Tensor, masses: Tensor) -> Tensor:
        k = on_pairs(kernel, *torch.broadcast_tensors(x, y))
        return k.sum(x.ndim - 2) if equal else contract(k, masses, values)

    def part(rows: slice) -> Tensor:
        strip = strips[(rows.start or 0) // height]
        if recompute:
            return summed(checkpoint(block, strip, *c, use_reentrant=False) for c in columns)
        return summed(block(strip, *c) for c in columns)

    sums = by_rows(part, n, height, x.ndim - 2)
    return sums * widen(masses[..., :1, 0], x.ndim - 1, sums.ndim - x.ndim + 1) if equal else sums


class Tile(NamedTuple):
    """What follows from a kernel's allocations for a few pairs of each system."""

    # How many pairs of a system fit a tile.
    pairs: int
    # The bytes that autograd may store for each.
    stored: int
    # Whether autograd or a transform may follow any of the kernel's operations.
    followed: bool


def tile_of(kernel: Kernel, x: Tensor, y: Tensor, pairs: int, kept: bool = False) -> Tile:
    """The tile for a system's `pairs`.

    `kept` says that autograd keeps the kernel's values even if they need no gradient.
    """
    if torch.compiler.is_compiling() or x.shape[:-2].numel() * x.shape[-1] * pairs <= SMALL:
        return Tile(max(1, pairs), 0, True)
    points = x[..., :1, :]
    footprint = Footprint(_FEW)

    def weighed(x: Tensor, y: Tensor) -> Tensor:
        with footprint:
            return kernel(x.expand_as(y), y)

    k = evaluate(weighed, points, y[..., :1, :].expand(*y.shape[:-2], _FEW, -1))
    room = min(16 * tile(x) * x.element_size() // footprint.largest, TILE_BYTES // footprint.total)
    return Tile(max(1, room), footprint.total * (kept or k.requires_grad), footprint.traced)


def watched(kernel: Kernel, x: Tensor) -> Tensor:
    """The same points, with a warning if the kernel's slope at x = y makes their gradient NaN.

    The test would make a GPU wait, so only a CPU takes it.
    """
    if not recorded(x) or not x.is_cpu or torch.compiler.is_compiling() or transformed():
        return x
    point = x[..., :1, :].detach()

    def inspect(grad: Tensor | None) -> None:
        if grad is None or not has_memory(grad) or not math.isnan(peak(grad.detach().sum())):
            return
        with torch.enable_grad():
            k = evaluate(kernel, moved := point.clone().requires_grad_(), point)
            (slope,) = torch.autograd.grad(k.sum() + 0 * moved.sum(), moved)
        if k.isfinite().all() and not slope.isfinite().all():
            warn(
                "The gradient is NaN, because the kernel's slope at x − y = 0 is not finite, and "
                "each particle meets itself there. torch.where does not hide a branch from "
                "autograd: divide by r.clamp(min=1e-12), soften r as sqrt(r² + ε²), or use "
                "mv.Radial."
            )

    x = x.view_as(x)
    x.register_hook(inspect)
    return x


def _is_uniform(masses: Tensor) -> bool:
    """Whether each system has one mass for all its particles, which needs no gradient."""
    return not traced(masses) and masses.stride(-2) == 0


def _even(count: int, most: int) -> int:
    """The size of the fewest equal pieces of at most `most`."""
    return math.ceil(count / math.ceil(count / most))
