"""The empirical measure of a cloud of particles."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchmv._arguments import cloud, fits, real, widened
from torchmv._device import full_precision, matmul, peak
from torchmv._operators.bounds import bounds
from torchmv._scope import running
from torchmv._shard import Shard

T = TypeVar("T")
# Particles in one product of matrices. A longer one would lose digits in float32.
_BLOCK = 1 << 14


class Law:
    """The empirical law of each system in a batch.

    Args:
        particles: (*batch, N, d).
        weights: (*batch, N), at least 0, of any scale. A particle of weight 0 is padding: it may
            hold anything, and no gradient reaches its weight.
        group: A `torch.distributed` group whose ranks each hold a shard of the particles.

    Attributes:
        particles: This rank's particles.
        weights: Their weights, which sum to 1 over each system, or None if all are equal.

    Examples:
        >>> law = mv.Law(torch.tensor([[0.0], [4.0]]), weights=torch.tensor([3.0, 1.0]))
        >>> law.mean(), law.mean(torch.square)
        (tensor([[1.]]), tensor([[4.]]))
    """

    particles: Tensor
    weights: Tensor | None
    _shard: Shard
    # Whether some particles may be padding that holds junk.
    _padded: bool
    # For a law from `where` or `reweight`: the weights at first, and whether they had padding.
    _original: tuple[Tensor | None, bool] | None = None
    # What `once` has computed: the function, its points, whether gradients were on, and the result.
    _results: tuple[tuple[object, Tensor, bool, object], ...] = ()

    def __init__(
        self, particles: Tensor, weights: Tensor | None = None, *, group: Any = None
    ) -> None:
        if running.scope is not None and shard_of(running.scope.law).group is not None:
            raise ValueError(
                "A Law built inside a solve over several ranks would hold one rank's particles "
                "only. Derive it with law.map, law.where or law.reweight."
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
            return self._shard.sum(values.sum(-1)).unsqueeze(axis) / self._shard.total
        batch = self.weights.shape[:-1]
        weights = self.weights.reshape(*batch, *[1] * (values.ndim - axis - 1), -1)
        if self._padded:
            values = torch.where(weights > 0, values, 0)
        return self._shard.sum((values * weights).sum(-1)).unsqueeze(axis)

    def map(self, f: Callable[[Tensor], Tensor]) -> "Law":
        """The law of f(Y), for f from (*batch, N, d) to (*batch, N, e)."""
        image = widened(real("The image of law.map", self._apply(f)))
        if image.ndim == self.particles.ndim - 1:
            image = image[..., None]
        if image.ndim != self.particles.ndim:
            raise ValueError(
                f"law.map needs a function to (*batch, N, e), but this one maps "
                f"{tuple(self.particles.shape)} to {tuple(image.shape)}. Flatten the last axes."
            )
        return unchecked_law(image, self.weights, self._shard, self._padded, self._original)

    def where(self, mask: Tensor) -> "Law":
        """The law given an event, such as that a particle belongs to one population.

        A system in which no particle is in the event has no mass: its weights are all 0, and so
        are its means and fields.

        Args:
            mask: Booleans (*batch, N), or (*batch, N, 1).

        Examples:
            >>> x = torch.tensor([[-1.0], [2.0], [4.0]])
            >>> mv.Law(x).where(x[:, 0] > 0).mean()
            tensor([[3.]])
        """
        mask = self._for_each("mask", mask)
        if mask.dtype != torch.bool:
            raise TypeError(
                f"mask must hold booleans, such as x[..., 0] > 0; got {mask.dtype}. For weights, "
                "use law.reweight."
            )
        return self._with_weights(masses_of(self) * mask)

    def reweight(self, log_weights: Tensor) -> "Law":
        """The law with each weight multiplied by exp(log_weights), and normalised again.

        Args:
            log_weights: (*batch, N), or (*batch, N, 1), of any size. −inf leaves a particle out.
                If it leaves out a whole system, that has no mass, as under `where`.

        Examples:
            >>> x = torch.tensor([[0.0], [1.0]])
            >>> mv.Law(x).reweight(1e6 * x[:, 0]).mean()
            tensor([[1.]])
        """
        logs = real("log_weights", self._for_each("log_weights", log_weights))
        weights = masses_of(self)
        # Shifted before the cast, so that large float64 logarithms keep their differences.
        logs = torch.where(weights > 0, widened(logs), -torch.inf)
        top = self._shard.max(logs.detach().amax(-1, keepdim=True))
        if _on_host() and peak(self._shard.max((~(logs < torch.inf)).any().int())):
            raise ValueError("log_weights holds NaN or +inf. It must be finite, or −inf.")
        factors = (logs - torch.where(top == -torch.inf, 0, top)).exp()
        return self._with_weights(weights * factors.to(weights.dtype))

    def covariance(self) -> Tensor:
        """E[(Y − EY)(Y − EY)ᵀ], of shape (*batch, 1, d, d), with the divisor N.

        Examples:
            >>> mv.Law(torch.tensor([[0.0], [2.0]])).covariance()
            tensor([[[1.]]])
        """
        # The second mean corrects the first, so that a far, narrow cloud keeps its digits.
        offsets = filled(self).particles - self.mean().detach()
        offsets = offsets - moved(self, offsets).mean()
        weighted = offsets * masses_of(self)[..., None]
        with full_precision(offsets):
            blocks = zip(weighted.split(_BLOCK, -2), offsets.split(_BLOCK, -2), strict=True)
            products = torch.stack([matmul(a.mT, b) for a, b in blocks]).sum(0)
        return self._shard.sum((products + products.mT) / 2).unsqueeze(-3)

    def once(self, f: Callable[[Tensor, "Law"], T], x: Tensor) -> T:
        """f(x, law), computed only the first time that this law is asked for it at these points.

        The drift, the diffusion and the integrand of one stage get the same x and the same law, so
        this lets them share a field. Do not change the result in place.

        Args:
            f: An interaction, or a method of your model. A lambda is a new function each time.
            x: The points.

        Examples:
            >>> x, rank = torch.randn(10, 1), mv.Rank()
            >>> law = mv.Law(x)
            >>> law.once(rank, x) is law.once(rank, x)
            True
        """
        gradients = torch.is_grad_enabled()
        for known, points, recorded, result in self._results:
            if points is x and (known is f or known == f) and (recorded or not gradients):
                return cast(T, result)
        result = f(x, self)
        self._results = (*self._results, (f, x, gradients, result))
        return result

    def _for_each(self, name: str, array: Tensor) -> Tensor:
        """`array` as (*batch, N), one entry for each particle."""
        shape = self.particles.shape[:-1]
        if not isinstance(array, Tensor):
            raise TypeError(f"{name} must be a tensor (*batch, N), got {type(array).__name__}.")
        if array.shape == (*shape, 1):
            return array[..., 0]
        if array.shape[-1:] != shape[-1:] or not fits(array.shape, shape):
            raise ValueError(
                f"{name} must have shape {tuple(shape)} for particles "
                f"{tuple(self.particles.shape)}, got {tuple(array.shape)}."
            )
        return array.expand(shape)

    def _with_weights(self, weights: Tensor) -> "Law":
        mass = self._shard.sum(weights.sum(-1, keepdim=True))
        weights = weights / (mass + (mass == 0))
        original = self._original or (self.weights, self._padded)
        return unchecked_law(self.particles, weights, self._shard, True, original)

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
        weights = real("weights", self._for_each("weights", weights))
        weights = weights.to(torch.promote_types(weights.dtype, self.particles.dtype))
        if self._shard.group is not None:
            weights = weights.to(self.particles.device)
        valid = (weights >= 0) & weights.isfinite()
        self._padded = True
        if _on_host():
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
        # A power of 2 changes no digit. This one keeps the cast and the sum within range.
        largest = self._shard.max(weights.detach().amax(-1, keepdim=True))
        root = (largest.log2() / 2).trunc().exp2()
        weights = (weights / root / root).to(self.particles)
        self.weights = weights / self._shard.sum(weights.sum(-1, keepdim=True))


def _on_host() -> bool:
    """Whether a check may wait for the device."""
    return running.scope is None and not torch.compiler.is_compiling()


# What the rest of the package needs of a law. These are functions, so that `Law` stays small.


def unchecked_law(
    particles: Tensor,
    weights: Tensor | None,
    shard: Shard,
    padded: bool = False,
    original: tuple[Tensor | None, bool] | None = None,
) -> Law:
    """A law from parts that need no checks, whose weights are taken as they are."""
    law = object.__new__(Law)
    law.particles, law.weights, law._shard, law._padded = particles, weights, shard, padded
    law._original = original
    return law


def shard_of(law: Law) -> Shard:
    """Which of the law's particles this rank holds."""
    return law._shard


def is_padded(law: Law) -> bool:
    """Whether some particles may have weight 0 and hold junk."""
    return law._padded


def population_of(law: Law) -> Law:
    """The law before any `where` or `reweight`, whose particles all feel the field."""
    if (original := law._original) is None:
        return law
    return unchecked_law(law.particles, original[0], shard_of(law), original[1])


def moved(law: Law, particles: Tensor, padded: bool = False) -> Law:
    """The same weights on other particles."""
    return unchecked_law(particles, law.weights, shard_of(law), padded)


def filled(law: Law) -> Law:
    """The same law, with each system's padding moved onto its heaviest particle."""
    if law.weights is None or not is_padded(law):
        return law
    heaviest = law.weights.argmax(-1, keepdim=True)[..., None]
    # A system with no mass has no heaviest particle, but its population has a real one.
    population = population_of(law)
    candidates = law.particles if population is law else filled(population).particles
    stand_in = candidates.detach().take_along_dim(heaviest, -2)
    return moved(law, torch.where(law.weights[..., None] > 0, law.particles, stand_in))


def unpadded(law: Law, x: Tensor) -> Tensor:
    """A later state of the law's particles, or a stack of them, with the padding as it came."""
    if law.weights is None or not is_padded(law):
        return x
    return torch.where(law.weights[..., None] > 0, x, law.particles)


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
    low, high = corners_of(law).chunk(2, -2)
    return low, high


def corners_of(law: Law) -> Tensor:
    """`bounds_of` in one array, (*batch, 2, d)."""
    corners, shard = bounds(filled(law).particles), shard_of(law)
    if shard.group is None:
        return corners
    low, high = corners.chunk(2, -2)
    mine = torch.stack([-low, high])
    # A rank with no mass, as `where` can leave one, counts only if no other has any.
    massive = masses_of(law).amax(-1)[..., None, None] > 0
    some, everyone = shard.max(torch.stack([torch.where(massive, mine, -torch.inf), mine]))
    low, high = torch.where(some > -torch.inf, some, everyone)
    return torch.cat([-low, high], -2)
