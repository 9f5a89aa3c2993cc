"""Exact sums of a kernel of distance in any dimension, through products of matrices.

With the cloud centred, |x − y|² = |x|² + |y|² − 2 x·y is one product. Its rounding error is about
ε (|x|² + |y|²), which swamps the distance of a close pair. So the close pairs of each tile are
taken out of the product, and summed from their differences x − y, unless the profile is so flat at
0 that it makes no difference.

Arrays here have exactly one batch axis: points are (B, n, d), and masses (B, m, *v) with at least
one axis in v, which broadcasts against the kernel's value.
"""

import math
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torchmv._device import constant, matmul, peak, summed, tile
from torchmv._methods.pairs import Shape, product_shape
from torchmv._methods.profile import RadialKernel
from torchmv._methods.query import Query
from torchmv._methods.tiles import Sources, Targets, Tiles, aligned, negligible, on_host


def sample_of(x: Tensor, count: int, start: int = 0) -> Tensor:
    """At most `count` evenly spaced rows, without gradients."""
    return x.detach()[:, min(start, x.shape[1] - 1) :: -(-x.shape[1] // count)]


def centre_of(y: Tensor) -> Tensor:
    """A point (B, 1, d) amid the cloud, which outliers do not move."""
    return sample_of(y, 15).median(1, keepdim=True).values


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """|x − y|² (B, n, m) of centred points, without care for close pairs or gradients."""
    return matmul(lifted(x.detach()), dual(lifted(y.detach())).mT)


def lifted(x: Tensor) -> Tensor:
    """(x, |x|², 1)."""
    squares = (x * x).sum(-1, keepdim=True)
    return torch.cat([x, squares, torch.ones_like(squares)], -1)


def dual(points: Tensor) -> Tensor:
    """(−2y, 1, |y|²) from a lifted y. Its product with a lifted x is |x − y|²."""
    y, squares, ones = points.split([points.shape[-1] - 2, 1, 1], -1)
    return torch.cat([-2 * y, ones, squares], -1)


def kernel_of(query: Query) -> RadialKernel:
    return cast(RadialKernel, query.kernel)


def masses_by_system(query: Query) -> Tensor:
    """The query's masses in the shape that `PairDistances` takes."""
    return query.masses().reshape(-1, query.y.shape[-2], *(query.value_shape or (1,)))


def field_shape(query: Query) -> Shape:
    out = (query.x.shape[-1] if kernel_of(query).vector else 1,)
    return (*query.x.shape[:-1], *product_shape(out, query.value_shape))


def with_moments(y: Tensor, masses: Tensor) -> Tensor:
    """The masses m and y m, (B, m, C). Sums of f times these give the sums of f (x − y) m."""
    return torch.cat([masses.flatten(2), (aligned(y, masses) * masses).flatten(2)], -1)


def from_moments(x: Tensor, sums: Tensor, masses: Tensor) -> Tensor:
    """Σ f (x − y) m = x Σ f m − Σ f y m, from the sums of f times `with_moments`."""
    count = masses.shape[2:].numel()
    first = aligned(x, masses) * sums[..., :count].unflatten(-1, masses.shape[2:])
    return first - sums[..., count:].reshape(first.shape)


@dataclass(frozen=True)
class PairDistances:
    """The kernel on all pairs of two clouds.

    Attributes:
        kernel: The kernel of distance.
        tol: The error that rounding must stay below. It decides which pairs count as close.
        neighbours: Finding the close pairs waits for the device. Given a number, any device but
            a CPU takes that many nearest sources of each target as close instead, and never waits.
    """

    kernel: RadialKernel
    tol: float
    neighbours: int | None = None

    def sums(self, x: Tensor, y: Tensor, masses: Tensor) -> Tensor:
        """Σ_j k(x_i, y_j) m_j (B, n, *out), in O(n + m) memory forward and backward."""
        if x.shape[1] > (size := self.block(y)) or x is y:
            return self._sums(x, y, masses)
        parts = zip(y.split(size, 1), masses.split(size, 1), strict=True)
        return summed(self._sums(x, *part) for part in parts)

    def block(self, y: Tensor) -> int:
        """The sources to prepare at once for a few targets, so that they stay in the cache."""
        return max(4096, 8 * tile(y) // (len(y) * y.shape[-1]))

    def close_counts(self, x: Tensor, y: Tensor) -> Tensor:
        """How many of y are close to each of x, (B, n)."""
        centre = centre_of(y)
        limits = self._closeness(x.dtype) * (x - centre).square().sum(-1, keepdim=True)
        return (squared_distances(x - centre, y - centre) <= limits).sum(-1)

    def _closeness(self, dtype: torch.dtype) -> float:
        """A pair is close if |x − y|² is at most this share of |x|²."""
        return min(max(32 * torch.finfo(dtype).eps / min(self.tol, 1e-4), 2.0**-20), 1 / 4)

    def _sums(self, x: Tensor, y: Tensor, masses: Tensor) -> Tensor:
        tiles, centre, targets, duals = self._prepared(x, y)
        # Masses of order 1 keep the products clear of subnormal numbers, which are slow.
        scale, vector = 2.0 ** y.shape[1].bit_length(), self.kernel.vector
        masses = (masses * scale).to(centre.dtype)
        channels = with_moments(y - centre, masses) if vector else masses.flatten(2)
        sums = tiles.total(targets, Sources(y, duals, masses, channels), own=x is y)
        if vector:
            return (from_moments(x - centre, sums, masses) / scale).to(x.dtype)
        if x is y:
            sums = sums + self.kernel.of_squares(x.new_zeros(1)) * channels
        return (sums / scale).to(x.dtype).unflatten(-1, masses.shape[2:])

    def _prepared(self, x: Tensor, y: Tensor) -> tuple[Tiles, Tensor, Targets, Tensor]:
        centre, flat, underflows = centre_of(y), False, False
        targets = lifted(x - centre)
        sources = targets if x is y else lifted(y - centre)
        if on_host(x):
            flat, crowded, underflows = self._survey(targets.detach(), sources.detach())
            if crowded and not flat and x.dtype == torch.float32:
                # In tight clusters many pairs are close, and float64 costs less than differences.
                centre = centre.double()
                targets, sources = lifted(x - centre), lifted(y - centre)
        limits = self._closeness(centre.dtype) * targets.detach()[..., -2]
        harmless = _typical_square(x, y).to(centre.dtype)
        tiles = Tiles(self.kernel, self.neighbours, harmless, flat, underflows)
        return tiles, centre, Targets(x, targets, limits), dual(sources)

    @torch.no_grad()
    def _survey(self, x: Tensor, y: Tensor) -> tuple[bool, bool, bool]:
        """From lifted points: whether f is flat at 0, many pairs are close, and f underflows."""
        few, eps = sample_of(x, 16), torch.finfo(x.dtype).eps
        squares = matmul(few, dual(sample_of(y, 64, start=1)).mT).abs()
        crowded = (squares <= self._closeness(x.dtype) * few[..., -2:-1]).float().mean() > 1 / 32
        sizes = self.kernel.size(squares.sqrt())

        # What rounding may change f by, on the scales of close pairs at the farthest target.
        top = x[..., -2].amax(-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny ** 0.5)
        shares = constant((0, *(2.0**k for k in range(round(math.log2(eps)) - 4, 0))), x)
        f = self.kernel.of_distances((top * shares).sqrt())
        errors = f.diff().abs() * (4 * eps / shares.diff()).clamp(max=1)
        if self.kernel.vector:
            errors = (errors + eps * f[..., 1:].abs()) * top.sqrt()
        flat = errors.amax(-1) <= min(self.tol, 1e-4) / 8 * sizes.mean(-1).median(-1).values
        return not peak(~flat), bool(peak(crowded)), bool(peak(sizes < negligible(x) ** 0.5))


def _typical_square(x: Tensor, y: Tensor) -> Tensor:
    """A positive squared distance that occurs between the clouds, or else 1."""
    largest = (sample_of(y, 64) - x.detach()[:, :1]).square().sum(-1).amax()
    return torch.where(largest > 0, largest, 1)
