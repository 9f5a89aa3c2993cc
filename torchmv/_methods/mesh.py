"""Local cubic interpolation on an even grid, across which the FFT carries a convolution."""

import math
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from torchmv._device import by_axis, by_rows, constant, pieces, tile
from torchmv._law import Law, bounds_of, shard_of
from torchmv._methods.boxes import Box, Fit, GridMethod, GridPlan, product
from torchmv._methods.pairs import evaluate, flat, product_shape, widen
from torchmv._methods.query import Query
from torchmv._methods.relative import relative, units
from torchmv._operators.basis import outer

_SIZES = tuple(base << power for power in range(2, 20) for base in (4, 5, 6))
# The most points in the transform of one system, and of a whole batch.
_POINTS, _ALL_POINTS = 1 << 24, 1 << 25
# A float32 cell that took more particles than this would lose digits.
_CROWD = 512


class Mesh(GridMethod):
    """`size` nodes an axis, one spacing apart in both boxes, or evenly round a period.

    Args:
        periods: The period of each axis; inf for an open one.
    """

    FIRST: ClassVar = {1: (256, 0), 2: (64, 0), 3: (32, 0)}
    GENEROUS: ClassVar = {1: 2048, 2: 256, 3: 64}

    def __init__(self, periods: tuple[float, ...]) -> None:
        self.periods = periods

    def fit(self, query: Query, plan: GridPlan) -> Fit:
        return _Fit(query, plan, self.periods)

    def sizes(self, query: Query) -> list[int]:
        room = min(_POINTS, _ALL_POINTS // query.x.shape[:-2].numel())
        return [s for s in _SIZES if s <= 20 or math.prod(_lengths(self.periods, s)) <= room]

    def node_cost(self, query: Query, size: int) -> float:
        return 8 * math.prod(_lengths(self.periods, size))

    def next_size(self, size: int, excess: float, dim: int) -> float:
        # The error falls as the spacing to the power 4, or d + 1 across a kink. A near miss costs
        # more passes over the particles than a few nodes too many, so aim beyond the goal.
        return size * min((1.5 * excess) ** (1 / (dim + 1)), 16 ** (1 / dim))

    def remedy(self, query: Query) -> str:
        return (
            "The finest grid is too coarse for this profile and cloud. Raise tol, smooth the "
            "profile, use mv.Radial if it depends on the distance alone, or else mv.Direct or "
            "mv.RandomBatch."
        )


class _Fit(Fit):
    def __init__(self, query: Query, plan: GridPlan, periods: tuple[float, ...]) -> None:
        self._periods = periods
        super().__init__(query, plan)

    def estimate(self, query: Query) -> float:
        """Half the distance to the field from a grid twice as coarse."""
        coarse = _Fit(query, self.plan | {"size": self.plan["size"] // 2}, self._periods)
        axes, plain = query.x.ndim - 1, replace(query, values=None, value_shape=())
        fields = torch.stack([flat(self(query), axes), flat(coarse(query), axes)])
        unit, kernel_unit = units(query, fields.abs().amax(0))
        gap = ((fields[0] - fields[1]) / unit).square().mean(-1) / 4
        table = (flat(coarse._table(query), axes) / kernel_unit).square().mean(-1, keepdim=True)
        masses = coarse._spread(plain, coarse._inner(query.law, coarse._boxes[1]))
        coarse._keep(coarse._convolve(plain, table, masses))
        squares = coarse._gather(coarse._inner(query.targets, coarse._boxes[0]).particles)
        means = query.targets.mean(lambda _: torch.stack([gap, squares[..., 0]], -1))[..., 0, :]
        # On a point mass an odd profile is 0, so its size on the grid stands in.
        point = (self._boxes[1][0] == self._boxes[1][1]).flatten(-2).all(-1)
        return relative(query, means[..., 0], means[..., 1].abs() + point * table.mean((-2, -1)))

    def _place(self, query: Query, target: Box, source: Box) -> None:
        size, periods = self.plan["size"], self._periods
        self._wraps = [math.isfinite(period) for period in periods]
        width = torch.maximum(target[1] - target[0], source[1] - source[0])
        # One node lies below the box, and two above, for the stencils at its ends.
        self._spacing = width.clamp(min=self._floor(width)) / (size - 4)
        self._origins = target[0], source[0]
        if any(self._wraps):
            lengths = constant(periods, width)
            self._spacing = torch.where(lengths.isfinite(), lengths / size, self._spacing)
            self._origins = target[0] * lengths.isinf(), source[0] * lengths.isinf()

    def _floor(self, like: Tensor) -> float:
        # Slopes are taken across one spacing.
        return super()._floor(like) * self.plan["size"] / 8

    def _box(self, query: Query, law: Law) -> Box:
        low, high = super()._box(query, law)
        if not self.plan["outliers"] or all(map(math.isinf, self._periods)):
            return low, high
        # A circle has no outliers.
        wraps, (lowest, highest) = constant(self._periods, low).isfinite(), bounds_of(law)
        return torch.where(wraps, lowest, low), torch.where(wraps, highest, high)

    def _nodes(self, target: bool) -> Tensor:
        origin = self._origins[0 if target else 1]
        steps = torch.arange(-1, self.plan["size"] - 1, dtype=origin.dtype, device=origin.device)
        return product(origin + self._spacing * steps[:, None])

    def _stencils(self, x: Tensor, origin: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes round each point and their weights, both (*batch, 4**d, n)."""
        size, taps = self.plan["size"], torch.arange(4, device=x.device)[:, None]
        u = (by_axis(x) - origin.mT) / self._spacing.mT
        cell = u.detach().floor()
        s = u - cell
        # Lagrange's cubics through −1, 0, 1 and 2.
        near, far = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
        weights = torch.stack([near * (2 - s), far * (s - 1), -far * s, near * (s + 1)], -2)
        index = None
        for first, wraps in zip(cell.long().unbind(-2), self._wraps, strict=True):
            first = first.unsqueeze(-2)
            # The clamp only ever acts on what is not finite, whose weights are NaN.
            line = (first + taps).remainder(size) if wraps else first.clamp(0, size - 4) + taps
            if index is not None:
                line = (index.unsqueeze(-2) * size + line.unsqueeze(-3)).flatten(-3, -2)
            index = line
        assert index is not None
        return index, outer(weights.unbind(-3))

    def _spread(self, query: Query, law: Law) -> Tensor:
        y, masses = law.particles, replace(query, law=law).masses()
        *batch, count, dim = y.shape
        cells, lanes = self.plan["size"] ** dim, math.prod(batch) * masses.shape[-1]
        total = y.new_zeros(())
        for rows in pieces(count, self._rows(y, lanes, cells)):
            index, weights = self._stencils(y[..., rows, :], self._origins[1])
            # The tile's particles take turns on copies of the grid, so that no cell is crowded.
            taps, taken = index.shape[-2:]
            copies = max(1, min(taken // _CROWD, 2 * taps * taken // cells))
            index = index + torch.arange(taken, device=y.device) % copies * cells
            parts = (weights.unsqueeze(-3) * masses[..., rows, :].mT.unsqueeze(-2)).flatten(-2)
            grid = y.new_zeros(*batch, masses.shape[-1], copies * cells)
            grid = grid.scatter_add(-1, index.flatten(-2).unsqueeze(-2).expand_as(parts), parts)
            total = total + grid.unflatten(-1, (copies, cells)).sum(-2)
        return shard_of(law).sum(total).mT

    def _transfer(self, query: Query, masses: Tensor) -> Tensor:
        return self._convolve(query, self._table(query), masses)

    def _table(self, query: Query) -> Tensor:
        """The profile at all offsets between nodes, in the FFT's order: (*batch, L, *out)."""
        lengths, spacing = _lengths(self._periods, self.plan["size"]), self._spacing
        shift, origin = self._origins[0] - self._origins[1], torch.zeros_like(spacing)

        def part(rows: slice) -> Tensor:
            index = torch.arange(*rows.indices(math.prod(lengths)), device=spacing.device)
            steps = []
            for length in reversed(lengths):
                steps.append((index + length // 2) % length - length // 2)
                index = index // length
            z = shift + spacing * torch.stack(steps[::-1]).mT.to(spacing.dtype)
            return evaluate(query.kernel, z, origin).squeeze(z.ndim - 1)

        rows = max(1024, 2 * tile(spacing) // spacing.shape[:-2].numel())
        return by_rows(part, math.prod(lengths), rows, spacing.ndim - 2)

    def _convolve(self, query: Query, table: Tensor, masses: Tensor) -> Tensor:
        size, lengths, axis = (
            self.plan["size"],
            _lengths(self._periods, self.plan["size"]),
            masses.ndim - 2,
        )
        dims = tuple(range(-len(lengths), 0))
        rank = len(product_shape(table.shape[axis + 1 :], query.value_shape))
        masses = masses.reshape(*masses.shape[:-1], *query.value_shape)

        def spectrum(array: Tensor, shape: list[int]) -> Tensor:
            grid = widen(array, axis + 1, rank).movedim(axis, -1).unflatten(-1, shape)
            return torch.fft.rfftn(grid, lengths, dims)

        both = spectrum(table, lengths) * spectrum(masses, [size] * len(lengths))
        field = torch.fft.irfftn(both, lengths, dims)[..., *[slice(size)] * len(lengths)]
        return field.flatten(dims[0]).movedim(-1, axis)

    def _keep(self, nodal: Tensor) -> None:
        self._nodal = nodal.mT.contiguous()

    def _gather(self, x: Tensor) -> Tensor:
        def part(rows: slice) -> Tensor:
            index, weights = self._stencils(x[..., rows, :], self._origins[0])
            places = index.flatten(-2).unsqueeze(-2).expand(*self._nodal.shape[:-1], -1)
            near = self._nodal.gather(-1, places).unflatten(-1, index.shape[-2:])
            return (near * weights.unsqueeze(-3)).sum(-2).mT

        # The gradient of each tile is a whole grid.
        grid = self._nodal.shape[-1] if self._nodal.requires_grad else 0
        return by_rows(part, x.shape[-2], self._rows(x, self._nodal.shape[:-1].numel(), grid), -2)

    @staticmethod
    def _rows(x: Tensor, lanes: int, grid: int) -> int:
        """Particles in a tile, which is at least as large as a grid that each tile copies."""
        return max(_CROWD, max(4 * tile(x) // lanes, grid) // 4 ** x.shape[-1])


def _lengths(periods: tuple[float, ...], size: int) -> list[int]:
    """The transform's length on each axis. An open one is doubled, so that nothing wraps round."""
    return [size if math.isfinite(period) else 2 * size for period in periods]
