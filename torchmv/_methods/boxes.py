"""What the two grid methods share: boxes that follow the cloud, outliers, and the choice of size.

Both carry the particles to nodes, apply the kernel between the nodes, and interpolate back.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NotRequired, TypedDict

import torch
from torch import Tensor

from torchmv._device import by_axis, outermost
from torchmv._law import Law, masses_of, shard_of, unchecked_law
from torchmv._methods.budget import price_of
from torchmv._methods.method import Method
from torchmv._methods.pairs import Shape, flat
from torchmv._methods.query import Query, box_of, counts, worst
from torchmv._methods.relative import goal_of

# The corners of each system's box, each (*batch, 1, d).
Box = tuple[Tensor, Tensor]
# A system has at least this many particles for each outlier at one end of an axis.
CROWD = 16
# The numbers of outliers that a plan may have, and its largest `narrowing`.
_OUTLIERS, _NARROWEST = (2, 8, 32, 128), 15
# What the small operations on outliers add to each call, in values of a plain kernel.
_OUTLYING = 500_000
# The most values of the kernel in one graph, which stores them if it cannot fuse the kernel.
_FUSED = 1 << 26


class GridPlan(TypedDict):
    # Nodes on each axis.
    size: int
    # Particles at each end of each axis that stay outside the box, as nodes of their own.
    outliers: int
    # How often the minimum box width is divided by 16, for a kernel of a tiny length scale.
    narrowing: int
    # Whether the cloud is so far from the origin that the rounding of the nodes matters.
    far: NotRequired[bool]
    # How far a mesh's transform extends beyond the box, in widths of the box. By default 1.
    padding: NotRequired[float]


class Fit(ABC):
    """The field of one query at the nodes of one plan. It keeps nothing the size of the cloud.

    The nodes fill one box round the targets and one round the law. The outliers, which the boxes
    leave out, are nodes themselves.
    """

    shape: Shape
    # That of the targets, and that of the law.
    boxes: tuple[Box, Box]

    def __init__(self, query: Query, plan: GridPlan) -> None:
        self.plan, own, axes = plan, query.targets is query.law, query.x.ndim - 1
        source = self._box(query, query.law)
        target = source if own else self._box(query, query.targets)
        self.boxes = target, source
        self._place(query, target, source)
        masses = self._spread(query, self._inner(query.law, source))
        nodal = self._transfer(query, masses)
        self._extra = None
        if plan["outliers"]:
            rows, outside = self._outliers(query.law, source)
            ranks = shard_of(query.law).evenly(rows.shape[-2])
            points = ranks.join(query.y.take_along_dim(rows, -2), -2)
            weights = ranks.join(query.masses().take_along_dim(rows, -2) * outside, -2)
            self._extra = points, weights
            self._sources = (
                torch.cat([self._nodes(target=False), points], -2),
                torch.cat([masses, weights], -2),
            )
            nodal = nodal + query.sums(self._nodes(target=True), points, weights)
        self.shape = nodal.shape[axes:]
        self._keep(flat(nodal, axes))

    def __call__(self, query: Query) -> Tensor:
        """The field at the query's targets."""
        box, x = self.boxes[0], query.x
        field = self._gather(self._inner(query.targets, box).particles)
        if self.plan["outliers"]:
            rows, outside = self._outliers(query.targets, box)
            exact = flat(query.sums(x.take_along_dim(rows, -2), *self._sources), x.ndim - 1)
            change = (exact - field.take_along_dim(rows, -2)) * outside
            field = field.scatter_add(-2, rows.expand_as(change), change)
        return field.reshape(*x.shape[:-1], *self.shape)

    def is_thin(self, query: Query) -> bool:
        """Whether some box was widened to the floor."""
        return least_side(query, self.boxes) < self._floor(query.x)

    @abstractmethod
    def estimate(self, query: Query) -> float:
        """The estimated error, which is the same for any order, padding or sharding of a cloud."""

    @abstractmethod
    def _place(self, query: Query, target: Box, source: Box) -> None:
        """Lay out the nodes."""

    @abstractmethod
    def _nodes(self, target: bool) -> Tensor:
        """(*batch, P, d)"""

    @abstractmethod
    def _spread(self, query: Query, law: Law) -> Tensor:
        """Masses (*batch, P, V) at the source nodes that stand for the law and the values."""

    @abstractmethod
    def _transfer(self, query: Query, masses: Tensor) -> Tensor:
        """Their field at the target nodes, (*batch, P, *out)."""

    @abstractmethod
    def _keep(self, nodal: Tensor) -> None:
        """Prepare to interpolate values (*batch, P, C)."""

    @abstractmethod
    def _gather(self, x: Tensor) -> Tensor:
        """Interpolate, to (*batch, n, C)."""

    def _floor(self, like: Tensor) -> float:
        return least_width(like, self.plan["narrowing"])

    def _box(self, query: Query, law: Law) -> Box:
        if not self.plan["outliers"]:
            return whole_box(query, law)
        low, high = extremes(law, self.plan["outliers"] + 1)
        return low[..., -1:, :], high[..., -1:, :]

    def _inner(self, law: Law, box: Box) -> Law:
        """The law with its outliers moved into the box, and weightless."""
        if not self.plan["outliers"]:
            return law
        x, outside = law.particles, _outside(law.particles, box)
        weights = masses_of(law) * ~outside[..., 0]
        return unchecked_law(torch.where(outside, box[0], x), weights, shard_of(law))

    def _outliers(self, law: Law, box: Box) -> tuple[Tensor, Tensor]:
        """Rows (*batch, S, 1) that include all outliers, and which of them are outliers."""
        x = law.particles
        outside = (_outside(x, box) & (masses_of(law)[..., None] > 0)).to(x.dtype)
        flags, rows = _top(outside, 2 * x.shape[-1] * self.plan["outliers"], 0.0)
        return rows.clamp(max=x.shape[-2] - 1).mT, flags.mT


class GridMethod(Method[GridPlan]):
    """The planning of a method whose accuracy is set by the number of nodes on an axis."""

    # By dimension: the size and the outliers to try first.
    FIRST: ClassVar[dict[int, tuple[int, int]]]
    # The size for a kernel that is 0 everywhere, which tells nothing of what its gradients need.
    GENEROUS: ClassVar[dict[int, int]]

    @abstractmethod
    def fit(self, query: Query, plan: GridPlan) -> Fit:
        """Carry the law to the nodes, and find the field there."""

    @abstractmethod
    def sizes(self, query: Query) -> list[int]:
        """The sizes that a plan may have, rising."""

    @abstractmethod
    def node_cost(self, query: Query, size: int) -> float:
        """The work among the nodes of one system, in kernel values."""

    @abstractmethod
    def next_size(self, size: int, excess: float, dim: int) -> float:
        """The size to try next, when the error is `excess` times too large."""

    def plan(self, query: Query) -> GridPlan:
        dim, sizes = query.x.shape[-1], self.sizes(query)
        first, outliers = self.FIRST[dim]
        size = max(s for s in sizes if s <= first)
        if self.starts_low(query, size):
            size = sizes[0]
        outliers = min(outliers, _outlier_counts(query)[-1])
        return GridPlan(size=size, outliers=outliers, narrowing=0)

    def revise(self, query: Query, plan: GridPlan) -> GridPlan:
        if self.estimate(query, plan) != 0:
            return plan
        generous = self.GENEROUS[query.x.shape[-1]]
        return plan | {"size": max(size for size in self.sizes(query) if size <= generous)}

    def starts_low(self, query: Query, size: int) -> bool:
        """Whether the work among the nodes dominates, so that it pays to refine from the least."""
        dim = query.x.shape[-1]
        return dim > 1 and self.node_cost(query, size) > 8 ** (dim - 1) * sum(counts(query))

    def apply(self, query: Query, plan: GridPlan) -> Tensor:
        return self._fitted(query, plan)(query)

    def estimate(self, query: Query, plan: GridPlan) -> float:
        known, name = query.cache.setdefault("estimates", {}), tuple(plan.values())
        if name not in known:
            known[name] = self.fresh_estimate(query, plan)
        return known[name]

    def fresh_estimate(self, query: Query, plan: GridPlan) -> float:
        """The estimate of a plan that has none yet for this query."""
        fit = self._fitted(query, plan)
        with torch.no_grad():
            return fit.estimate(query)

    def cost(self, query: Query, plan: GridPlan) -> float:
        return 2 * self.node_cost(query, plan["size"]) + 16 * sum(counts(query))

    def fuses(self, query: Query, plan: GridPlan) -> bool:
        work = query.x.shape[:-2].numel() * self.node_cost(query, plan["size"])
        return work <= _FUSED

    def refine(self, query: Query, plan: GridPlan, error: float) -> GridPlan | None:
        if narrower := self._narrowed(query, plan, error):
            return narrower
        if math.isinf(error):
            return None
        larger = [size for size in self.sizes(query) if size > plan["size"]]
        # The ends of a normal cloud can double its box by chance, and outliers would then save
        # less than they cost. Beside cheap nodes, it takes a wider box still to repay them.
        nodes = self.node_cost(query, plan["size"]) * price_of(query.kernel)
        cheap = larger and not plan["outliers"] and nodes * query.x.shape[:-2].numel() < _OUTLYING
        if (outliers := _outliers_needed(query, 4 if cheap else 2.5)) > plan["outliers"]:
            return plan | {"outliers": outliers}
        if not larger:
            return None
        wanted = self.next_size(plan["size"], min(error / goal_of(query), 1e30), query.x.shape[-1])
        return plan | {"size": min(larger, key=lambda size: abs(math.log(size / wanted)))}

    def ignores_count(self, plan: GridPlan) -> bool:
        return True

    def coarsen(self, query: Query, plan: GridPlan) -> GridPlan | None:
        smaller = [size for size in self.sizes(query) if size < plan["size"]]
        return plan | {"size": smaller[-1]} if smaller else None

    def _fitted(self, query: Query, plan: GridPlan) -> Fit:
        """The plan's fit. The latest is kept, unless it lacks gradients that are wanted now."""
        fit, recorded = query.cache.get("fit", (None, False))
        if fit is None or fit.plan != plan or (torch.is_grad_enabled() and not recorded):
            fit, _ = query.cache["fit"] = self.fit(query, plan), torch.is_grad_enabled()
        return fit

    def _is_thin(self, query: Query, plan: GridPlan) -> bool:
        """Whether some box of the plan is widened to the floor."""
        return self._fitted(query, plan).is_thin(query)

    def _narrowed(self, query: Query, plan: GridPlan, error: float) -> GridPlan | None:
        """A plan with a lower minimum box width, if that width is the cause of the error.

        A thinner box harms gradients, so it is made no thinner than need be.
        """
        if plan["narrowing"] == _NARROWEST or not self._is_thin(query, plan):
            return None
        least = self.estimate(query, plan | {"narrowing": _NARROWEST})
        if not least < min(error, self.estimate(query, plan)) / 4:
            return None
        plans = (plan | {"narrowing": n} for n in range(plan["narrowing"] + 1, _NARROWEST + 1))
        return next(p for p in plans if self.estimate(query, p) <= max(goal_of(query), 2 * least))


def _outlier_counts(query: Query) -> list[int]:
    fewest = min(counts(query))
    return [0, *(count for count in _OUTLIERS if CROWD * count <= fewest)]


def _outliers_needed(query: Query, stretch: float) -> int:
    """The fewest outliers that leave the boxes at most twice as wide as the most would.

    That is 0 unless they widen some box more than `stretch` times.
    """
    needed, options = 0, _outlier_counts(query)
    if "widths" not in query.cache:
        laws = [query.law] if query.targets is query.law else [query.targets, query.law]
        boxes = (extremes(law, options[-1] + 1) for law in laws)
        query.cache["widths"] = [(high - low).unbind(-2) for low, high in boxes]
    for widths in query.cache["widths"]:
        if worst(query, widths[0] > stretch * widths[-1]):
            enough = (n for n in options if not worst(query, widths[n] > 2 * widths[-1]))
            needed = max(needed, next(enough, 0))
    return needed


def whole_box(query: Query, law: Law) -> Box:
    """The box round all of the query's law, or of its targets."""
    low, high = box_of(query, law).chunk(2, -2)
    return low, high


def least_side(query: Query, boxes: Iterable[Box]) -> float:
    """The shortest side of any of these boxes."""
    return -max(worst(query, low - high) for low, high in boxes)


def extremes(law: Law, count: int) -> Box:
    """The lowest and the highest `count` values on each axis, (*batch, count, d), outmost first."""
    x = law.particles.detach()
    lows = highs = x
    if law.weights is not None:
        lows, highs = (x.where(law.weights[..., None] > 0, end) for end in (math.inf, -math.inf))
    ends = [-_top(lows, count, math.inf, largest=False)[0], _top(highs, count, -math.inf)[0]]
    best = torch.cat(ends, -2)
    if shard_of(law).group is not None:
        best = shard_of(law).evenly(count).join(best, -1).topk(count).values
    if law.weights is not None:  # A small system in a padded batch has fewer to spare.
        spare = shard_of(law).sum((law.weights > 0).sum(-1))[..., None, None] // CROWD
        best = best.take_along_dim(torch.arange(count, device=x.device).minimum(spare), -1)
    low, high = best.mT.chunk(2, -1)
    return -low, high


def least_width(x: Tensor, narrowing: int) -> float:
    """The width of the box round a point mass. A slope across a thinner one is mostly rounding."""
    return 2 * torch.finfo(x.dtype).eps ** (1 / 3) / 16**narrowing


def _outside(x: Tensor, box: Box) -> Tensor:
    x = by_axis(x)
    return ((x < box[0].mT) | (x > box[1].mT)).any(-2)[..., None]


def _top(x: Tensor, count: int, filler: float, largest: bool = True) -> tuple[Tensor, Tensor]:
    """`outermost`, with rows of `filler` if x has too few."""
    if x.shape[-2] < count:
        x = torch.nn.functional.pad(x, (0, 0, 0, count - x.shape[-2]), value=filler)
    return outermost(x, count, largest)


def product(lines: Tensor) -> Tensor:
    """All points (*batch, size**d, d) whose coordinates come from lines (*batch, size, d)."""
    *batch, size, dim = lines.shape
    if dim == 1:
        return lines
    columns = [
        line.reshape(*batch, *[size if other == axis else 1 for other in range(dim)])
        for axis, line in enumerate(lines.unbind(-1))
    ]
    return torch.stack(torch.broadcast_tensors(*columns), -1).reshape(*batch, -1, dim)
