"""A basis of a kernel's own values, on pivots that follow a cloud. Arrays have one batch axis."""

import math

import torch
from torch import Tensor

from torchmv._device import matmul
from torchmv._law import Law, masses_of, shard_of
from torchmv._methods.distances import centre_of, dual, lifted, squared_distances
from torchmv._methods.probes.sampling import take
from torchmv._methods.profile import RadialKernel


class Cloud:
    """A law with one batch axis. Each process holds its own part, and all see the same samples."""

    def __init__(self, law: Law) -> None:
        self.points = law.particles.reshape(-1, *law.particles.shape[-2:])
        self.weights = masses_of(law).detach().reshape(self.points.shape[:2])
        self.shard, self._even = shard_of(law), law.weights is None

    def share(self, count: int) -> int:
        """How many of `count` rows each process gives."""
        return -(-count // len(self.shard.counts))

    def sample(self, count: int, chances: Tensor | None = None) -> Tensor:
        """About `count` particles, taken through the cloud in steps of the golden ratio.

        Without `chances` (B, N), half of the sample goes by weight, and half by number.
        """
        steps = torch.arange(1, self.share(count) + 1, device=self.points.device)
        fractions = steps * round((math.sqrt(5) - 1) / 2 * 2**30) % 2**30
        if chances is None and self._even:
            rows = (fractions * self.points.shape[1] >> 30).expand(len(self.points), -1)
        else:
            if chances is None:
                chances = _shares(self.weights) + _shares((self.weights > 0).to(self.weights))
            running = (_shares(chances) * 2**31).long().cumsum(-1)  # Integers add up exactly.
            rows = torch.searchsorted(running, (fractions * running[:, -1:] >> 30) + 1)
        rows = rows.clamp(max=self.points.shape[1] - 1)
        return self.joined(take(self.points.detach(), rows))

    def joined(self, array: Tensor) -> Tensor:
        """The rows of all processes, in turn, so that any leading part has some of each."""
        if self.shard.group is None:
            return array
        return self.shard.evenly(1).join(array.unsqueeze(2), 2).flatten(1, 2)

    def own(self, array: Tensor) -> Tensor:
        """This process's rows of a `joined` array."""
        return array[:, self.shard.rank :: len(self.shard.counts)]


class Pivots:
    """The `rank` functions f(√(α² |x − z|² + h²)), each with its pivot z, scale α and height h.

    The pivots are the means of clusters, because in many dimensions no particle lies near the
    middle of its cluster, where the field peaks. A field is wider than its kernel, so the means of
    the largest clusters come again with α < 1. The height is the distance from a pivot to the
    particles round it. It smooths a cusp of f at 0, as the mean over the particles does. If the
    rank allows, further pivots lie a short step from the cloud's mean along each axis. They give
    the functions that are linear in x times radial, of which a force mostly consists.

    Attributes:
        centre: A point (B, 1, d) amid the cloud.
    """

    def __init__(self, kernel: RadialKernel, cloud: Cloud, rank: int) -> None:
        sample = cloud.sample(4 * rank + 1024)
        self._kernel, self.centre = kernel, centre_of(sample)
        sample = sample - self.centre
        middle, dim = sample.mean(1, keepdim=True), sample.shape[-1]
        radius = (sample - middle).norm(dim=-1, keepdim=True).median(1, keepdim=True).values
        steps = radius / 32 * torch.eye(dim, dtype=sample.dtype, device=sample.device)
        large, height = _cluster_means(sample, rank // 16), _heights(middle, sample)
        duals = [
            *_duals(middle, height, (1, 0.9, 0.75, 0.5)),
            *_duals(middle + steps, height, (1, 0.9)[: rank // (2 * dim)]),
            *_duals(large, _heights(large, sample), (1, 0.8)),
        ]
        small = _cluster_means(sample, rank - sum(part.shape[1] for part in duals))
        duals += _duals(small, _heights(small, sample), (1,))
        self._duals = torch.cat(duals, 1).mT

    def __call__(self, offsets: Tensor) -> Tensor:
        """The functions (B, n, rank) at the points `centre + offsets`."""
        return self._kernel.of_distances(matmul(lifted(offsets), self._duals).sqrt_())


def _shares(sizes: Tensor) -> Tensor:
    return sizes / sizes.sum(-1, keepdim=True).clamp(min=torch.finfo(sizes.dtype).tiny)


def _duals(z: Tensor, heights: Tensor, scales: tuple[float, ...]) -> list[Tensor]:
    """For each α, the rows whose product with a lifted x is α² |x − z|² + h²."""
    raised = torch.nn.functional.pad(heights, (z.shape[-1] + 1, 0))
    return [alpha**2 * dual(lifted(z)) + raised for alpha in scales]


def _heights(z: Tensor, sample: Tensor) -> Tensor:
    """h² (B, k, 1), from each pivot's fourth neighbour. It keeps rounded squares above 0."""
    info = torch.finfo(z.dtype)
    squares = squared_distances(z, sample).topk(4, largest=False).values[..., -1:]
    least = 64 * info.eps * z.square().sum(-1, keepdim=True)
    return squares.maximum(least).clamp(min=info.tiny**0.5)


def _cluster_means(sample: Tensor, count: int) -> Tensor:
    """The means (B, count, d) after two rounds of k-means."""
    means, labels = sample[:, -count:], torch.arange(count, device=sample.device)[:, None]
    for _ in range(2):
        nearest = squared_distances(sample, means).min(-1).indices
        members = (nearest[:, None] == labels).to(sample.dtype)
        sizes = members.sum(-1, keepdim=True)
        means = torch.where(sizes > 0, matmul(members, sample) / sizes, means)
    return means
