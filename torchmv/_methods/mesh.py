"""The particle-mesh method: B-splines on an even grid, across which the FFT convolves."""

import itertools
import math
from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmv._device import constant
from torchmv._internals import has_tangent, transformed
from torchmv._law import Law, bounds_of, masses_of, shard_of
from torchmv._methods.boxes import Box, Fit, GridMethod, GridPlan, least_side, least_width
from torchmv._methods.lattice import Lattice, margin, padded
from torchmv._methods.pairs import flat
from torchmv._methods.query import Query, counts, worst
from torchmv._methods.relative import goal_of, relative, units
from torchmv._operators.mesh import gather, spread

# Multiples of 4, so that a period can be halved twice.
_SIZES = (16, 20, 24, 28, *(base << power for power in range(2, 19) for base in (8, 9, 10, 12, 14)))
# The most points in the transform of one system, and of a whole batch.
_POINTS, _ALL_POINTS = 1 << 24, 1 << 25
# The work at one point of the transform, in values of a plain kernel, by dimension.
_POINT_COST = {1: 16, 2: 12, 3: 8}
_PADDINGS = (0.125, 0.25, 0.5, 0.75)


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
        return [size for size in _SIZES if size <= 20 or self._points(query, size, 1) <= room]

    def node_cost(self, query: Query, size: int) -> float:
        return _POINT_COST[len(self.periods)] * self._points(query, size, 1)

    def cost(self, query: Query, plan: GridPlan) -> float:
        return sum(self._costs(query, plan))

    def overhead(self, query: Query, plan: GridPlan) -> float:
        return 3_000_000 if plan["outliers"] else 2_000_000

    def next_size(self, size: int, excess: float, dim: int) -> float:
        # The error falls as the spacing to the power 4, or d + 1 across a kink. A near miss costs
        # more passes over the particles than a few nodes too many, so aim beyond the goal.
        return _scaled(size, min(math.pow(1.2 * excess, 1 / (dim + 1)), math.pow(16, 1 / dim)))

    def refine(self, query: Query, plan: GridPlan, error: float) -> GridPlan | None:
        if math.isinf(error):
            return super().refine(query, plan, error)
        if (padding := self._padding(query, plan)) > plan.get("padding", 1):
            return plan | {"padding": padding}
        fit, goal = self._estimated(query, plan), goal_of(query)
        if fit.has_jump(query):
            # The error falls as the spacing to the power 2/3 or so, and not as `next_size` assumes.
            error = goal * min(error / goal, 1e3) ** (1.5 * (len(self.periods) + 1))
        finer = super().refine(query, plan, error)
        if finer is None or finer["size"] == plan["size"]:
            return finer
        # The floor of the box's width grows with the size. It must not overtake a wide cloud.
        while not fit.is_thin(query) and _floor(query.x, finer) > least_side(query, fit.boxes):
            finer = finer | {"narrowing": finer["narrowing"] + 1}
        return finer | {"padding": padding}

    def coarsen(self, query: Query, plan: GridPlan) -> GridPlan | None:
        grid, particles = self._costs(query, plan)
        smaller = [size for size in self.sizes(query) if size < plan["size"]]
        if not smaller or 8 * grid < particles:
            return None
        # Each trial is a pass over the particles, so leap as far as is safe for any profile.
        slack = 2 * self.estimate(query, plan) / goal_of(query)
        wanted = _scaled(plan["size"], max(math.pow(slack, 1 / 7), 0.5))
        size = next((size for size in smaller if size >= wanted), smaller[-1])
        return plan | {"size": size, "padding": self._padding(query, plan)}

    def remedy(self, query: Query) -> str:
        return (
            "The finest grid is too coarse for this profile and cloud. Raise tol, smooth the "
            "profile, use mv.Radial if it depends on the distance alone, or else mv.Direct or "
            "mv.RandomBatch."
        )

    def _points(self, query: Query, size: int, padding: float) -> int:
        """The points of the transform."""
        length = padded(size, _order(query, size), padding)
        return math.prod(size if math.isfinite(period) else length for period in self.periods)

    def _costs(self, query: Query, plan: GridPlan) -> tuple[float, float]:
        """The work on the grid and the work on the particles, in values of a plain kernel."""
        size, dim, channels = plan["size"], len(self.periods), math.prod(query.value_shape)
        grid = (
            _POINT_COST[len(self.periods)]
            * self._points(query, size, plan.get("padding", 1))
            * (1 + channels)
            / 2
        )
        # Each of the 2d ends has its outliers, which meet all nodes as sources and as targets.
        grid += 4 * dim * plan["outliers"] * size**dim
        particle = (_order(query, size) / 2) ** dim / 2 * channels + 2 * bool(plan["outliers"])
        return grid, particle * sum(counts(query))

    def _padding(self, query: Query, plan: GridPlan) -> float:
        """The least padding beyond which the profile is negligible. A line has little to gain."""
        fit, options = self._estimated(query, plan), _PADDINGS if len(self.periods) > 1 else ()
        return next((p for p in options if fit.tail(query, p) < goal_of(query) / 4), 1.0)

    def _estimated(self, query: Query, plan: GridPlan) -> "_Fit":
        """The plan's fit, with what its estimate found out about the profile."""
        fit = self._fitted(query, plan)
        assert isinstance(fit, _Fit)
        if fit.findings is None:
            with torch.no_grad():
                fit.estimate(query)
        return fit


def _order(query: Query, size: int) -> int:
    """Quintic splines cost 1.5^d times as much a particle, which only a tight tolerance repays."""
    return 6 if query.tol < 1e-5 and size >= 24 else 4


def _floor(like: Tensor, plan: GridPlan) -> float:
    """The least width of the box. It grows with the size, as slopes are taken across one cell."""
    return least_width(like, plan["narrowing"]) * plan["size"] / 8


def _scaled(size: int, factor: float) -> float:
    """The size that has `factor` times as many cells."""
    return (size - margin(4)) * factor + margin(4)


class _Findings(NamedTuple):
    # The profile's square on a coarser table (*batch, P), and its mean over pairs (*batch,).
    squares: Tensor
    mean_square: Tensor
    # The factor by which halving the spacing divides the error, in the worst system.
    rate: Tensor


class _Fit(Fit):
    def __init__(self, query: Query, plan: GridPlan, periods: tuple[float, ...]) -> None:
        self._periods = periods
        self.findings: _Findings | None = None
        super().__init__(query, plan)

    def estimate(self, query: Query) -> float:
        """Richardson's estimate, from the fields of grids two and four times as coarse.

        They are compared at this grid's nodes, weighted by the targets nearby. So the estimate
        takes no pass over the particles, unless there are values or other targets.
        """
        fine, axis = self._lattice, query.x.ndim - 2
        sources = self._sums if query.values is None else self._weights(query.law, target=False)
        own = query.targets is query.law
        targets = sources if own else self._weights(query.targets, target=True)
        top = fine.origins[0] + fine.spacing * constant(tuple(fine.cells), fine.spacing)
        x = fine.nodes(target=True, reach=0).clamp(fine.origins[0], top)

        coarse, sums = fine.coarser(), fine.restrict(self._sums)
        table, coarsest = coarse.table(query.kernel), coarse.coarser()
        fields = (
            self._gather(x),
            self._field(query, coarse, table, sums, x),
            self._field(query, coarsest, coarsest.table(query.kernel), coarse.restrict(sums), x),
        )
        unit, kernel_unit = units(query, torch.maximum(fields[0].abs(), fields[1].abs()))
        near, far = (
            (((a - b) / unit).square().mean(-1) * targets.flatten(axis)).sum(-1)
            for a, b in itertools.pairwise(fields)
        )
        # Halving the spacing divides the error by 16 for a smooth profile, by 4 across a kink, and
        # by 2 at a jump. A rate above 8 is not trusted: a kink may show only on the finest grid.
        rate = (far / near).sqrt().nan_to_num(0, 0).clamp(2, 8)

        table = coarse.channels(table)
        squares = (table.flatten(axis + 1) / kernel_unit).square().mean(-2)
        sources, targets = (coarse.to_nodes(fine.restrict(a)) for a in (sources, targets))
        at_nodes = coarse.convolve(squares.unflatten(-1, table.shape[axis + 1 :]), sources, ())
        size = (at_nodes.flatten(axis) * targets.flatten(axis)).sum(-1).abs()
        # On a point mass an odd profile is 0, so its size on the grid stands in.
        point = (self.boxes[1][0] == self.boxes[1][1]).flatten(-2).all(-1)
        # A narrow profile may be 0 at all the coarse nodes.
        size = torch.maximum(size + point * squares.mean(-1), near)
        errors, padding = near / (rate - 1).square(), self.plan.get("padding", 1)
        slowest = rate.flatten().gather(0, (errors / size).nan_to_num(0).flatten().argmax(0, True))
        self.findings, error = _Findings(squares, size, slowest), relative(query, errors, size)
        return error if padding == 1 else error + self.tail(query, padding)

    def has_jump(self, query: Query) -> bool:
        """Whether the error falls more slowly than it would across a kink."""
        assert self.findings is not None
        return worst(query, self.findings.rate) < 3

    def tail(self, query: Query, padding: float) -> float:
        """The profile's largest size beyond that distance, which bounds what wraps round."""
        assert self.findings is not None
        squares, size, _ = self.findings
        largest = (squares * self._lattice.coarser().beyond(padding)).amax(-1)
        return math.sqrt(worst(query, torch.where(largest == 0, 0, largest / size)))

    def _field(
        self, query: Query, lattice: Lattice, table: Tensor, sums: Tensor, x: Tensor
    ) -> Tensor:
        """The field at x by another lattice, from its table and the sums over its B-splines."""
        nodal = lattice.channels(lattice.convolve(table, lattice.to_nodes(sums), query.value_shape))
        if self._extra is not None:
            extra = flat(query.sums(lattice.nodes(target=True), *self._extra), x.ndim - 1)
            nodal = nodal + extra.mT.unflatten(-1, lattice.shape())
        return gather(lattice.grid(target=True), x, lattice.to_splines(nodal))

    def _place(self, query: Query, target: Box, source: Box) -> None:
        size, periodic = self.plan["size"], [math.isfinite(period) for period in self._periods]
        order = _order(query, size)
        width = torch.maximum(target[1] - target[0], source[1] - source[0])
        spacing = width.clamp(min=self._floor(width)) / (size - margin(order))
        origins = target[0], source[0]
        if any(periodic):
            periods = constant(self._periods, width)
            spacing = torch.where(periods.isfinite(), periods / size, spacing)
            origins = target[0] * periods.isinf(), source[0] * periods.isinf()
        cells = [size if wraps else size - margin(order) for wraps in periodic]
        self._lattice = Lattice(
            origins, spacing, cells, periodic, order, self.plan.get("padding", 1)
        )

    def _floor(self, like: Tensor) -> float:
        return _floor(like, self.plan)

    def _box(self, query: Query, law: Law) -> Box:
        low, high = super()._box(query, law)
        if not self.plan["outliers"] or all(map(math.isinf, self._periods)):
            return low, high
        # A circle has no outliers.
        wraps, (lowest, highest) = constant(self._periods, low).isfinite(), bounds_of(law)
        return torch.where(wraps, lowest, low), torch.where(wraps, highest, high)

    def _nodes(self, target: bool) -> Tensor:
        return self._lattice.nodes(target)

    def _weights(self, law: Law, target: bool) -> Tensor:
        """The sums of a law's weights over the B-splines, without its outliers."""
        law = self._inner(law, self.boxes[0 if target else 1])
        sums = spread(self._lattice.grid(target), law.particles, masses_of(law)[..., None])
        return shard_of(law).sum(sums)

    def _spread(self, query: Query, law: Law) -> Tensor:
        masses = (query if law is query.law else replace(query, law=law)).masses()
        sums = spread(self._lattice.grid(target=False), law.particles, masses)
        self._sums = shard_of(law).sum(sums)
        return self._lattice.to_nodes(self._sums).flatten(masses.ndim - 1).mT

    def _transfer(self, query: Query, masses: Tensor) -> Tensor:
        lattice, dim = self._lattice, len(self._periods)
        on_grid = masses.mT.unflatten(-1, lattice.shape())
        table = lattice.table(query.kernel)
        if lattice.padding < 1 and (table.requires_grad or transformed() or has_tangent((table,))):
            # Where the profile is negligible, its derivative by a parameter need not be.
            lattice = replace(lattice, padding=1.0)
            table = lattice.table(query.kernel)
        field = lattice.convolve(table, on_grid, query.value_shape)
        return field.flatten(-dim).movedim(-1, masses.ndim - 2)

    def _keep(self, nodal: Tensor) -> None:
        self._coefficients = self._lattice.to_splines(nodal.mT.unflatten(-1, self._lattice.shape()))

    def _gather(self, x: Tensor) -> Tensor:
        return gather(self._lattice.grid(target=True), x, self._coefficients)
