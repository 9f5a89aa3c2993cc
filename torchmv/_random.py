"""Random numbers as a pure function of a key and a counter.

The generator is Threefry-2x32 with 13 rounds, from Salmon, Moraes, Dror and Shaw, "Parallel
random numbers: as easy as 1, 2, 3" (SC 2011). Words are int32 tensors, whose sums wrap round.
Every stored run depends on each detail here, so no value may change beyond rounding.
"""

from enum import IntEnum

import torch
from torch import Tensor

from torchmv._device import by_rows, tile
from torchmv._elementary import cosine, log_
from torchmv._fusion import stored
from torchmv._internals import untransformed

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA
# One call of the generator serves two particles this far apart, so both fill whole vectors.
_LANES = 32
# The second of them lags by a quarter of a turn, which is 2³² in all.
_QUARTER = 1 << 30
# Up to this many numbers, a CPU stores a draw more cheaply than it makes it twice.
_CACHED = 3 << 20


class Stream(IntEnum):
    """The independent uses of one seed."""

    OWN = 0
    COMMON = 1
    BATCHES = 2
    INITIAL = 3


def threefry(key: Tensor, c0: Tensor, c1: Tensor, rounds: int = 13) -> tuple[Tensor, Tensor]:
    """Two random words for each key (..., 2) and counter (c0, c1), which all broadcast."""
    k0, k1 = key.unbind(-1)
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = c0 + k0, c1 + k1
    for i in range(rounds):
        # The first round broadcasts the words, so that the others can work in place.
        x0, r = x0.add_(x1) if i else x0 + x1, _ROTATIONS[i % 8]
        # A rotation left by r. The mask undoes the sign that a shift to the right drags in.
        low = (x1 >> (32 - r)).bitwise_and_((1 << r) - 1)
        if i and not torch.compiler.is_compiling():
            x1 = low.add_(x1, alpha=1 << r).bitwise_xor_(x0)
        else:
            x1 = low ^ ((x1 * (1 << r)) ^ x0)  # Compiled, this is the shorter chain.
        if i % 4 == 3:
            turn = i // 4 + 1
            x0 += schedule[turn % 3]
            x1 += schedule[(turn + 1) % 3] + turn
    return x0, x1


def fresh_seed() -> int:
    """A seed from torch's global generator; under `vmap`, the same for all that it maps."""
    with untransformed():
        return int(torch.randint(2**53, (), device="cpu"))


def keys(seed: int, steps: range, counts: dict[Stream, int], device: torch.device) -> Tensor:
    """The keys (steps, components, 2) of the first few components of each stream."""
    halves = [(word + 2**31) % 2**32 - 2**31 for word in (seed, seed >> 32)]
    root = torch.tensor(halves, dtype=torch.int32, device=device)
    step = torch.arange(steps.start, steps.stop, device=device).int()
    labels = [(stream << 24) + i for stream, count in counts.items() for i in range(count)]
    component = torch.tensor(labels, dtype=torch.int32, device=device)
    return torch.stack(threefry(root, step[:, None], component), -1)


def derive(key: Tensor, index: int) -> Tensor:
    """Keys (..., 2) that are independent of `key`, of its draws and of other indices'."""
    # Draws count systems from 0, so they never use this counter.
    mark = key.new_full((), -1)
    return torch.stack(threefry(key, mark + 1 + index, mark), -1)


def uniform(word: Tensor, dtype: torch.dtype) -> Tensor:
    """A number in (0, 1] from 31 bits of a word."""
    return (word & 0x7FFFFFFF).to(dtype).add_(0.5).mul_(2.0**-31)


def normal(key: Tensor, systems: int, offset: int, count: int, scale: Tensor) -> Tensor:
    """Normal numbers (..., systems, count) for keys (..., 2), with deviations `scale` (...).

    They belong to the particles from `offset` on. Box-Muller on 31 bits reaches 6.66 deviations.
    """
    system = torch.arange(systems, dtype=torch.int32, device=key.device)[:, None]
    key, scale = key[..., None, None, :], stored(scale)[..., None, None]

    def polar(pair: Tensor) -> tuple[Tensor, Tensor]:
        a, b = threefry(key, pair, system)
        return log_(uniform(a, scale.dtype)).mul_(-2).sqrt_() * scale, b

    def counters(start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, dtype=torch.int32, device=key.device)

    first, skipped = divmod(offset, 2 * _LANES)
    blocks, draws = -(-(skipped + count) // (2 * _LANES)), systems * key.numel() // 2

    def pairs(rows: slice) -> tuple[Tensor, Tensor]:
        start, stop, _ = rows.indices(blocks)
        radius, turn = polar(counters((first + start) * _LANES, (first + stop) * _LANES))
        return stored(radius).unflatten(-1, (-1, _LANES)), stored(turn).unflatten(-1, (-1, _LANES))

    def draw(rows: slice) -> Tensor:
        radius, turn = pairs(rows)
        halves = [cosine(side, scale.dtype).mul_(radius) for side in (turn, turn - _QUARTER)]
        return torch.cat(halves, -1)

    def each(halves: Tensor) -> Tensor:
        return halves.expand(*halves.shape[:-3], blocks, 2, _LANES).flatten(-3)[
            ..., : skipped + count
        ]

    if not torch.compiler.is_compiling():
        rows = 2 * tile(key) // (_LANES * draws)
        return by_rows(draw, blocks, rows, -2).flatten(-2)[..., skipped : skipped + count]
    if key.device.type == "cpu" and count * draws <= _CACHED:
        # The cosine is left to the loop that uses the noise, where it fills idle cycles.
        radius, turn = (each(array.unsqueeze(-2)) for array in pairs(slice(None)))
        lag = each(counters(0, 2)[:, None] * _QUARTER)
        return (radius * cosine(turn - lag, scale.dtype))[..., skipped:]
    # Both particles of a pair make the call, so that their noise never goes through memory.
    index = counters(offset, offset + count)
    radius, turn = polar((index >> 1) & -_LANES | index & (_LANES - 1))
    return radius * cosine(turn - (index & _LANES) * (_QUARTER // _LANES), scale.dtype)
