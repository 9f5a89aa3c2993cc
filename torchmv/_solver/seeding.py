"""What decides the noise of a solve."""

import hashlib
import struct
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv._internals import transformed
from torchmv._law import Law, shard_of
from torchmv._random import fresh_seed
from torchmv._side_effects import without_trace


@dataclass(frozen=True)
class Seeding:
    """The seed, and what else is mixed into the keys.

    Attributes:
        seed: The user's seed, or the one that was drawn.
        origin: The solve's t0. Solves from different times have independent noise, so that one
            which goes on from where another ended does not repeat its increments.
        fresh: Whether the seed was drawn.
        salt: Under `vmap(randomness="different")`, two words that differ between the samples.
    """

    seed: int
    origin: float
    fresh: bool = False
    salt: Tensor | None = None

    @staticmethod
    def of(seed: int | None, t0: float, law: Law) -> "Seeding":
        salt = _salt(law.particles.device) if seed is None and transformed() else None
        return Seeding(_agreed(seed, law), t0, seed is None, salt)

    @property
    def root(self) -> int:
        """The 64 bits from which the keys of all steps derive."""
        if self.origin == 0:
            return self.seed
        digest = hashlib.blake2b(struct.pack("<Qd", self.seed, self.origin), digest_size=8)
        return int.from_bytes(digest.digest(), "little")


def _agreed(seed: int | None, law: Law) -> int:
    """The seed, drawn if need be. Ranks take the first one's draw."""
    mine, shard = fresh_seed() if seed is None else int(seed), shard_of(law)
    if shard.group is None:
        return mine
    halves = torch.tensor([divmod(mine, 2**32)], device=law.particles.device)
    seeds = [high * 2**32 + low for high, low in shard.evenly(1).join(halves, 0).tolist()]
    if seed is not None and len(set(seeds)) > 1:
        raise ValueError(f"All ranks must pass the same seed, got {seeds}.")
    return seeds[0]


def _salt(device: torch.device) -> Tensor | None:
    """A draw under the transforms, if they give each sample its own."""
    try:
        with without_trace([], device):
            words = torch.randint(2**31, (2,), dtype=torch.int32, device=device)
    except RuntimeError:  # The default of `vmap` forbids random draws.
        return None
    return words if torch.func.debug_unwrap(words).ndim > 1 else None
