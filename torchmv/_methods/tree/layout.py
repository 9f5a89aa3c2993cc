"""Two trees and their pairs of boxes, as a linear map from values at sources to sums at targets."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmv._operators.tree_boxes import Boxes, Pairs
from torchmv._operators.tree_pairs import Blocks, Table, closest, pair_moments, pair_sums
from torchmv._operators.tree_transfers import Grids, anterpolate, interpolate, unit_grid


class Side:
    """The targets or the sources: a cloud's sorted particles, then the nodes of its grids."""

    def __init__(self, boxes: Boxes, order: int, *used: Tensor) -> None:
        """`used` lists the blocks that take part. Only their boxes get a grid."""
        self._order, (d, n) = boxes.order, boxes.points.shape
        takes_part = boxes.counts.new_zeros(2 * len(boxes.counts), dtype=torch.bool)
        for blocks in used:
            takes_part.index_fill_(0, blocks, True)
        has_grid = takes_part[1::2]
        chosen = has_grid.nonzero()[:, 0]
        low, high, starts, counts = (part[chosen] for part in boxes[2:6])
        self._grids = Grids(boxes.points, low, high - low, starts, counts, order)
        nodes = self._grids.size.T[..., None] * unit_grid(order, boxes.points)[:, None]
        self.blocks = Blocks(
            torch.cat([boxes.points, nodes.flatten(1)], 1),
            torch.stack([torch.zeros_like(boxes.low), boxes.low], 1).flatten(0, 1),
            torch.stack([boxes.starts, n + order**d * (has_grid.cumsum(0) - 1)], 1).flatten(),
            torch.stack([boxes.counts, order**d * has_grid], 1).flatten(),
        )

    def spread(self, values: Tensor) -> Tensor:
        """Values (channels, particles) at the sorted particles, and their shares at the nodes."""
        values = values.gather(1, self._order.expand_as(values))
        return torch.cat([values, anterpolate(self._grids, values).flatten(1)], 1)

    def collect(self, sums: Tensor) -> Tensor:
        """The transpose of `spread`."""
        (d, n), grids = self._grids.particles.shape, self._grids
        nodal = sums[:, n:].unflatten(1, (len(grids.starts), grids.order**d))
        total = interpolate(grids, nodal).add_(sums[:, :n])
        return torch.empty_like(total).scatter_(1, self._order.expand_as(total), total)


@dataclass(frozen=True)
class Layout:
    """Pairs of blocks that stand for every pair of a target and a source once."""

    targets: Side
    sources: Side
    pairs: Pairs

    @staticmethod
    def of(targets: Boxes, sources: Boxes, pairs: Pairs, order: int) -> "Layout":
        if targets is sources:
            both = Side(targets, order, pairs.targets, pairs.sources)
            return Layout(both, both, pairs)
        return Layout(
            Side(targets, order, pairs.targets), Side(sources, order, pairs.sources), pairs
        )

    @cached_property
    def transposed(self) -> "Layout":
        """The layout in which the targets and the sources have changed places."""
        columns, order = self.pairs.sources.sort(stable=True)
        rows, _, near, far = (part[order] for part in self.pairs)
        return Layout(self.sources, self.targets, Pairs(columns, rows, near, far))

    def sums(self, table: Table, values: Tensor, rank: int) -> Tensor:
        """Σ_j φ(|z|²) z^⊗rank values[c, j], of shape (channels, d^rank, targets)."""
        blocks = self.targets.blocks, self.sources.blocks
        sums = pair_sums(*blocks, self.pairs, table, self.sources.spread(values), rank)
        return self.targets.collect(sums.flatten(0, 1)).unflatten(0, sums.shape[:2])

    def moments(self, table: Table, values: Tensor, rank: int, weights: Tensor) -> Tensor:
        """The derivative of Σ weights · sums by the table's coefficients."""
        blocks = self.targets.blocks, self.sources.blocks
        spread = self.targets.spread(weights.flatten(0, 1)).unflatten(0, weights.shape[:2])
        return pair_moments(*blocks, self.pairs, table, self.sources.spread(values), rank, spread)

    def work(self) -> Tensor:
        """How many values of the kernel `sums` takes."""
        rows, columns = self.targets.blocks.counts, self.sources.blocks.counts
        return (rows.gather(0, self.pairs.targets) * columns.gather(0, self.pairs.sources)).sum()

    def span(self, rank: int) -> tuple[float, float]:
        """The least positive squared distance that `sums` meets, and a bound on the greatest."""
        rows, columns, near, far = self.pairs
        if not len(far) or not (most := float(far.max())):
            return 1.0, 1.0

        def least_of(chosen: Tensor) -> float:
            chosen, blocks = chosen.nonzero()[:, 0], (self.targets.blocks, self.sources.blocks)
            return min(most, float(closest(*blocks, rows[chosen], columns[chosen], rank)))

        # Boxes that meet give a bound, which only a few other pairs can beat.
        least = least_of(near == 0)
        if least == most:
            return min(most, float(near.where(near > 0, most).min())), most
        return min(least, least_of((near > 0) & (near < least))), most
