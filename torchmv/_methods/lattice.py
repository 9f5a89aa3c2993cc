"""A convolution between two even grids, and the maps between values at nodes and B-splines.

Arrays on a grid have the shape (*batch, channels, *nodes).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmv._device import by_rows, constant, tile
from torchmv._methods.pairs import Kernel, Shape, evaluate, product_shape
from torchmv._operators.mesh import Grid

# The nodes on either side whose values make up one B-spline's coefficient.
REACH = 3
# On an array of up to this many numbers, an operation takes hardly longer than its call.
_SHORT = 1024
# A multiple of every length whose prime factors are at most 7.
_SMOOTH = 210**32


def _quasi_interpolant(order: int) -> list[float]:
    """The weights of neighbouring values in a B-spline's coefficient.

    A B-spline damps a wave of frequency θ by (s / arcsin s)^order, where s = sin(θ/2). The weights
    are the inverse of that as a series in s² = −δ²/4, for the second difference δ². Unlike
    interpolation, this is local, so neither a kink nor the grid's end is felt far away.
    """
    ratio = [math.comb(2 * j, j) / 4**j / (2 * j + 1) for j in range(REACH + 1)]
    series = [1.0] + [0.0] * REACH
    for _ in range(order):
        series = [sum(series[i] * ratio[j - i] for i in range(j + 1)) for j in range(REACH + 1)]
    return [
        (-1) ** k * sum(series[j] * math.comb(2 * j, j + k) / 4**j for j in range(k, REACH + 1))
        for k in map(abs, range(-REACH, REACH + 1))
    ]


_QUASI_INTERPOLANTS = {order: _quasi_interpolant(order) for order in (4, 6)}


@dataclass(frozen=True)
class Lattice:
    """Two grids of equal cells, one for the targets and one for the sources.

    An open axis has `order` − 1 more B-splines than cells, and `REACH` more nodes at either end.

    Attributes:
        origins: The lower corners of the targets' grid and of the sources', (*batch, 1, d).
        spacing: The sides of a cell, (*batch, 1, d).
        cells: Their number on each axis.
        periodic: Whether each axis wraps round.
        order: That of the B-splines.
        padding: The empty room that the transform adds to an open axis, in widths of the grid. With
            1 nothing wraps round. With less, the kernel must be negligible at that distance.
    """

    origins: tuple[Tensor, Tensor]
    spacing: Tensor
    cells: list[int]
    periodic: list[bool]
    order: int
    padding: float = 1.0

    def grid(self, target: bool) -> Grid:
        """The B-splines of the targets, or of the sources."""
        origin, splines = self.origins[0 if target else 1], self._counts(self.order - 1)
        return Grid(origin, self.spacing.reciprocal(), splines, self.periodic, self.order)

    def shape(self) -> list[int]:
        """The nodes on each axis."""
        return self._counts(margin(self.order))

    def nodes(self, target: bool, reach: int = REACH) -> Tensor:
        """The nodes (*batch, P, d). With a `reach` of 0 they are the centres of the B-splines."""
        counts = self._counts(self.order - 1 + 2 * reach)
        steps = [
            self._range(count) - (self.order // 2 - 1 + (0 if wraps else reach))
            for count, wraps in zip(counts, self.periodic, strict=True)
        ]
        return self._points(self.origins[0 if target else 1], steps)

    def to_nodes(self, sums: Tensor) -> Tensor:
        """Masses at the nodes, from sums over the B-splines: `to_splines` transposed."""
        for axis, wraps in self._axes():
            pad = REACH if wraps else 2 * REACH
            sums = _filter(_pad(sums, axis, pad, pad, wraps), axis, _QUASI_INTERPOLANTS[self.order])
        return sums

    def to_splines(self, values: Tensor) -> Tensor:
        """The coefficients of the B-splines, from a function's values at the nodes."""
        for axis, wraps in self._axes():
            values = _pad(values, axis, REACH, REACH, wraps) if wraps else values
            values = _filter(values, axis, _QUASI_INTERPOLANTS[self.order])
        return values

    def coarser(self) -> "Lattice":
        """The lattice with twice the spacing, and full padding."""
        cells = [-(-count // 2) for count in self.cells]
        return replace(self, spacing=2 * self.spacing, cells=cells, padding=1.0)

    def restrict(self, sums: Tensor) -> Tensor:
        """Sums over the B-splines of `coarser`, each of which is a sum of this lattice's."""
        order = self.order
        weights = [math.comb(order, k) / 2 ** (order - 1) for k in range(order + 1)]
        for axis, wraps in self._axes():
            after = 0 if wraps else order - 1 + self.cells[axis] % 2
            sums = _filter(_pad(sums, axis, order - 1, after, wraps), axis, weights, stride=2)
        return sums

    def table(self, kernel: Kernel) -> Tensor:
        """The kernel at all offsets between nodes, in the FFT's order: (*batch, *out, *lengths)."""
        lengths, axis = self._lengths(), self.spacing.ndim - 2
        first, *rest = self._offsets()
        shift, zero = self.origins[0] - self.origins[1], torch.zeros_like(self.spacing)

        def part(rows: slice) -> Tensor:
            k = evaluate(kernel, self._points(shift, [first[rows], *rest]), zero).squeeze(axis + 1)
            return k.movedim(axis, -1).unflatten(-1, (-1, *lengths[1:]))

        slab = self.spacing.shape[:-2].numel() * math.prod(lengths[1:])
        return by_rows(part, lengths[0], max(1, 2 * tile(zero) // slab), -len(lengths))

    def convolve(self, table: Tensor, masses: Tensor, value_shape: Shape) -> Tensor:
        """The field (*batch, *out, *nodes) at the targets' nodes, of masses at the sources'."""
        lengths, shape, batch = self._lengths(), self.shape(), self.spacing.shape[:-2]
        dims = list(range(-len(lengths), 0))
        out = table.shape[len(batch) : dims[0]]
        rank = len(product_shape(out, value_shape))

        def aligned(array: Tensor, channels: Shape) -> Tensor:
            ones = [1] * (rank - len(channels))
            return array.reshape(*batch, *ones, *channels, *array.shape[dims[0] :])

        table, masses = aligned(table, out), aligned(masses, value_shape)
        # One axis at a time, a CPU need not transform the rows that are empty or will be dropped.
        together = 1 if table.is_cpu and not torch.compiler.is_compiling() else len(dims)
        last, others = dims[-together:], dims[:-together]
        spectrum = torch.fft.rfftn(masses, lengths[-together:], last)
        for axis in reversed(others):
            spectrum = torch.fft.fft(spectrum, lengths[axis], axis)
        spectrum = torch.fft.rfftn(table, dim=dims) * spectrum
        for axis in others:
            spectrum = torch.fft.ifft(spectrum, dim=axis).narrow(axis, 0, shape[axis])
        field: Tensor = torch.fft.irfftn(spectrum, lengths[-together:], last)
        for axis in last:
            field = field.narrow(axis, 0, shape[axis])
        return field

    def beyond(self, distance: float) -> Tensor:
        """Which of a table's P entries lie that many widths of the grid out on an open axis."""
        lines = [
            offsets.abs() >= (math.inf if wraps else distance * (cells - 1) - 1)
            for offsets, cells, wraps in zip(
                self._offsets(), self.cells, self.periodic, strict=True
            )
        ]
        return torch.stack(torch.meshgrid(lines, indexing="ij")).any(0).flatten()

    def channels(self, array: Tensor) -> Tensor:
        """An array (*batch, *out, *nodes) with `out` as one axis."""
        return array.unsqueeze(axis := self.spacing.ndim - 2).flatten(axis, -len(self.cells) - 1)

    def _counts(self, extra: int) -> list[int]:
        return [n if p else n + extra for n, p in zip(self.cells, self.periodic, strict=True)]

    def _lengths(self) -> list[int]:
        pairs = zip(self.shape(), self.periodic, strict=True)
        return [n if wraps else padded(n, self.order, self.padding) for n, wraps in pairs]

    def _offsets(self) -> list[Tensor]:
        """The offsets between nodes on each axis, in the FFT's order."""
        return [(self._range(n) + n // 2) % n - n // 2 for n in self._lengths()]

    def _axes(self) -> list[tuple[int, bool]]:
        return list(enumerate(self.periodic, -len(self.periodic)))

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, dtype=self.spacing.dtype, device=self.spacing.device)

    def _points(self, corner: Tensor, steps: list[Tensor]) -> Tensor:
        """All points (*batch, P, d) that lie one of `steps` from `corner` on each axis."""
        dim, lines = len(steps), []
        for axis, step in enumerate(steps):
            line = torch.addcmul(corner[..., axis], self.spacing[..., axis], step)
            lines.append(line.unflatten(-1, [-1 if a == axis else 1 for a in range(dim)]))
        return torch.stack(torch.broadcast_tensors(*lines), -dim - 1).flatten(-dim).mT


def margin(order: int) -> int:
    """How many more nodes than cells an open axis has."""
    return order - 1 + 2 * REACH


def padded(nodes: int, order: int, padding: float) -> int:
    """The transform's length on an open axis. It is even and has no prime factor above 7."""
    half = nodes - int((1 - padding) * (nodes - margin(order)) / 2)
    while _SMOOTH % half:
        half += 1
    return 2 * half


def _pad(array: Tensor, axis: int, before: int, after: int, wraps: bool) -> Tensor:
    if not wraps:
        return torch.nn.functional.pad(array, [0, 0] * (-axis - 1) + [before, after])
    ends = array.narrow(axis, -before, before), array.narrow(axis, 0, after)
    return torch.cat([ends[0], array, ends[1]], axis)


def _filter(array: Tensor, axis: int, weights: Sequence[float], stride: int = 1) -> Tensor:
    """Σ_k weights[k] · array[stride · i + k] along an axis."""
    windows = array.unfold(axis, len(weights), stride)
    if array.numel() <= _SHORT and not torch.compiler.is_compiling():
        return (windows * constant(tuple(weights), array)).sum(-1)
    first, *rest = windows.unbind(-1)
    total = first * weights[0]
    for weight, shifted in zip(weights[1:], rest, strict=True):
        total.add_(shifted, alpha=weight)
    return total
