"""Exact sums of a kernel of distance in any dimension, through products of matrices.

With the cloud centred, |x − y|² = |x|² + |y|² − 2 x·y is one product. Its rounding error is about
ε (|x|² + |y|²), which swamps the distance of a close pair. So the close pairs of each tile are
taken out of the product, and summed from their differences x − y.

Arrays here have exactly one batch axis: points are (B, n, d), and masses (B, m, *v) with at least
one axis in v, which broadcasts against the kernel's value.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmv._device import matmul, peak, tile, traced
from torchmv._internals import transformed
from torchmv._methods.profile import RadialKernel

# A pair is close if |x − y|² ≤ _CLOSE · |x|². Other squared distances keep 5 and 12 digits.
_CLOSE = {torch.float32: 2.0**-5, torch.float64: 2.0**-11}
# The same for float32 points whose products are taken in float64.
_CLOSE_WIDENED = 2.0**-26
# Beyond this many pairs, the backward pass evaluates each tile again instead of storing it.
_STORED = 1 << 22

# The system, the target and the source of each of some pairs.
Pairs = tuple[Tensor, ...]


def on_host(x: Tensor) -> bool:
    """Whether the data in x can steer the computation at no cost."""
    return x.is_cpu


def sample_of(x: Tensor, count: int, start: int = 0) -> Tensor:
    """At most `count` evenly spaced rows, without gradients."""
    return x.detach()[:, min(start, x.shape[1] - 1) :: -(-x.shape[1] // count)]


def centre_of(y: Tensor) -> Tensor:
    """A point (B, 1, d) amid the cloud, which outliers do not move."""
    return sample_of(y, 15).median(1, keepdim=True).values


def squared_distances(x: Tensor, y: Tensor, centre: Tensor) -> Tensor:
    """|x − y|² (B, n, m), without care for close pairs: good enough to choose points by."""
    return matmul(_lifted(x.detach() - centre), _dual(_lifted(y.detach() - centre)).mT)


def close_counts(x: Tensor, y: Tensor, centre: Tensor) -> Tensor:
    """How many of y are close to each of x, (B, n)."""
    limits = _CLOSE[x.dtype] * (x.detach() - centre).square().sum(-1, keepdim=True)
    return (squared_distances(x, y, centre) <= limits).sum(-1)


def _lifted(x: Tensor) -> Tensor:
    """(x, |x|², 1)."""
    squares = (x * x).sum(-1, keepdim=True)
    return torch.cat([x, squares, torch.ones_like(squares)], -1)


def _dual(lifted: Tensor) -> Tensor:
    """(−2y, 1, |y|²), whose product with a lifted x is |x − y|²."""
    y, squares, ones = lifted.split([lifted.shape[-1] - 2, 1, 1], -1)
    return torch.cat([-2 * y, ones, squares], -1)


def with_moments(y: Tensor, masses: Tensor) -> Tensor:
    """The masses m and y m, (B, m, C). Sums of f times these give the sums of f (x − y) m."""
    return torch.cat([masses.flatten(2), (_aligned(y, masses) * masses).flatten(2)], -1)


def from_moments(x: Tensor, sums: Tensor, masses: Tensor) -> Tensor:
    """Σ f (x − y) m = x Σ f m − Σ f y m, from the sums of f times `with_moments`."""
    count = masses.shape[2:].numel()
    first = _aligned(x, masses) * sums[..., :count].unflatten(-1, masses.shape[2:])
    return first - sums[..., count:].reshape(first.shape)


def _aligned(points: Tensor, masses: Tensor) -> Tensor:
    """Points with axes before their coordinates, so that they broadcast against the masses."""
    return points.unflatten(-1, (*[1] * (masses.ndim - points.ndim), -1))


class _Targets(NamedTuple):
    points: Tensor
    lifted: Tensor
    # The squared distance (B, n) within which a source is close.
    limits: Tensor


class _Sources(NamedTuple):
    points: Tensor
    dual: Tensor
    masses: Tensor
    # What the profile multiplies: the masses, and for a vector kernel their moments.
    channels: Tensor


@dataclass(frozen=True)
class Products:
    """The kernel on all pairs of two clouds.

    Attributes:
        kernel: The kernel of distance.
        neighbours: Finding the close pairs waits for the device. Given a number, any device but
            a CPU takes that many nearest sources of each target as close instead, and never waits.
    """

    kernel: RadialKernel
    neighbours: int | None = None

    def sums(self, x: Tensor, y: Tensor, masses: Tensor) -> Tensor:
        """Σ_j k(x_i, y_j) m_j (B, n, *out), in O(n + m) memory forward and backward."""
        tiles, centre, targets, dual = self._prepared(x, y)
        # Masses of order 1 keep the products clear of subnormal numbers, which are slow.
        scale, vector = 2.0 ** y.shape[1].bit_length(), self.kernel.vector
        masses = (masses * scale).to(centre.dtype)
        channels = with_moments(y - centre, masses) if vector else masses.flatten(2)
        sums = tiles.total(targets, _Sources(y, dual, masses, channels), own=x is y)
        if vector:
            return (from_moments(x - centre, sums, masses) / scale).to(x.dtype)
        if x is y:
            sums = sums + self.kernel.of_squares(x.new_zeros(1)) * channels
        return (sums / scale).to(x.dtype).unflatten(-1, masses.shape[2:])

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        """f(|x_i − y_j|), (B, n, m)."""
        tiles, _, targets, dual = self._prepared(x, y)
        f, pairs = tiles.far(targets, dual, diagonal=False)
        if pairs is None:
            return f
        system, i, j = pairs
        squares = (x[system, i] - y[system, j]).square().sum(-1)
        return f.index_put(pairs, self.kernel.of_squares(squares))

    def _prepared(self, x: Tensor, y: Tensor) -> tuple["_Tiles", Tensor, _Targets, Tensor]:
        centre, close, underflows = centre_of(y), _CLOSE[x.dtype], False
        if on_host(x):
            crowded, underflows = self._survey(x, y, centre)
            if crowded and x.dtype == torch.float32:
                # In tight clusters many pairs are close, and float64 costs less than differences.
                centre, close = centre.double(), _CLOSE_WIDENED
        sources = _lifted(y - centre)
        targets = sources if x is y else _lifted(x - centre)
        norms = targets.detach()[..., -2]
        typical = 4 * (norms.mean() + sources.detach()[..., -2].mean())
        tiles = _Tiles(
            self.kernel, self.neighbours, torch.where(typical > 0, typical, 1), underflows
        )
        return tiles, centre, _Targets(x, targets, close * norms), _dual(sources)

    @torch.no_grad()
    def _survey(self, x: Tensor, y: Tensor, centre: Tensor) -> tuple[bool, bool]:
        """Whether many pairs of a sample are close, and whether f all but underflows on any."""
        x, y = sample_of(x, 8), sample_of(y, 64, start=1)
        squares = squared_distances(x, y, centre)
        close = squares < _CLOSE[x.dtype] * (x - centre).square().sum(-1, keepdim=True)
        small = self.kernel.of_distances(squares.abs().sqrt()).abs() < _negligible(x) ** 0.8
        return peak(close.float().mean()) > 1 / 32, bool(peak(small))


@dataclass(frozen=True)
class _Tiles:
    """The sums of f times the channels, a tile of pairs at a time."""

    kernel: RadialKernel
    neighbours: int | None
    # A squared distance at which the profile and its slope are finite, to stand in for close pairs.
    harmless: Tensor
    # Whether to flush subnormal values of f to 0. They slow a CPU's products down a hundredfold.
    underflows: bool

    def total(self, x: _Targets, y: _Sources, own: bool) -> Tensor:
        """The sums (B, n, C). In a cloud's `own` pairs, each point's with itself is left out."""
        pairs = x.limits.numel() * y.points.shape[1]
        lean = pairs > _STORED and self._recorded(x.points, y.points, y.masses)
        depth, height, width = self._shape(x.points, y.points, own, lean)
        layers = []
        for targets, sources in zip(_split(x, depth, 0), _split(y, depth, 0), strict=True):
            rows, columns = _split(targets, height, 1), _split(sources, width, 1)
            sums: dict[int, Tensor] = {}
            for i, row in enumerate(rows):
                # Within one cloud, tile (i, j) serves as tile (j, i) too.
                for j in range(i if own else 0, len(columns)):
                    parts = row, columns[j], columns[i] if own and i < j else None, own and i == j
                    if lean:
                        found = checkpoint(self._sums, *parts, use_reentrant=False)
                    else:
                        found = self._sums(*parts)
                    for block, part in zip((i, j), found, strict=False):
                        sums[block] = sums[block] + part if block in sums else part
            layers.append(_joined([sums.pop(i) for i in range(len(rows))], 1))
        return _joined(layers, 0)

    def far(self, x: _Targets, dual: Tensor, diagonal: bool) -> tuple[Tensor, Pairs | None]:
        """f (B, n, m) with 0 at the close pairs, and those pairs. The `diagonal` is left out."""
        squares = matmul(x.lifted, dual.mT)
        if diagonal:
            squares.diagonal(0, 1, 2).copy_(self.harmless)
        pairs = self._close(squares.detach(), x.limits, diagonal)
        if pairs is not None:
            squares.index_put_(pairs, self.harmless)
        if not on_host(squares):
            # Close pairs beyond the `neighbours` may have been rounded to 0 or less.
            squares = squares.clamp(min=x.limits[..., None] * torch.finfo(squares.dtype).eps)
        f = self.kernel.of_distances(squares.to(x.points.dtype).sqrt_())
        if self.underflows:
            flushed = torch.hardshrink(f.detach(), _negligible(f))
            f = f + (flushed - f.detach()) if traced(f) else flushed
        if diagonal:
            f = f.diagonal_scatter(f.new_zeros(f.shape[:2]), 0, 1, 2)
        return f if pairs is None else f.index_put(pairs, f.new_zeros(())), pairs

    def _sums(
        self, x: _Targets, y: _Sources, mirror: _Sources | None, diagonal: bool
    ) -> tuple[Tensor, ...]:
        """The sums at x from y and, if x is given as sources in `mirror`, at y from those."""
        f, pairs = self.far(x, y.dual, diagonal)
        f = f.to(y.channels.dtype)
        here = self._with_close(matmul(f, y.channels), x.points, y, pairs)
        if mirror is None:
            return (here,)
        pairs = pairs and (pairs[0], pairs[2], pairs[1])
        return here, self._with_close(matmul(f.mT, mirror.channels), y.points, mirror, pairs)

    def _with_close(self, sums: Tensor, x: Tensor, y: _Sources, pairs: Pairs | None) -> Tensor:
        if pairs is None:
            return sums
        system, i, j = pairs
        rows, columns = system * x.shape[1] + i, system * y.points.shape[1] + j
        masses = _taken(y.masses, columns)
        k = self.kernel(_taken(x, rows), _taken(y.points, columns))
        terms = (_aligned(k, masses) * masses).flatten(1)
        if self.kernel.vector:
            # These are whole terms f (x − y) m, so they join what `from_moments` subtracts.
            terms = torch.nn.functional.pad(-terms, (sums.shape[-1] - terms.shape[-1], 0))
        # Each of these two adds in a fixed order on its kind of device.
        if on_host(sums):
            return sums.flatten(0, 1).index_add(0, rows, terms).view_as(sums)
        return sums.index_put((system, i), terms, accumulate=True)

    def _close(self, squares: Tensor, limits: Tensor, diagonal: bool) -> Pairs | None:
        """The pairs within `limits`. Where their number must be fixed, each target's nearest."""
        if on_host(squares) and not transformed():
            system, i = (squares.amin(-1) <= limits).nonzero().unbind(1)
            if not len(i):
                return None
            row, j = (squares[system, i] <= limits[system, i, None]).nonzero().unbind(1)
            system, i = system[row], i[row]
            return tuple(index[i != j] for index in (system, i, j)) if diagonal else (system, i, j)
        count = self.neighbours
        if count is None or on_host(squares):
            count = int(peak((squares <= limits[..., None]).sum(-1)))
        if (count := min(count, squares.shape[-1] - diagonal)) == 0:
            return None
        if diagonal:
            squares = squares.diagonal_scatter(torch.full_like(limits, torch.inf), 0, 1, 2)
        j = squares.topk(count, largest=False, sorted=False).indices
        system, i = (torch.arange(size, device=j.device) for size in j.shape[:2])
        indices = torch.broadcast_tensors(system[:, None, None], i[:, None], j)
        return tuple(index.flatten() for index in indices)

    def _shape(self, x: Tensor, y: Tensor, own: bool, lean: bool) -> tuple[int, int, int]:
        """The most systems, targets and sources in a tile."""
        (_, n, dim), m = x.shape, y.shape[1]
        if not on_host(x):
            # The differences of the close pairs must fit too.
            area = tile(x) // max(1, min(self.neighbours or m, 4096) * dim // min(m, 4096))
        else:
            # Autograd keeps a few nodes for each tile, so they may grow only as n + m.
            area = max(4 * tile(x), 8 * (n + m) if lean else 0)
        side = math.isqrt(area)
        # A longer product of matrices would lose digits in float32.
        width = min(m, 4096, side if own else max(side, area // n))
        height = width if own else min(n, area // width)
        return max(1, area // (width * height)), height, width

    def _recorded(self, x: Tensor, *arrays: Tensor) -> bool:
        if not torch.is_grad_enabled() or transformed():
            return False
        probe = self.kernel.of_distances(x.new_ones(1))
        return any(array.requires_grad for array in (x, *arrays, probe))


def _negligible(like: Tensor) -> float:
    """A size whose products with numbers of order 1 are about to be subnormal."""
    return 1024 * torch.finfo(like.dtype).tiny


def _taken(array: Tensor, rows: Tensor) -> Tensor:
    return array.flatten(0, 1).index_select(0, rows)


_Side = TypeVar("_Side", _Targets, _Sources)


def _split(side: _Side, size: int, axis: int) -> list[_Side]:
    """Even pieces of at most `size`. Unlike slices, they share one node of the backward pass."""
    if (count := side.points.shape[axis]) <= size:
        return [side]
    pieces = (array.chunk(-(-count // size), axis) for array in side)
    return [type(side)(*piece) for piece in zip(*pieces, strict=True)]


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
