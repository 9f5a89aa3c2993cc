"""Wiener increments as a pure function of keys and indices, alone or added to an Euler step.

The generator is Threefry-2x32 with 13 rounds, from Salmon, Moraes, Dror and Shaw, "Parallel
random numbers: as easy as 1, 2, 3" (SC 2011). Words are int32 tensors, whose sums wrap round.
Every stored run depends on each detail here, so no value may change beyond rounding.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchmv._device import by_rows, tile
from torchmv._operators.build import library
from torchmv._operators.dispatch import eligible, opaque, recorded

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA
# Particles come in blocks of two halves. One call of the generator serves one particle in each.
_HALF = 32
# The calls are counted in one word.
_MOST_PARTICLES = 2**33
# The most calls in one tile, each of which holds a dozen temporary words.
_MOST_CALLS = 1 << 23


def increments(keys: Tensor, h: Tensor, batch: Sequence[int], offset: int, count: int) -> Tensor:
    """Increments (..., *batch, count, width) over times h (...), for keys (..., width, 2).

    They belong to the particles from `offset` on. Box-Muller on 31 bits reaches 6.66 deviations.
    """
    _require_countable(offset + count)
    run = _opaque_increments if eligible(keys, h) and not recorded(h) else define_increments
    return run(keys, h, batch, offset, count)


def update(
    start: Tensor,
    velocity: Tensor | None,
    h: Tensor,
    b: Tensor | float,
    keys: Tensor,
    offset: int,
) -> Tensor:
    """start + velocity · h + b ΔW, where ΔW is `increments` in the shape of start (*batch, n, d).

    The velocity and b broadcast to that shape. h is one number and the keys are (d, 2). Both are
    the solver's own: they lie on the device of `start`, and nothing differentiates them.
    """
    _require_countable(offset + start.shape[-2])
    spread, factor = (b, 1.0) if isinstance(b, Tensor) else (None, float(b))
    if not eligible(start, velocity, spread):
        return define_update(start, velocity, h, spread, factor, keys, offset)
    run = _Update.apply if recorded(start, velocity, spread) else _opaque_update
    return run(start, velocity, h, spread, factor, keys, offset)


def has_twin(like: Tensor) -> bool:
    """Whether the noise for this state is drawn in C++."""
    return eligible(like) and library("noise", like.dtype) is not None


def threefry(key: Tensor, c0: Tensor, c1: Tensor, rounds: int = 13) -> tuple[Tensor, Tensor]:
    """Two random words for each key (..., 2) and counter (c0, c1), which all broadcast."""
    k0, k1 = key.unbind(-1)
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = c0 + k0, c1 + k1
    for i in range(rounds):
        x0, r = x0 + x1, _ROTATIONS[i % 8]
        # A rotation left by r. The mask undoes the sign that a shift to the right drags in.
        x1 = torch.add((x1 >> (32 - r)) & ((1 << r) - 1), x1, alpha=1 << r) ^ x0
        if i % 4 == 3:
            turn = i // 4 + 1
            x0, x1 = x0 + schedule[turn % 3], x1 + (schedule[(turn + 1) % 3] + turn)
    return x0, x1


def uniform(word: Tensor, dtype: torch.dtype) -> Tensor:
    """A number in (0, 1] from 31 bits of a word."""
    return ((word & 0x7FFFFFFF).to(dtype) + 0.5) * 2.0**-31


def _require_countable(particles: int) -> None:
    if particles > _MOST_PARTICLES:
        raise ValueError(
            f"The noise serves at most 2³³ particles in a system, and would repeat for "
            f"{particles:,}. Use fewer, or a batch of systems."
        )


# The definitions.


def define_increments(
    keys: Tensor, h: Tensor, batch: Sequence[int], offset: int, count: int
) -> Tensor:
    if torch.compiler.is_compiling():
        return _fused_increments(keys, h, batch, offset, count)
    systems, (first, skipped) = math.prod(batch), divmod(offset, 2 * _HALF)
    system = torch.arange(systems, dtype=torch.int32, device=keys.device)[:, None]
    blocks, deviation = -(-(skipped + count) // (2 * _HALF)), h.sqrt()[..., None, None, None]

    def draw(rows: slice) -> Tensor:
        """(..., width, systems, blocks, 2 · _HALF)"""
        start, stop, _ = rows.indices(blocks)
        call = torch.arange((first + start) * _HALF, (first + stop) * _HALF, device=keys.device)
        radius, angle = _polar(keys[..., None, None, :], call.int(), system, deviation)
        halves = radius * angle.cos(), radius * angle.sin()
        return torch.cat([half.unflatten(-1, (stop - start, _HALF)) for half in halves], -1)

    rows = min(2 * tile(keys), _MOST_CALLS) // max(1, _HALF * systems * keys.numel() // 2)
    draws = by_rows(draw, blocks, rows, -2).flatten(-2)[..., skipped : skipped + count]
    return draws.movedim(-3, -1).reshape(*h.shape, *batch, count, keys.shape[-2])


def _polar(keys: Tensor, call: Tensor, system: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Box and Muller's radius and angle, from one call of the generator."""
    word, turn = threefry(keys, call, system)
    radius = (-2 * uniform(word, deviation.dtype).log()).sqrt() * deviation
    return radius, turn.to(deviation.dtype) * (math.pi / 2**31)


def _fused_increments(
    keys: Tensor, h: Tensor, batch: Sequence[int], offset: int, count: int
) -> Tensor:
    """Both particles of a call make it, so that a graph never stores their noise."""
    system = torch.arange(math.prod(batch), dtype=torch.int32, device=keys.device)[:, None, None]
    index = torch.arange(offset, offset + count, device=keys.device)[:, None]
    call = index // (2 * _HALF) * _HALF + index % _HALF
    deviation = h.sqrt()[..., None, None, None]
    radius, angle = _polar(keys[..., None, None, :, :], call.int(), system, deviation)
    draws = radius * torch.where(index % (2 * _HALF) < _HALF, angle.cos(), angle.sin())
    return draws.reshape(*h.shape, *batch, count, keys.shape[-2])


def define_update(
    start: Tensor,
    velocity: Tensor | None,
    h: Tensor,
    b: Tensor | None,
    factor: float,
    keys: Tensor,
    offset: int,
) -> Tensor:
    moved = start if velocity is None else torch.addcmul(start, velocity, h)
    dw = define_increments(keys, h, start.shape[:-2], offset, start.shape[-2])
    return torch.add(moved, dw, alpha=factor) if b is None else torch.addcmul(moved, b, dw)


# The twins.


def _empty_increments(
    keys: Tensor, h: Tensor, batch: Sequence[int], offset: int, count: int
) -> Tensor:
    return h.new_empty((*h.shape, *batch, count, keys.shape[-2]))


@opaque(_empty_increments)
def _opaque_increments(
    keys: Tensor, h: Tensor, batch: Sequence[int], offset: int, count: int
) -> Tensor:
    result = _empty_increments(keys, h, batch, offset, count)
    covered = result.numel() and keys.shape[:-2] == h.shape and keys.dtype == torch.int32
    if not covered or (native := library("noise", h.dtype)) is None:
        return define_increments(keys, h, batch, offset, count).contiguous()
    lengths = h.numel(), math.prod(batch), offset, count, keys.shape[-2]
    native.call(
        "update", None, None, None, 0, 1.0, h.contiguous(), keys.contiguous(), *lengths, result
    )
    return result


@opaque(lambda start, *_: start.new_empty(start.shape))
def _opaque_update(
    start: Tensor,
    velocity: Tensor | None,
    h: Tensor,
    b: Tensor | None,
    factor: float,
    keys: Tensor,
    offset: int,
) -> Tensor:
    *batch, count, dim = start.shape
    covered = start.numel() and keys.shape == (dim, 2) and keys.dtype == torch.int32
    if not covered or h.dtype != start.dtype or (native := library("noise", h.dtype)) is None:
        return define_update(start, velocity, h, b, factor, keys, offset).contiguous()
    (velocity, full_velocity), (b, full_b) = _operand(velocity, start), _operand(b, start)
    arrays = start.contiguous(), velocity, b, 1 + 2 * full_velocity + 4 * full_b
    lengths, result = (1, math.prod(batch), offset, count, dim), torch.empty_like(arrays[0])
    native.call("update", *arrays, factor, h, keys.contiguous(), *lengths, result)
    return result


def _operand(array: Tensor | None, state: Tensor) -> tuple[Tensor | None, bool]:
    """The array with a row for each particle, or else one for each system, and which of these."""
    if array is None:
        return None, False
    if array.dtype != state.dtype:
        array = array.to(state.dtype)
    if array.shape == state.shape:
        return array.contiguous(), True
    if array.ndim < 2 or array.shape[-2] == 1:
        return array.expand(*state.shape[:-2], 1, state.shape[-1]).contiguous(), False
    return array.expand(state.shape).contiguous(), True


# The gradient. The noise is drawn again if it is needed, and never stored.


class _Context(FunctionCtx):
    offset: int
    shapes: tuple[torch.Size | None, ...]
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]


class _Update(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: _Context,
        start: Tensor,
        velocity: Tensor | None,
        h: Tensor,
        b: Tensor | None,
        factor: float,
        keys: Tensor,
        offset: int,
    ) -> Tensor:
        ctx.offset, ctx.shapes = offset, tuple(x if x is None else x.shape for x in (velocity, b))
        ctx.save_for_backward(h, keys)
        return _opaque_update(start, velocity, h, b, factor, keys, offset)

    @staticmethod
    def backward(ctx: _Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        (h, keys), (velocity, b), needs = ctx.saved_tensors, ctx.shapes, ctx.needs_input_grad
        to_velocity = to_b = None
        if needs[1] and velocity is not None:
            to_velocity = (grad * h).sum_to_size(velocity)
        if needs[3] and b is not None:
            dw = increments(keys, h, grad.shape[:-2], ctx.offset, grad.shape[-2])
            to_b = (grad * dw).sum_to_size(b)
        return grad, to_velocity, None, to_b, None, None, None
