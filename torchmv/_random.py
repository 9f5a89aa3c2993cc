"""Random numbers as a pure function of a key and a counter.

The generator is Threefry-2x32 with 13 rounds, from Salmon, Moraes, Dror and Shaw, "Parallel
random numbers: as easy as 1, 2, 3" (SC 2011). Words are int32 tensors, whose sums wrap round.
Every stored run depends on each detail here, so none may change.
"""

import math
from enum import IntEnum

import torch
from torch import Tensor

from torchmv._device import by_rows, tile
from torchmv._fusion import stored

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
    x0, x1 = (x.contiguous() for x in torch.broadcast_tensors(c0 + k0, c1 + k1))
    for i in range(rounds):
        r = _ROTATIONS[i % 8]
        x0 += x1
        # A rotation left by r. The mask undoes the sign that a shift to the right drags in.
        x1 = (x1 >> (32 - r)).bitwise_and_((1 << r) - 1).add_(x1, alpha=1 << r)
        x1 ^= x0
        if i % 4 == 3:
            turn = i // 4 + 1
            x0 += schedule[turn % 3]
            x1 += schedule[(turn + 1) % 3] + turn
    return x0, x1


def fresh_seed() -> int:
    """A seed from torch's global generator; under `vmap`, the same for all that it maps."""
    with torch._C._DisableFuncTorch(), torch.utils._python_dispatch._disable_current_modes():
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
        return uniform(a, scale.dtype).log_().mul_(-2).sqrt_() * scale, b

    def cosine(turn: Tensor) -> Tensor:
        return turn.to(scale.dtype).mul_(math.pi / 2**31).cos_()

    numbers = count * systems * key.numel() // 2
    if torch.compiler.is_compiling() and (key.device.type != "cpu" or numbers > _CACHED):
        # Both particles of a pair make the call, so that their noise never goes through memory.
        index = torch.arange(offset, offset + count, dtype=torch.int32, device=key.device)
        radius, turn = polar((index >> 1) & -_LANES | index & (_LANES - 1))
        return radius * cosine(turn - (index & _LANES) * (_QUARTER // _LANES))

    first, skipped = divmod(offset, 2 * _LANES)
    blocks = -(-(skipped + count) // (2 * _LANES))

    def draw(rows: slice) -> Tensor:
        start, stop = ((first + end) * _LANES for end in rows.indices(blocks)[:2])
        radius, turn = polar(torch.arange(start, stop, dtype=torch.int32, device=key.device))
        halves = [cosine(turn).mul_(radius), cosine(turn.sub_(_QUARTER)).mul_(radius)]
        return torch.cat([half.unflatten(-1, (-1, _LANES)) for half in halves], -1)

    rows = tile(key) // (_LANES * systems * key.numel() // 2)
    return by_rows(draw, blocks, rows, -2).flatten(-2)[..., skipped : skipped + count]
