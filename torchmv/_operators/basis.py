"""The two passes over particles: the sums of a basis, and a series in it.

The basis has `size` functions of a family on each axis, and holds all their products, with the
last axis counting fastest. Its argument is u = (x − centre) / scale. A frame holds the centre above
the scale: it is (2, d), or (*batch, 2, d), and gets no gradient.

Neither pass holds more than a tile of the matrix of all functions at all particles. Each is the
other's transpose, and a series' derivative is a series, so their gradients are the same passes.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchmv._device import by_axis, by_rows, constant, matmul, pieces, summed, tabulated, tile
from torchmv._internals import has_memory, transformed
from torchmv._operators.axis import along
from torchmv._operators.basis_fused import CHANNELS, UNROLLED, fused_series, fused_sums
from torchmv._operators.build import Library, library
from torchmv._operators.dispatch import eligible, opaque, recorded, reverse_only
from torchmv._operators.families import FAMILIES, Family

# On a line, up to this many channels use each term as the recurrence gives it.
_FEW_CHANNELS = 4


def sums(
    family: Family, size: int, x: Tensor, frame: Tensor, values: Tensor | None, factor: float = 1.0
) -> Tensor:
    """factor · Σ_j φ_k(u_j) v_j, as (*batch, size**d, V), for x (*batch, n, d).

    The values are (*batch, n, V), or None for v = 1.
    """
    if recorded(x, values) and reverse_only(x, values):
        return _Sums.apply(family.name, size, x, frame, values, factor)
    if _is_fused(size, x, frame, values):
        return fused_sums(family, size, x, frame, values) * factor
    run = _opaque_sums if _is_opaque(x, frame, values) else define_sums
    return run(family.name, size, x, frame, values, factor)


def series(
    family: Family, size: int, x: Tensor, frame: Tensor, c: Tensor, factor: float = 1.0
) -> Tensor:
    """factor · Σ_k c_k φ_k(u_i), as (*batch, n, C), for x (*batch, n, d), c (*batch, K, C)."""
    if recorded(x, c) and reverse_only(x, c):
        return _Series.apply(family.name, size, x, frame, c, factor)
    if _is_fused(size, x, frame, c) and c.shape[-1] <= CHANNELS:
        return fused_series(family, size, x, frame, c * factor)
    run = _opaque_series if _is_opaque(x, frame, c) else define_series
    return run(family.name, size, x, frame, c, factor)


def standard(x: Tensor, frame: Tensor) -> Tensor:
    """The coordinates u of points (*batch, n, d), as (*batch, d, n)."""
    return (by_axis(x) - frame[..., 0, :, None]) / frame[..., 1, :, None]


def outer(factors: Sequence[Tensor]) -> Tensor:
    """All products of one row from each of the factors (..., K_i, n), as (..., Π K_i, n)."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product.unsqueeze(-2) * factor.unsqueeze(-3)).flatten(-3, -2)
    return product


# The definitions.


def define_sums(
    name: str, size: int, x: Tensor, frame: Tensor, values: Tensor | None, factor: float
) -> Tensor:
    family, channels = FAMILIES[name], 1 if values is None else values.shape[-1]

    def part(rows: slice) -> Tensor:
        u = standard(x[..., rows, :], frame)
        v = None if values is None else by_axis(values[..., rows, :])
        if _rolls(x, channels):
            terms = [(t if v is None else t * v).sum(-1) for t in family.terms(u, size)]
            return torch.stack(terms, -2) * constant(family.scales(size), u)[:, None]
        first, *rest = family.matrix(u, size).unbind(-3)
        total = matmul(first, outer(rest if v is None else [*rest, v]).mT)
        return total.reshape(*x.shape[:-2], size ** x.shape[-1], channels)

    return summed(map(part, pieces(x.shape[-2], _tile_rows(x, size, channels)))) * factor


def define_series(
    name: str, size: int, x: Tensor, frame: Tensor, c: Tensor, factor: float
) -> Tensor:
    family, channels, c = FAMILIES[name], c.shape[-1], c * factor

    def part(rows: slice) -> Tensor:
        u = standard(x[..., rows, :], frame)
        if _rolls(x, channels):
            scaled = (c * constant(family.scales(size), u)[:, None])[..., None].unbind(-3)
            total = u.new_zeros(())
            for term, coefficient in zip(family.terms(u, size), scaled, strict=True):
                total = torch.addcmul(total, term, coefficient)
            return total.mT
        first, *rest = family.matrix(u, size).unbind(-3)
        total = matmul(c.unflatten(-2, (size, -1)).flatten(-2).mT, first)
        for functions in rest:
            total = (total.unflatten(-2, (size, -1)) * functions.unsqueeze(-2)).sum(-3)
        return total.mT

    return by_rows(part, x.shape[-2], _tile_rows(x, size, channels), -2)


def _rolls(x: Tensor, channels: int) -> bool:
    return x.shape[-1] == 1 and channels <= _FEW_CHANNELS


def _tile_rows(x: Tensor, size: int, channels: int) -> int:
    dim = x.shape[-1]
    width = 4 * channels if _rolls(x, channels) else max(size * dim, size ** (dim - 1) * channels)
    return max(64, 8 * tile(x) // max(1, x.shape[:-2].numel() * width))


# The twins. A compiled graph on another device also calls them where it could not fuse the
# definition, and they then run it tile by tile.


def _is_fused(size: int, x: Tensor, frame: Tensor, other: Tensor | None) -> bool:
    if not torch.compiler.is_compiling() or torch.compiler.is_exporting():
        return False
    return size <= UNROLLED and x.shape[-1] <= 3 and x.numel() > 0 and not eligible(x, frame, other)


def _is_opaque(x: Tensor, frame: Tensor, other: Tensor | None) -> bool:
    if eligible(x, frame, other):
        return True
    compiling = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    return compiling and reverse_only(x, other)


def _twin(name: str, x: Tensor, frame: Tensor, other: Tensor | None, rows: int) -> Library | None:
    """The library, if it covers these arguments. `other` must have `rows` rows in each system."""
    *batch, _, dim = x.shape
    if not x.is_cpu or dim > 3 or not x.numel() or frame.dtype != x.dtype:
        return None
    if frame.shape not in ((2, dim), (*batch, 2, dim)):
        return None
    if other is not None and (
        other.dtype != x.dtype or other.shape[:-1] != (*batch, rows) or not other.numel()
    ):
        return None
    return library("basis", x.dtype, f"FAMILY={name}", f"DIM={dim}")


def _empty_sums(
    name: str, size: int, x: Tensor, frame: Tensor, values: Tensor | None, factor: float
) -> Tensor:
    *batch, _, dim = x.shape
    return x.new_empty(*batch, size**dim, 1 if values is None else values.shape[-1])


def _empty_series(
    name: str, size: int, x: Tensor, frame: Tensor, c: Tensor, factor: float
) -> Tensor:
    return x.new_empty(*x.shape[:-1], c.shape[-1])


@opaque(_empty_sums)
def _opaque_sums(
    name: str, size: int, x: Tensor, frame: Tensor, values: Tensor | None, factor: float
) -> Tensor:
    if (native := _twin(name, x, frame, values, x.shape[-2])) is None:
        return define_sums(name, size, x, frame, values, factor).contiguous()
    result = _empty_sums(name, size, x, frame, values, factor)
    return _run(native, "sums", size, x, frame, values, factor, result)


@opaque(_empty_series)
def _opaque_series(
    name: str, size: int, x: Tensor, frame: Tensor, c: Tensor, factor: float
) -> Tensor:
    if (native := _twin(name, x, frame, c, size ** x.shape[-1])) is None:
        return define_series(name, size, x, frame, c, factor).contiguous()
    result = _empty_series(name, size, x, frame, c, factor)
    return _run(native, "series", size, x, frame, c, factor, result)


def _run(
    native: Library,
    function: str,
    size: int,
    x: Tensor,
    frame: Tensor,
    other: Tensor | None,
    factor: float,
    result: Tensor,
) -> Tensor:
    *batch, count, dim = x.shape
    frames = frame.contiguous(), 0 if frame.ndim == 2 else 2 * dim
    other = None if other is None else other.contiguous()
    lengths = math.prod(batch), count, result.shape[-1]
    native.call(function, size, x.contiguous(), *frames, other, *lengths, float(factor), result)
    return result


# The gradients.


class _Context(FunctionCtx):
    basis: tuple[Family, int]
    factor: float
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: _Context,
        name: str,
        size: int,
        x: Tensor,
        frame: Tensor,
        v: Tensor | None,
        factor: float,
    ) -> Tensor:
        ctx.basis, ctx.factor = (FAMILIES[name], size), factor
        ctx.save_for_backward(x, frame, v)  # type: ignore[arg-type]
        return sums(*ctx.basis, x, frame, v, factor)

    @staticmethod
    def backward(ctx: _Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, frame, v), needs = ctx.saved_tensors, ctx.needs_input_grad
        if _is_lazy(grad):
            return _by_definition(ctx, define_sums, grad)
        to_x = _slopes(*ctx.basis, x, frame, grad, v, ctx.factor) if needs[2] else None
        to_v = series(*ctx.basis, x, frame, grad, ctx.factor) if needs[4] else None
        return None, None, to_x, None, to_v, None


class _Series(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: _Context, name: str, size: int, x: Tensor, frame: Tensor, c: Tensor, factor: float
    ) -> Tensor:
        ctx.basis, ctx.factor = (FAMILIES[name], size), factor
        ctx.save_for_backward(x, frame, c)
        # Not a view, which the caller could not change in place.
        return series(*ctx.basis, x, frame, c, factor).detach()

    @staticmethod
    def backward(ctx: _Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, frame, c), needs = ctx.saved_tensors, ctx.needs_input_grad
        if _is_lazy(grad):
            return _by_definition(ctx, define_series, grad)
        to_x = _slopes(*ctx.basis, x, frame, c, grad, ctx.factor) if needs[2] else None
        to_c = sums(*ctx.basis, x, frame, grad, ctx.factor) if needs[4] else None
        return None, None, to_x, None, to_c, None


def _is_lazy(grad: Tensor) -> bool:
    """Whether the gradient lacks numbers of its own, as under `is_grads_batched`."""
    return not (torch.compiler.is_compiling() or transformed() or has_memory(grad))


def _by_definition(
    ctx: _Context, define: Callable[..., Tensor], grad: Tensor
) -> tuple[Tensor | None, ...]:
    """The gradients by torch's own rules, since `is_grads_batched` allows few other operations."""
    (x, frame, other), (family, size) = ctx.saved_tensors, ctx.basis

    def run(x: Tensor, other: Tensor | None = None) -> Tensor:
        return define(family.name, size, x, frame, other, ctx.factor)

    to_x, *rest = torch.func.vjp(run, *([x] if other is None else [x, other]))[1](grad)
    return None, None, to_x, None, rest[0] if rest else None, None


def _slopes(
    family: Family, size: int, x: Tensor, frame: Tensor, c: Tensor, v: Tensor | None, factor: float
) -> Tensor:
    """The gradient in each x_i of factor · Σ_k c_k φ_k(u_i) · v_i."""
    dim, (keep, derive) = x.shape[-1], tabulated(_derivatives, family.name, size, like=x).unbind()
    parts = [c] * dim
    for axis in range(dim):
        parts = [along(axis, derive if i == axis else keep, part) for i, part in enumerate(parts)]
    c = (torch.stack(parts, -2) / frame[..., 1:, :, None]).flatten(-2)
    slopes = series(family, size + 1, x, frame, c, factor)
    if v is None:
        return slopes
    if v.shape[-1] <= 1:
        return slopes * v if v.shape[-1] else torch.zeros_like(x)
    # A sum over a short last axis is slow, so the channels are added one by one.
    terms = zip(slopes.reshape(*x.shape, v.shape[-1]).unbind(-1), v.split(1, -1), strict=True)
    return summed(slope * factors for slope, factors in terms)


def _derivatives(name: str, size: int) -> Tensor:
    """Two maps from `size` coefficients to one more: to the same series, and to its derivative."""
    k = torch.arange(size + 1, dtype=torch.float64, device="cpu")
    return torch.stack([k[:, None] == k, FAMILIES[name].derivative(k[:, None], k)])[..., :size]
