"""The maximum mean discrepancy between two laws."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmv._interactions.radial import Radial
from torchmv._law import Law, filled, masses_of, shard_of, unchecked_law
from torchmv._methods.profile import Profile


def mmd(law: Law, other: Law, profile: Profile | Radial) -> Tensor:
    """The squared maximum mean discrepancy, E f(|X − X'|) + E f(|Y − Y'|) − 2 E f(|X − Y|).

    It is that of the two empirical laws, so each particle's pair with itself counts, unless f(0)
    is not finite. Gradients reach the particles, the weights and the profile's parameters. The
    sums are those of `Radial`, with its cost.

    Args:
        law: The law of X and X', on particles (*batch, N, d).
        other: The law of Y and Y', on particles (*batch, M, d). The batch axes broadcast.
        profile: f, which maps distances to numbers entry by entry. `lambda r: -r` gives the energy
            distance. To choose the sums' `tol` or `check`, pass a `Radial`.

    Returns:
        One number a system, of shape (*batch,).

    Examples:
        >>> x, y = torch.tensor([[0.0], [2.0]]), torch.tensor([[1.0]])
        >>> mv.mmd(mv.Law(x), mv.Law(y), lambda r: -r)
        tensor(1.)
    """
    radial = profile if isinstance(profile, Radial) else Radial(profile)
    if radial.vector:
        raise ValueError("mmd needs a scalar kernel, but this Radial has vector=True.")
    both, signs = _mixture(law, other)
    # The field of the signed measure is small when the laws are alike, and so is its error. Three
    # separate sums would each bring the error of a large field to a small difference.
    witness = radial(both.particles, both, signs)
    return 4 * both.mean(lambda _: signs * witness)[..., 0, 0]


def _mixture(law: Law, other: Law) -> tuple[Law, Tensor]:
    """The even mixture of two laws, and signs (*batch, N + M, 1) that tell them apart."""
    for name, given in {"law": law, "other": other}.items():
        if not isinstance(given, Law):
            raise TypeError(
                f"{name} must be a Law, got {type(given).__name__}. Pass mv.Law(particles)."
            )
    laws = filled(law), filled(other)
    x, y = (part.particles for part in laws)
    batches = zip(x.shape[-3::-1], y.shape[-3::-1], strict=False)
    if x.shape[-1] != y.shape[-1] or any(a != b and 1 not in (a, b) for a, b in batches):
        raise ValueError(
            f"The laws' particles {tuple(x.shape)} and {tuple(y.shape)} must have the same number "
            "of coordinates, and batch axes that broadcast."
        )
    shards = [shard_of(part) for part in laws]
    shard = max(shards, key=lambda shard: len(shard.counts))
    if any(s.group not in (None, shard.group) for s in shards):
        raise ValueError("The two laws are spread over different groups. Give both the same one.")
    # A law without a group is whole on every rank, so each rank's copy has a share of its mass.
    copies = [len(shard.counts) // len(s.counts) for s in shards]
    counts = zip(*(s.counts * k for s, k in zip(shards, copies, strict=True)), strict=True)
    batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    points = torch.cat([x.expand(*batch, -1, -1), y.expand(*batch, -1, -1)], -2)
    masses = [
        masses_of(part).expand(*batch, -1) / (2 * k) for part, k in zip(laws, copies, strict=True)
    ]
    signs = torch.cat([torch.ones_like(masses[0]), -torch.ones_like(masses[1])], -1)
    shard = replace(shard, counts=tuple(map(sum, counts)))
    return unchecked_law(points, torch.cat(masses, -1), shard), signs[..., None]
