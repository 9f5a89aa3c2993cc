"""The points of a query in their trees, and the sizes of the field that its errors are set by."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchmv._device import by_axis, pieces, quantile_rows
from torchmv._methods.profile import RadialKernel
from torchmv._operators.tree_boxes import Boxes, split

# The typical size of the field is taken from this many targets and sources of each system.
_TARGETS, _SOURCES = 16, 256


def by_coordinate(points: Tensor) -> Tensor:
    """Points (*batch, n, d) as (d, systems · n)."""
    return by_axis(points.reshape(-1, points.shape[-1])).contiguous()


class Clouds:
    """Targets and sources, with a tree for each system.

    Args:
        x: The targets (systems, n, d), or the same tensor as `y`.
        y: The sources (systems, m, d). All points are finite.
        weights: Those of the targets, (systems, n).
        masses: The size of each source's weight times value, (systems, m).
        leaf: The most points in a leaf.
    """

    def __init__(self, x: Tensor, y: Tensor, weights: Tensor, masses: Tensor, leaf: int) -> None:
        self.systems, self._weights, self._masses = len(y), weights, masses
        self.sources = split(by_coordinate(y), self.systems, leaf)
        self.targets = self.sources if x is y else split(by_coordinate(x), self.systems, leaf)

    def span(self, nodes: int) -> tuple[float, float]:
        """The least positive side of a box with over `nodes` points, and the largest distance."""
        t, s, roots = self.targets, self.sources, slice(self.systems)
        extent = torch.maximum(t.high[roots] - s.low[roots], s.high[roots] - t.low[roots])
        least = most = max(float(extent.norm(dim=1).max()), torch.finfo(extent.dtype).tiny ** 0.5)
        for boxes in (s,) if t is s else (t, s):
            sides = (boxes.high - boxes.low).amax(1)
            counted = (boxes.counts > nodes) & (sides > 0)
            least = min(least, float(sides.where(counted, most).min()))
        return max(least, torch.finfo(extent.dtype).tiny ** 0.5), most

    def classes(self, count: int) -> Tensor:
        """For each source box, the last k < count for which it has at most 2^−k of the mass."""
        m, boxes = self._masses.shape[1], self.sources
        running = torch.nn.functional.pad(self._running, (1, 0)).flatten()
        starts = boxes.starts + boxes.starts // m
        share = running[starts + boxes.counts] - running[starts]
        return (-torch.frexp(share.clamp(2.0**-count, 1)).exponent).clamp(min=0).long()

    def floor(self, kernel: RadialKernel) -> float:
        """A lower estimate of the median of E|k(x, Y)| over the targets, in the worst system.

        It is NaN if the profile is not finite on one of the pairs that it samples.
        """
        x, y = (b.points.unflatten(1, (self.systems, -1)) for b in (self.targets, self.sources))
        weights = self._sorted(self._weights, self.targets).cumsum(1)
        chosen, stand_ins = _quantiles(weights, _TARGETS), _quantiles(self._running, _SOURCES)
        x = x.take_along_dim(chosen[None], 2)[..., None]
        # Each estimate is a quadrature: sources (systems, targets, ·) and their masses.
        rules = [(stand_ins[:, None], 1 / _SOURCES * self._running[:, -1:, None])]
        if self.targets is self.sources:
            # A narrow kernel may reach none of those, but it does reach neighbours in the tree.
            m, count = y.shape[2], min(y.shape[2], _SOURCES)
            first = (chosen - count // 2).clamp(0, m - count)
            near = first[..., None] + torch.arange(count, device=first.device)
            rules.append((near, self._shares[:, None].take_along_dim(near, 2)))
        lowest = []
        for some in pieces(self.systems, 4):
            estimates = []
            for rows, masses in rules:
                z = x[:, some] - y[:, some, None].take_along_dim(rows[None, some], 3)
                r = z.square().sum(0).sqrt()
                estimates.append((kernel.size(r).where(r > 0, 0) * masses[some]).sum(-1))
            sizes = torch.stack(estimates).amax(0)
            lowest.append(sizes.kthvalue(_TARGETS // 4).values.min() + 0 * sizes.max())
        floor = float(torch.stack(lowest).min())
        return floor if math.isnan(floor) else max(floor, 1024 * torch.finfo(y.dtype).tiny)

    @cached_property
    def _shares(self) -> Tensor:
        """Each sorted source's share of its system's mass."""
        masses = self._sorted(self._masses, self.sources)
        return masses / masses.cumsum(1)[:, -1:].clamp(min=torch.finfo(masses.dtype).tiny)

    @cached_property
    def _running(self) -> Tensor:
        return self._shares.cumsum(1)

    def _sorted(self, array: Tensor, boxes: Boxes) -> Tensor:
        return array.flatten().gather(0, boxes.order).view(array.shape)


def _quantiles(running: Tensor, count: int) -> Tensor:
    """The rows (systems, count) in the middle of `count` equal parts of a cumulative mass."""
    levels = (torch.arange(count, dtype=running.dtype, device=running.device) + 0.5) / count
    return quantile_rows(running, levels)
