"""Kernels evaluated on pairs of points, and their weighted sums."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmv._device import by_axis, by_rows, pieces, tile
from torchmv._internals import transformed

Kernel = Callable[[Tensor, Tensor], Tensor]
Shape = tuple[int, ...]

# Beyond this many pairs, the backward pass evaluates the kernel again instead of storing it.
_STORED = 1 << 20


def checked(name: str, result: Any, start: Shape, like: Tensor, meaning: str) -> Tensor:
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
    return result.to(like.dtype)


def evaluate(kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    """k on all pairs of x (*batch, n, d) and y (*batch, m, d), of shape (*batch, n, m, *out)."""
    shape = (*x.shape[:-1], *y.shape[-2:])
    # With the coordinates outermost in memory, a kernel's sum over them is a fast one.
    x, y = by_axis(x).mT, by_axis(y).mT
    return on_views(kernel, x.unsqueeze(-2).expand(shape), y.unsqueeze(-3).expand(shape))


def on_views(kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    """k on two views (*batch, n, m, d)."""
    try:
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
    k = flat(k, axes).movedim(-1, -3)
    if torch.compiler.is_compiling() and masses.shape[-1] == 1:
        table = (k * masses.mT.unsqueeze(-3)).sum(-1, keepdim=True)  # fuses with the kernel
    else:
        table = k @ masses.unsqueeze(-3)
    table = table.transpose(-3, -2)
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
    systems, n, m = x.shape[:-2].numel(), x.shape[-2], y.shape[-2]
    room = max(1024, 2 * tile(x) // systems)
    # A longer product of matrices would lose digits in float32.
    width = min(m, max(room // min(n, 32), 32), 2048)

    def block(x: Tensor) -> Tensor:
        result = None
        for columns in pieces(m, width):
            k = evaluate(kernel, x, y[..., columns, :])
            part = contract(k, masses[..., columns, :], values)
            result = part if result is None else result + part
        assert result is not None
        return result

    # The first tile shows whether gradients are recorded, with no extra call of the kernel.
    large = systems * n * m > _STORED and not torch.compiler.is_compiling() and not transformed()
    recorded = False

    def part(rows: slice) -> Tensor:
        nonlocal recorded
        if recorded:
            return checkpoint(block, x[..., rows, :], use_reentrant=False)
        result = block(x[..., rows, :])
        recorded = large and result.requires_grad
        return result

    return by_rows(part, n, max(1, room // width), x.ndim - 2)
