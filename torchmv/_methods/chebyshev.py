"""Chebyshev interpolation of a kernel in both its arguments, on boxes that follow the cloud."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchmv._bases import splines
from torchmv._device import quantile_rows, tabulated
from torchmv._law import Law, shard_of
from torchmv._methods import on_line
from torchmv._methods.boxes import (
    Box,
    Fit,
    GridMethod,
    GridPlan,
    least_side,
    least_width,
    whole_box,
)
from torchmv._methods.budget import STEP, is_costly, price_of
from torchmv._methods.frame import Frame
from torchmv._methods.pairs import contract, evaluate, flat, mean_square
from torchmv._methods.query import Query, counts, worst
from torchmv._methods.relative import relative, units
from torchmv._operators.build import has_twins

_SIZES = (9, *range(11, 22), 23, 25, 29, 31, 39, 47, 57, 69, 85, 105, 129, 161, 201, 257)
_LARGEST = {1: 257, 2: 69, 3: 25}
# Points at which the error is estimated. A costly kernel gets half as many.
_POINTS = 96
# Work is counted in the products of a pass, of which so many take as long as a kernel's value.
_PRODUCTS_A_VALUE = 128
# By dimension: the work of a spline at one particle, and that of one node of its grid.
_SPLINE, _GRID_NODE = {1: 200, 2: 280, 3: 750}, 400


def _levels(count: int) -> Tensor:
    return (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count


def _pass_work(size: int, count: int, dim: int, tol: float) -> tuple[float, int]:
    """The work of a pass in one channel, and the cells of its grid, or 0 for no grid."""
    cells = splines.cells_for(size, tol)
    direct = count * (size**dim + 2 * dim * size)
    # The grid's many small operations count as several thousand more nodes.
    gridded = count * _SPLINE[dim] + (cells**dim + 8192) * _GRID_NODE
    return (gridded, cells) if gridded < direct and tol >= 1e-6 else (direct, 0)


class Interpolation(GridMethod):
    """The projected particle method on Chebyshev polynomials."""

    # In space, where the cost is size⁶, even a box made smaller by a few outliers pays.
    FIRST: ClassVar = {1: (19, 0), 2: (17, 0), 3: (13, 32)}
    GENEROUS: ClassVar = {1: 105, 2: 39, 3: 19}

    def fit(self, query: Query, plan: GridPlan) -> Fit:
        return _Fit(query, plan)

    def apply(self, query: Query, plan: GridPlan) -> Tensor:
        field = on_line.field(query, plan)
        return super().apply(query, plan) if field is None else field

    def fresh_estimate(self, query: Query, plan: GridPlan) -> float:
        error = on_line.estimate(query, plan) if plan["size"] < _POINTS else None
        return super().fresh_estimate(query, plan) if error is None else error

    def sizes(self, query: Query) -> list[int]:
        return [size for size in _SIZES if size <= _LARGEST[query.x.shape[-1]]]

    def revise(self, query: Query, plan: GridPlan) -> GridPlan:
        far = self._is_far(query, plan)
        return super().revise(query, plan | {"far": True} if far else plan)

    def refine(self, query: Query, plan: GridPlan, error: float) -> GridPlan | None:
        if not plan.get("far") and self._is_far(query, plan):
            return plan | {"far": True}
        return super().refine(query, plan, error)

    def coarsen(self, query: Query, plan: GridPlan) -> GridPlan | None:
        if plan.get("far") and not self._is_far(query, plan):
            return plan | {"far": False}
        cost, least = self.cost(query, plan), self.cost(query, plan | {"size": _SIZES[0]})
        spare = (cost - least) * price_of(query.kernel) * query.x.shape[:-2].numel()
        # A small saving is not worth the trial, nor the risk of steps that must be taken again.
        if 10 * spare < cost * query.x.shape[:-2].numel() + STEP:
            return None
        return super().coarsen(query, plan)

    def cost(self, query: Query, plan: GridPlan) -> float:
        (targets, sources), size, dim = counts(query), plan["size"], query.x.shape[-1]
        outliers, channels = 2 * dim * plan["outliers"], math.prod(query.value_shape)
        # The kernel is taken to be a force, with a component for each axis.
        passes = _pass_work(size + 1, sources, dim, query.tol)[0]
        passes += dim * _pass_work(size, targets, dim, query.tol)[0]
        boxes = (4 if outliers else 1) * (targets + sources)
        return (size**dim + outliers) ** 2 + channels * passes / _PRODUCTS_A_VALUE + boxes

    def overhead(self, query: Query, plan: GridPlan) -> float:
        return 1_800_000 if plan["outliers"] else 800_000

    def starts_low(self, query: Query, size: int) -> bool:
        work = self.node_cost(query, size) * price_of(query.kernel)
        return query.x.shape[-1] > 1 and work > 4 * sum(counts(query))

    def node_cost(self, query: Query, size: int) -> float:
        return size ** (2 * query.x.shape[-1])

    def next_size(self, size: int, excess: float, dim: int) -> float:
        # The error of a smooth kernel falls geometrically. Overshooting costs size^2d.
        return size * min(1 + math.log10(excess) / (4 + 2 * dim), 1 + 1 / dim)

    def remedy(self, query: Query) -> str:
        return (
            "The kernel is too rough, or too narrow beside the cloud, for polynomials. Use "
            "mv.Radial if it depends on the distance alone, mv.Convolution if on x − y alone, or "
            "else mv.RandomBatch or mv.Direct."
        )

    def _is_far(self, query: Query, plan: GridPlan) -> bool:
        """Whether rounding moves the nodes by a part of their box that `tol` would notice."""
        offset = max(worst(query, Frame(box, plan).offset()) for box in self._boxes(query, plan))
        return offset * torch.finfo(query.x.dtype).eps > min(query.tol, 1e-4) / 8

    def _is_thin(self, query: Query, plan: GridPlan) -> bool:
        return least_side(query, self._boxes(query, plan)) < least_width(query.x, plan["narrowing"])

    def _boxes(self, query: Query, plan: GridPlan) -> Sequence[Box]:
        """The plan's boxes. Without outliers they need no fit, which a line does not make."""
        if plan["outliers"]:
            return self._fitted(query, plan).boxes
        laws = [query.law] if query.targets is query.law else [query.targets, query.law]
        return [whole_box(query, law) for law in laws]


class _Fit(Fit):
    """k(x, y) ≈ Σ L_a(x) k(ξ_a, η_b) L_b(y), for the Lagrange polynomials L of the nodes."""

    def estimate(self, query: Query) -> float:
        """Compare with sums at points between the target nodes, from two sets of source nodes.

        The nodes of the next size lie between these, where a kink or a narrow peak shows.
        """
        size, axes = self.plan["size"], query.x.ndim - 1
        source, finer = self._source, size + 1
        fine = plain = source.masses(self._gamma, finer, finer)
        if query.values is not None:
            inner = self._inner(query.law, self.boxes[1])
            plain = source.masses(source.moments(inner, None, finer), finer, finer)
        where = plain
        if self._target is not source:
            inner = self._inner(query.targets, self.boxes[0])
            where = self._target.masses(self._target.moments(inner, None, finer), finer, finer)
        x, shares = self._target.nodes(finer), where[..., 0].abs()
        # Of many nodes, some stand for all, at even quantiles of the masses.
        if x.shape[-2] > _POINTS:
            count = _POINTS // 2 if is_costly(query.kernel) else _POINTS
            levels = tabulated(_levels, count, like=x)
            x = x.take_along_dim(quantile_rows(shares.cumsum(-1), levels)[..., None], -2)
            shares = torch.ones_like(levels)

        same = flat(query.sums(x, self._nodes(target=False), self._masses), axes)
        k = evaluate(query.kernel, x, source.nodes(finer))
        other = flat(contract(k, fine, query.value_shape), axes)
        found = self._gather(x)
        if self._extra is not None:
            found = found - flat(query.sums(x, *self._extra), axes)
        unit, kernel_unit = units(query, fields := torch.cat([found, same, other], -1))
        # The gaps from `found` to `same`, and from there to `other`.
        gaps = (fields / unit).unflatten(-1, (3, -1)).diff(dim=-2)
        errors = 2 * gaps.square().mean((-2, -1))
        squares = mean_square(k, kernel_unit, plain)
        return relative(query, (errors * shares).sum(-1), (squares * shares).sum(-1).abs())

    def _place(self, query: Query, target: Box, source: Box) -> None:
        self._source = self._target = self._frame(source, query.law, query.tol)
        if target is not source:
            self._target = self._frame(target, query.targets, query.tol)

    def _frame(self, box: Box, law: Law, tol: float) -> Frame:
        # Far from the origin, an even grid's corner would be rounded as well. A GPU would add to
        # the grid's nodes in no fixed order, and so lose equal bits from run to run.
        x = law.particles
        if self.plan.get("far") or not has_twins(x.device.type):
            return Frame(box, self.plan)
        cells = _pass_work(self.plan["size"], shard_of(law).total, x.shape[-1], tol)[1]
        return Frame(box, self.plan, cells)

    def _nodes(self, target: bool) -> Tensor:
        return (self._target if target else self._source).nodes(self.plan["size"])

    def _spread(self, query: Query, law: Law) -> Tensor:
        # The estimate needs one degree more than the field.
        size = self.plan["size"]
        self._gamma = self._source.moments(law, query.values, size + 1)
        self._masses = self._source.masses(self._gamma, size, size + 1)
        return self._masses

    def _transfer(self, query: Query, masses: Tensor) -> Tensor:
        return query.sums(self._nodes(target=True), self._nodes(target=False), masses)

    def _keep(self, nodal: Tensor) -> None:
        self._coefficients = self._target.coefficients(nodal, self.plan["size"])

    def _gather(self, x: Tensor) -> Tensor:
        return self._target.series(x, self._coefficients, self.plan["size"])
