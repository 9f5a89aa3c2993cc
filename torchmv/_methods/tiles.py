"""The inner loop of `distances.PairDistances`: a profile on tiles of squared distances."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmv._device import matmul, peak, tile, traced
from torchmv._internals import transformed
from torchmv._methods.profile import RadialKernel, WithoutUnderflow

# Beyond this many pairs, the backward pass evaluates each tile again instead of storing it.
_STORED = 1 << 22

# The system, the target and the source of each of some pairs.
Pairs = tuple[Tensor, ...]


def on_host(x: Tensor) -> bool:
    """Whether the data in x can steer the computation at no cost."""
    return x.is_cpu


class Targets(NamedTuple):
    points: Tensor
    lifted: Tensor
    # The squared distance (B, n) within which a source is close.
    limits: Tensor


class Sources(NamedTuple):
    points: Tensor
    duals: Tensor
    masses: Tensor
    # What the profile multiplies: the masses, and for a vector kernel their moments.
    channels: Tensor


@dataclass(frozen=True)
class Tiles:
    """The sums of f times the channels, a tile of pairs at a time."""

    kernel: RadialKernel
    neighbours: int | None
    # A squared distance at which the profile and its slope are finite, to stand in for close pairs.
    harmless: Tensor
    # Whether f is so flat at 0 that close pairs need no care.
    flat: bool
    # Whether to flush subnormal values of f to 0. They slow a CPU's products down a hundredfold.
    underflows: bool

    def total(self, x: Targets, y: Sources, own: bool) -> Tensor:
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

    def _far(self, x: Targets, duals: Tensor, diagonal: bool) -> tuple[Tensor, Pairs | None]:
        """f (B, n, m) with 0 at the close pairs, and those pairs. The `diagonal` is left out."""
        squares = matmul(x.lifted, duals.mT)
        if diagonal:
            squares.diagonal(0, 1, 2).copy_(self.harmless)
        pairs = None if self.flat else self._close(squares.detach(), x.limits, diagonal)
        if pairs is not None:
            squares.index_put_(pairs, self.harmless)
        if self.flat:
            squares.clamp_min_(torch.finfo(squares.dtype).tiny ** 0.5)
        elif not on_host(squares):
            # Close pairs beyond the `neighbours` may have been rounded to 0 or less.
            squares = squares.clamp(min=x.limits[..., None] * torch.finfo(squares.dtype).eps)
        with WithoutUnderflow() if self.underflows else nullcontext():
            f = self.kernel.of_distances(squares.to(x.points.dtype).sqrt_())
        if self.underflows:
            flushed = torch.hardshrink(f.detach(), negligible(f))
            f = f + (flushed - f.detach()) if traced(f) else flushed
        if diagonal:
            f = f.diagonal_scatter(f.new_zeros(f.shape[:2]), 0, 1, 2)
        return f if pairs is None else f.index_put(pairs, f.new_zeros(())), pairs

    def _sums(
        self, x: Targets, y: Sources, mirror: Sources | None, diagonal: bool
    ) -> tuple[Tensor, ...]:
        """The sums at x from y and, if x is given as sources in `mirror`, at y from those."""
        f, pairs = self._far(x, y.duals, diagonal)
        f = f.to(y.channels.dtype)
        here = self._with_close(matmul(f, y.channels), x.points, y, pairs)
        if mirror is None:
            return (here,)
        pairs = pairs and (pairs[0], pairs[2], pairs[1])
        return here, self._with_close(matmul(mirror.channels.mT, f).mT, y.points, mirror, pairs)

    def _with_close(self, sums: Tensor, x: Tensor, y: Sources, pairs: Pairs | None) -> Tensor:
        if pairs is None:
            return sums
        system, i, j = pairs
        rows, columns = system * x.shape[1] + i, system * y.points.shape[1] + j
        masses = _taken(y.masses, columns)
        k = self.kernel(_taken(x, rows), _taken(y.points, columns))
        terms = (aligned(k, masses) * masses).flatten(1)
        if self.kernel.vector:
            # These are whole terms f (x − y) m, so they join what `from_moments` subtracts.
            terms = torch.nn.functional.pad(-terms, (sums.shape[-1] - terms.shape[-1], 0))
        # Each of these two adds in a fixed order on its kind of device.
        if on_host(sums):
            return sums.flatten(0, 1).index_add(0, rows, terms.to(sums.dtype)).view(sums.shape)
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


def aligned(points: Tensor, masses: Tensor) -> Tensor:
    """Points with axes before their coordinates, so that they broadcast against the masses."""
    return points.unflatten(-1, (*[1] * (masses.ndim - points.ndim), -1))


def negligible(like: Tensor) -> float:
    """A size whose products with numbers of order 1 are about to be subnormal."""
    return 1024 * torch.finfo(like.dtype).tiny


def _taken(array: Tensor, rows: Tensor) -> Tensor:
    return array.flatten(0, 1).index_select(0, rows)


_Side = TypeVar("_Side", Targets, Sources)


def _split(side: _Side, size: int, axis: int) -> list[_Side]:
    """Even pieces of at most `size`. Unlike slices, they share one node of the backward pass."""
    if (count := side.points.shape[axis]) <= size:
        return [side]
    pieces = (array.chunk(-(-count // size), axis) for array in side)
    return [type(side)(*piece) for piece in zip(*pieces, strict=True)]


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
