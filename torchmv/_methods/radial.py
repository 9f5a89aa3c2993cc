"""The choice of a method for a kernel of distance.

In 1 to 3 dimensions a smooth, wide profile takes the Chebyshev grid, and any other the tree. In
more dimensions the low-rank method is tried. Each of them gives way to exact sums.
"""

import math
from typing import Any, TypedDict

import torch
from torch import Tensor

from torchmv._law import shard_of
from torchmv._methods import tiles
from torchmv._methods.chebyshev import Interpolation
from torchmv._methods.distances import (
    PairDistances,
    field_shape,
    kernel_of,
    masses_by_system,
    sample_of,
)
from torchmv._methods.lowrank import LowRank
from torchmv._methods.method import Method
from torchmv._methods.query import LOW_DIMENSION, Query, counts, worst
from torchmv._methods.tree.method import Tree


class RadialPlan(TypedDict):
    # A key of `_METHODS`, and that method's own plan.
    method: str
    plan: Any


class _AllPairs(Method[None]):
    """A plan that costs more than all pairs, so that the controller takes those."""

    def plan(self, query: Query) -> None:
        return None

    def apply(self, query: Query, plan: None) -> Tensor:
        # Differences never wait for the device, and in few dimensions they cost little.
        if query.x.shape[-1] <= LOW_DIMENSION or not tiles.on_host(query.x):
            return query.exact()
        return _by_products(query, None)

    def cost(self, query: Query, plan: None) -> float:
        return math.inf


class _Neighbours(Method[int]):
    """Exact sums by products on a GPU. The plan is the number of close pairs a target may have."""

    @torch.no_grad()
    def plan(self, query: Query) -> int:
        x, y = (points.reshape(-1, *points.shape[-2:]) for points in (query.x, query.y))
        # The number applies to each tile, whose sources are as many as this sample's, or fewer.
        products = PairDistances(kernel_of(query), query.tol)
        close = products.close_counts(sample_of(x, 64), sample_of(y, 4096))
        return 2 + 2 * int(worst(query, close))

    def apply(self, query: Query, plan: int) -> Tensor:
        return _by_products(query, plan)

    def refine(self, query: Query, plan: int, error: float) -> int:
        return 8 * plan

    def cost(self, query: Query, plan: int) -> float:
        targets, sources = counts(query)
        return targets * sources * (1 / 4 + 2 * plan / min(sources, 4096))


_METHODS: dict[str, Method[Any]] = {
    "all pairs": _AllPairs(),
    "products": _Neighbours(),
    "low rank": (_LOW_RANK := LowRank()),
    "chebyshev": Interpolation(),
    "tree": (_TREE := Tree()),
}


class RadialSums(Method[RadialPlan]):
    """The cheapest of the methods that meets `tol`. The plan names it."""

    def plan(self, query: Query) -> RadialPlan:
        if query.x.shape[-1] > LOW_DIMENSION:
            return _first("low rank", query) if _LOW_RANK.suits(query) else _general(query)
        at_zero = kernel_of(query).of_distances(query.x.new_zeros(1))
        if worst(query, ~at_zero.isfinite()):
            return _general(query)
        return self._cheaper(query, _first("chebyshev", query))

    def revise(self, query: Query, plan: RadialPlan) -> RadialPlan:
        revised = _METHODS[plan["method"]].revise(query, plan["plan"])
        if revised == plan["plan"]:
            return plan
        return self._cheaper(query, {"method": plan["method"], "plan": revised})

    def apply(self, query: Query, plan: RadialPlan) -> Tensor:
        return _METHODS[plan["method"]].apply(query, plan["plan"])

    def refine(self, query: Query, plan: RadialPlan, error: float) -> RadialPlan | None:
        name = plan["method"]
        finer = _METHODS[name].refine(query, plan["plan"], error)
        if name not in ("chebyshev", "low rank"):
            return None if finer is None else {"method": name, "plan": finer}
        if finer is None or math.isinf(error):
            return _general(query)
        return self._cheaper(query, {"method": name, "plan": finer})

    def fallback(self, query: Query, plan: RadialPlan) -> RadialPlan | None:
        return _general(query) if plan["method"] == "chebyshev" else None

    def coarsen(self, query: Query, plan: RadialPlan) -> RadialPlan | None:
        cheaper = _METHODS[plan["method"]].coarsen(query, plan["plan"])
        return None if cheaper is None else {"method": plan["method"], "plan": cheaper}

    def estimate(self, query: Query, plan: RadialPlan) -> float | None:
        return _METHODS[plan["method"]].estimate(query, plan["plan"])

    def cost(self, query: Query, plan: RadialPlan) -> float:
        return _METHODS[plan["method"]].cost(query, plan["plan"])

    def overhead(self, query: Query, plan: RadialPlan) -> float:
        return _METHODS[plan["method"]].overhead(query, plan["plan"])

    def ignores_count(self, plan: RadialPlan) -> bool:
        return _METHODS[plan["method"]].ignores_count(plan["plan"])

    def all_pairs(self, query: Query) -> Tensor:
        return _METHODS["all pairs"].apply(query, None)

    def remedy(self, query: Query) -> str:
        return "Raise tol, or use float64. For exact sums of any profile, use mv.Direct."

    def _cheaper(self, query: Query, plan: RadialPlan) -> RadialPlan:
        """This plan, unless the method that serves every profile costs less."""
        general, cost = _general(query), self.cost(query, plan)
        if general["method"] == "tree":
            low, high = _TREE.cost_range(query)
            # To know the tree's cost it must be built, which is worth it only for a wide range.
            if not low < cost < high or high - low < _TREE.overhead(query, general["plan"]):
                return plan if cost <= math.sqrt(low * high) else general
        return plan if cost <= self.cost(query, general) else general


def _first(name: str, query: Query) -> RadialPlan:
    return {"method": name, "plan": _METHODS[name].plan(query)}


def _general(query: Query) -> RadialPlan:
    """The first plan of the method that serves every profile."""
    if query.x.shape[-1] <= LOW_DIMENSION:
        return _first("tree", query)
    return _first("all pairs" if tiles.on_host(query.x) else "products", query)


def _by_products(query: Query, neighbours: int | None) -> Tensor:
    """The exact field. Processes that share the law gather all its particles."""
    shard, kernel = shard_of(query.law), kernel_of(query)
    x = query.x.reshape(-1, *query.x.shape[-2:])
    y = x if query.x is query.y else query.y.reshape(-1, *query.y.shape[-2:])
    masses = shard.join(masses_by_system(query), 1)
    sums = PairDistances(kernel, query.tol, neighbours).sums(x, shard.join(y, 1), masses)
    return sums.reshape(field_shape(query))
