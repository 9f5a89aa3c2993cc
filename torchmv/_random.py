"""The keys that a seed gives to each step and each use.

Every stored run depends on each detail here, so no value may change.
"""

from enum import IntEnum

import torch
from torch import Tensor

from torchmv._internals import untransformed
from torchmv._operators.noise import threefry


class Stream(IntEnum):
    """The independent uses of one seed."""

    OWN = 0
    COMMON = 1
    BATCHES = 2
    INITIAL = 3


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
