"""The two O(NK) passes over particles: sums of the basis functions, and a series in them.

Neither holds more than a tile of the N × K matrix. Each is the other's transpose, and a series'
derivative is a series, so their gradients are the same passes and store only their inputs.
Points u are on the standard line, (*batch, n, d), with `size` functions an axis.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchmv._compile import compiled
from torchmv._device import by_axis, by_rows, constant, pieces, tile, traced
from torchmv._fusion import block_width, packed, stored
from torchmv._internals import transformed
from torchmv._law import Law, shard_of

# A subclass of Basis.
Family = Any
# The centre and the half-width of each system's box, each (*batch, 1, d).
Frame = tuple[Tensor, Tensor]
# The most functions that a graph unrolls. Compiling takes too long beyond.
UNROLLED = 32
# Up to this many points, the cost of a pass is that of calling its operations.
_FEW = 8192


def standard(x: Tensor, frame: Frame | None) -> Tensor:
    """Points in a frame, on the standard line."""
    return x if frame is None else (by_axis(x) - frame[0].mT).div_(frame[1].mT).mT


def summary(
    family: Family,
    size: int,
    law: Law,
    values: Tensor | None,
    frame: Frame | None = None,
    fused: bool = False,
) -> Tensor:
    """E[φ_k(U) v], of shape (*batch, size**d, V), for values (*batch, N, V), or v = 1.

    `fused` allows a compiled pass, without gradients. One graph serves all sizes to UNROLLED.
    """
    y, shard = law.particles, shard_of(law)
    if law.weights is not None:
        values = law.weights[..., None] if values is None else law.weights[..., None] * values
    if fused and _fuses(y, size, 1 if values is None else values.shape[-1]):
        gamma = _fused(_sums, family, y, frame, values)[..., :size, :]
    else:
        gamma = sums(family, size, standard(y, frame), values)
    return shard.sum(gamma) / shard.total if law.weights is None else shard.sum(gamma)


def sums(family: Family, size: int, u: Tensor, values: Tensor | None) -> Tensor:
    """Σ_j φ_k(u_j) v_j, of shape (*batch, size**d, V)."""
    return (_Sums.apply if _differentiated(u, values) else _sums)(family, size, u, values)


def series(
    family: Family,
    size: int,
    x: Tensor,
    coefficients: Tensor,
    frame: Frame | None = None,
    fused: bool = False,
) -> Tensor:
    """Σ_k c_k φ_k(u_i), of shape (*batch, n, C), for c (*batch, size**d, C)."""
    if fused and _fuses(x, size, coefficients.shape[-1]):
        padded = torch.nn.functional.pad(coefficients, (0, 0, 0, UNROLLED - size))
        return _fused(_series, family, x, frame, padded)
    u = standard(x, frame)
    run = _Series.apply if _differentiated(u, coefficients) else _series
    return run(family, size, u, coefficients)


def matrix(family: Family, size: int, u: Tensor) -> Tensor:
    """The functions of each axis at all points, (*batch, d, size, n)."""
    return _unscaled(family, size, u) * constant(family._scales(size), u)[:, None]


def outer(factors: Sequence[Tensor]) -> Tensor:
    """All products of one row from each of the factors (..., K_i, n), as (..., Π K_i, n)."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product.unsqueeze(-2) * factor.unsqueeze(-3)).flatten(-3, -2)
    return product


def along(axis: int, operator: Tensor, array: Tensor) -> Tensor:
    """Apply (*batch, K, K) on one axis of an array (*batch, K**d, C)."""
    size = operator.shape[-1]
    lines = array.reshape(*array.shape[:-2], size**axis, size, -1)
    return (operator.unsqueeze(-3) @ lines).reshape(array.shape)


def _unscaled(family: Family, size: int, u: Tensor) -> Tensor:
    return torch.stack(list(family._terms(by_axis(u), size, None))).movedim(0, -2)


def _scales(family: Family, size: int, u: Tensor) -> Tensor:
    """The factor (size**d, 1) that each product of unscaled terms lacks."""
    return outer([constant(family._scales(size), u).unsqueeze(-1)] * u.shape[-1])


def _fuses(u: Tensor, size: int, channels: int) -> bool:
    return u.shape[-1] == 1 and size <= UNROLLED and channels <= 4 and u.numel() > _FEW


def _fused(run: Any, family: Family, x: Tensor, frame: Any, other: Tensor | None) -> Tensor:
    frame, other = frame and tuple(map(packed, frame)), None if other is None else packed(other)
    return compiled(_unrolled)(run, family, packed(x), frame, other)


def _unrolled(run: Any, family: Family, x: Tensor, frame: Any, other: Tensor | None) -> Tensor:
    return run(family, UNROLLED, standard(x, frame), other)


def _rolls(u: Tensor, channels: int) -> bool:
    """Whether to use each term as the recurrence gives it, and never stack them."""
    if u.shape[-1] > 1:
        return False
    return channels <= 4 if torch.compiler.is_compiling() else channels <= 2 and u.numel() > _FEW


def _rows(u: Tensor, size: int, channels: int) -> int:
    """Particles in a tile."""
    systems, dim = u.shape[:-2].numel(), u.shape[-1]
    if _rolls(u, channels):
        return max(64, 2 * tile(u) // (systems * channels))
    width = max(size * dim, size ** (dim - 1) * channels)
    return max(64, 8 * tile(u) // (systems * width))


def _sums(family: Family, size: int, u: Tensor, values: Tensor | None) -> Tensor:
    if values is None and u.shape[-1] == 1 and u.numel() <= _FEW:
        return _rolled_sums(family, size, u.mT, None) * _scales(family, size, u)
    channels = 1 if values is None else values.shape[-1]
    result = None
    for rows in pieces(u.shape[-2], _rows(u, size, channels)):
        v = None if values is None else by_axis(values[..., rows, :])
        if _rolls(u, channels) or (v is None and u.shape[-1] == 1):
            part = _rolled_sums(family, size, u[..., rows, :].mT, v)
        else:
            first, *rest = _unscaled(family, size, u[..., rows, :]).unbind(-3)
            rest += [] if v is None else [v]
            part = (first @ outer(rest).mT).reshape(*u.shape[:-2], -1, channels)
        result = part if result is None else result + part
    assert result is not None
    return result * _scales(family, size, u)


def _rolled_sums(family: Family, size: int, u: Tensor, v: Tensor | None) -> Tensor:
    """The sums on a line, for u (*batch, 1, n) and v (*batch, V, n)."""
    count = u.shape[-1]
    if not torch.compiler.is_compiling():
        terms = family._terms(u, size, v)
        if u.numel() <= _FEW:
            return torch.stack(list(terms), -3).sum(-1)
        return torch.stack([term.sum(-1) for term in terms], -2)
    width = block_width(count)
    if missing := -count % width:
        pair = u, torch.ones_like(u) if v is None else v
        u, v = (stored(torch.cat([a, a.new_zeros(*a.shape[:-1], missing)], -1)) for a in pair)
    # Inductor makes one loop of the terms and their sums only if all have the same two axes, each
    # term reads something that tells those apart, and all sums read one whole array. So it gets
    # ones that it cannot fold away.
    rows = (u if v is None else v).shape[:-1]
    u = u.unflatten(-1, (-1, width)).expand(*rows, -1, -1).flatten(0, -2)
    v = u.detach().clamp(1, 1) if v is None else v.reshape(-1, width)
    one = stored(v[:, :1].detach().clamp(1, 1))
    terms = family._terms(u * one, size, one)
    blocks = torch.stack([(stored(term) * v).sum(-1) for term in terms])
    return blocks.unflatten(-1, (*rows, -1)).sum(-1).movedim(0, -2)


def _series(family: Family, size: int, u: Tensor, c: Tensor) -> Tensor:
    channels, c = c.shape[-1], stored(c * _scales(family, size, u))

    def rolled(rows: slice) -> Tensor:
        scaled = c[..., None].unbind(-3)
        terms = family._terms(u[..., rows, :].mT, size, None)
        result = next(terms) * scaled[0]
        for k, term in enumerate(terms, start=1):
            result = torch.addcmul(result, term, scaled[k])
        return result.mT

    def stacked(rows: slice) -> Tensor:
        first, *rest = _unscaled(family, size, u[..., rows, :]).unbind(-3)
        result = c.reshape(*c.shape[:-2], size, -1).mT @ first
        for factor in rest:
            times = torch.mul if traced(result) else Tensor.mul_
            result = times(result.unflatten(-2, (size, -1)), factor.unsqueeze(-2)).sum(-3)
        return result.mT

    f = rolled if _rolls(u, channels) else stacked
    return by_rows(f, u.shape[-2], _rows(u, size, channels), -2)


def _pull(family: Family, size: int, u: Tensor, c: Tensor, v: Tensor | None) -> Tensor:
    """The gradient in each u_i of Σ_k c_k φ_k(u_i) · v_i."""
    dim, k = u.shape[-1], torch.arange(size + 1, dtype=u.dtype, device=u.device)
    cube = c.unflatten(-2, (size,) * dim)
    c = torch.nn.functional.pad(cube, (0, 0) + (0, 1) * dim).flatten(-dim - 1, -2)
    derivative = family._derivative(k[:, None], k)
    slopes = torch.cat([along(axis, derivative, c) for axis in range(dim)], -1)
    slopes = series(family, size + 1, u, slopes)
    if v is None:
        return slopes
    if v.shape[-1] == 1:
        return slopes * v
    return (slopes.unflatten(-1, (dim, -1)) * v.unsqueeze(-2)).sum(-1)


def _differentiated(*inputs: Tensor | None) -> bool:
    """Whether plain reverse mode records the pass. Every other mode traces its operations."""
    if not torch.is_grad_enabled() or torch.compiler.is_compiling() or transformed():
        return False
    tensors = [x for x in inputs if x is not None]
    return any(x.requires_grad for x in tensors) and all(
        unpack_dual(x).tangent is None for x in tensors
    )


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, family: Family, size: int, u: Tensor, values: Tensor | None) -> Tensor:
        ctx.basis = family, size
        ctx.save_for_backward(u, values)
        return _sums(family, size, u, values)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (family, size), (u, values) = ctx.basis, ctx.saved_tensors
        to_u = _pull(family, size, u, grad, values) if ctx.needs_input_grad[2] else None
        return None, None, to_u, series(family, size, u, grad) if ctx.needs_input_grad[3] else None


class _Series(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, family: Family, size: int, u: Tensor, c: Tensor) -> Tensor:
        ctx.basis = family, size
        ctx.save_for_backward(u, c)
        return _series(family, size, u, c).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (family, size), (u, c) = ctx.basis, ctx.saved_tensors
        to_u = _pull(family, size, u, c, grad) if ctx.needs_input_grad[2] else None
        return None, None, to_u, sums(family, size, u, grad) if ctx.needs_input_grad[3] else None
