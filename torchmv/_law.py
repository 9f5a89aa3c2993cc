"""The empirical measure of a cloud of particles."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmv._arguments import cloud, fits, widened
from torchmv._device import by_axis, peak, running
from torchmv._fusion import stored, total
from torchmv._shard import Shard


class Law:
    """The empirical law of each system in a batch.

    Args:
        particles: (*batch, N, d).
        weights: (*batch, N), at least 0, of any scale. A particle of weight 0 is padding: it may
            hold anything, and no gradient reaches its weight.
        group: A `torch.distributed` group whose ranks each hold a share of the particles.

    Attributes:
        particles: This rank's particles.
        weights: Their weights, which sum to 1 over each system, or None if all are equal.
    """

    particles: Tensor
    weights: Tensor | None
    _shard: Shard
    # Whether some particles may be padding that holds junk.
    _padded: bool

    def __init__(
        self, particles: Tensor, weights: Tensor | None = None, *, group: Any = None
    ) -> None:
        if running.scope is not None and shard_of(running.scope.law).group is not None:
            raise ValueError(
                "A Law built inside a solve over several ranks would hold one rank's particles "
                "only. Derive it with law.map(f), and pass weights as values=."
            )
        self._shard = Shard.of(cloud("particles", particles, empty=group is not None), group)
        self.particles = widened(cloud("particles", particles))
        self.weights, self._padded = None, False
        if weights is not None:
            self._weigh(weights)

    def mean(self, f: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """E[f(Y)], of shape (*batch, 1, *out), for f from (*batch, N, d) to (*batch, N, *out)."""
        axis = self.particles.ndim - 2
        values = widened(self._apply(f)).movedim(axis, -1)
        if self.weights is None:
            return stored(self._shard.sum(total(values)).unsqueeze(axis) / self._shard.total)
        batch = self.weights.shape[:-1]
        weights = self.weights.reshape(*batch, *[1] * (values.ndim - axis - 1), -1)
        if self._padded:
            values = torch.where(weights > 0, values, 0)
        return self._shard.sum(total(values * weights)).unsqueeze(axis)

    def map(self, f: Callable[[Tensor], Tensor]) -> "Law":
        """The law of f(Y), for f from (*batch, N, d) to (*batch, N, e)."""
        image = widened(self._apply(f))
        if image.ndim == self.particles.ndim - 1:
            image = image[..., None]
        if image.ndim != self.particles.ndim:
            raise ValueError(
                f"law.map needs a function to (*batch, N, e), but this one maps "
                f"{tuple(self.particles.shape)} to {tuple(image.shape)}. Flatten the last axes."
            )
        return moved(self, image, self._padded)

    def _apply(self, f: Callable[[Tensor], Tensor] | None) -> Tensor:
        y = filled(self).particles
        values = y if f is None else f(y)
        if not isinstance(values, Tensor) or values.shape[: y.ndim - 1] != y.shape[:-1]:
            got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(values)
            raise ValueError(
                f"A function of the particles {tuple(y.shape)} must give a tensor whose shape "
                f"starts with {tuple(y.shape[:-1])}, one value a particle; got {got}."
            )
        return values

    def _weigh(self, weights: Tensor) -> None:
        x = self.particles
        if not isinstance(weights, Tensor):
            raise TypeError(f"weights must be a tensor (*batch, N), got {type(weights).__name__}.")
        if weights.shape[-1:] != x.shape[-2:-1] or not fits(weights.shape, x.shape[:-1]):
            raise ValueError(
                f"weights must have shape {tuple(x.shape[:-1])} for particles {tuple(x.shape)}, "
                f"got {tuple(weights.shape)}."
            )
        weights = weights.to(x).expand(x.shape[:-1])
        valid = (weights >= 0) & weights.isfinite()
        self._padded = True
        if running.scope is None and not torch.compiler.is_compiling():
            faults = torch.stack([~valid.all(), ~weights.any(-1).all(), ~weights.all()])
            invalid, massless, self._padded = (bool(peak(f)) for f in self._shard.max(faults.int()))
            if invalid:
                raise ValueError(
                    "weights must be finite and at least 0; these lie between "
                    f"{-peak(-weights)} and {peak(weights)}."
                )
            if massless:
                raise ValueError(
                    "Every system needs a positive weight (on each rank), but those of system "
                    f"{int(peak(weights.amax(-1).flatten().argmin()))} are all 0. Leave it out."
                )
        # Where no check may wait for the device, a bad weight shows as NaN.
        weights = torch.where(valid, weights * (weights > 0), torch.nan)
        self.weights = weights / self._shard.sum(weights.sum(-1, keepdim=True))


# What the rest of the package needs of a law. These are functions, so that `Law` stays small.


def unchecked_law(
    particles: Tensor, weights: Tensor | None, shard: Shard, padded: bool = False
) -> Law:
    """A law from parts that need no checks, whose weights are taken as they are."""
    law = object.__new__(Law)
    law.particles, law.weights, law._shard, law._padded = particles, weights, shard, padded
    return law


def shard_of(law: Law) -> Shard:
    """Which of the law's particles this rank holds."""
    return law._shard


def is_padded(law: Law) -> bool:
    """Whether some particles may have weight 0 and hold junk."""
    return law._padded


def moved(law: Law, particles: Tensor, padded: bool = False) -> Law:
    """The same weights on other particles."""
    return unchecked_law(particles, law.weights, shard_of(law), padded)


def filled(law: Law) -> Law:
    """The same law, with each system's padding moved onto its heaviest particle."""
    if law.weights is None or not is_padded(law):
        return law
    heaviest = law.weights.argmax(-1, keepdim=True)[..., None]
    stand_in = law.particles.detach().take_along_dim(heaviest, -2)
    return moved(law, torch.where(law.weights[..., None] > 0, law.particles, stand_in))


def masses_of(law: Law) -> Tensor:
    """The weights (*batch, N), also when they are equal."""
    if law.weights is not None:
        return law.weights
    return law.particles.new_full((), 1 / shard_of(law).total).expand(law.particles.shape[:-1])


def count_of(law: Law) -> int:
    """The most particles in a system, padding apart. Waits for the device."""
    if law.weights is None:
        return shard_of(law).total
    return int(peak(shard_of(law).sum((law.weights > 0).sum(-1))))


def bounds_of(law: Law) -> tuple[Tensor, Tensor]:
    """The corners of the smallest box round each system, each (*batch, 1, d)."""
    x, shard = by_axis(filled(law).particles.detach()), shard_of(law)
    low, high = x.amin(-1).unsqueeze(-2), x.amax(-1).unsqueeze(-2)
    if shard.group is None:
        return low, high
    low, high = shard.max(torch.stack([-low, high]))
    return -low, high
