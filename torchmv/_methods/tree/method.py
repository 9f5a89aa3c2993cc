"""The tree as a `Method`: its plans, their cost, and the field with its gradients."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchmv._law import masses_of, shard_of
from torchmv._methods.distances import kernel_of
from torchmv._methods.method import Method
from torchmv._methods.pairs import product_shape
from torchmv._methods.query import Query, counts, worst
from torchmv._methods.tree.clouds import Clouds, by_coordinate
from torchmv._methods.tree.partition import Partition, TreePlan, partition_of
from torchmv._methods.tree.sums import Sums
from torchmv._methods.tree.table import differentiable, most_terms
from torchmv._operators.dispatch import recorded, reverse_only

# Up to this many pairs in a system, all are summed, to within a few roundings.
_FEW = 1 << 20
# Costs, in values of the kernel in torch: of a call, of a point, and of a native pair.
_CALL, _POINT, _PAIR = 250_000, 40, 1 / 12
# Those of a first call, with its table and its boxes, and of each point in it.
_TRIAL, _BUILDING = 3_000_000, 200
# The native pairs a target that even a smooth profile takes, by dimension.
_FEWEST = {1: 10, 2: 200, 3: 2000}
# No plan is finer than `tol` by more than this.
_FINEST = 1000


class Tree(Method[TreePlan]):
    """Interpolation in the boxes of an adaptive tree, which is built anew in each call.

    Two boxes that are small beside their distance interact through grids of nodes (Fong and Darve,
    2009). A box with fewer particles than nodes takes part by its particles, and particles meet the
    grids of all their boxes directly (Wilson, Vaughn and Krasny, arXiv 2012.06925).
    """

    def plan(self, query: Query) -> TreePlan:
        if math.prod(counts(query)) <= _FEW:
            return {"order": 0, "leaf": 256, "tol": 8 * torch.finfo(query.x.dtype).eps}
        return _plan(query.x.shape[-1], min(query.tol, 0.03))

    def apply(self, query: Query, plan: TreePlan) -> Tensor:
        if not _serves(query):
            return query.exact()
        kernel, shard, prepared = kernel_of(query), shard_of(query.law), _prepared(query, plan)
        rank, masses = int(kernel.vector), prepared.masses
        if (partition := prepared.partition) is None:
            shape = len(masses), query.x.shape[-1] ** rank, query.x.shape[:-1].numel()
            return _shaped(query, masses.new_full(shape, math.nan))
        sums = partition.layout.sums(partition.table, masses, rank)
        moving, trainable = recorded(query.x, query.y), recorded(_at_one(query))
        if moving or trainable or recorded(query.law.weights, query.values):
            layout, table = prepared.for_gradients(trainable)
            tables = differentiable(kernel, table, most_terms(plan["tol"]), moving)
            y, masses = (by_coordinate(shard.join(a, -2)) for a in (query.y, query.masses()))
            sums = Sums(layout, table, by_coordinate(query.x), y)(tables, masses, rank, known=sums)
        return _shaped(query, sums)

    def refine(self, query: Query, plan: TreePlan, error: float) -> TreePlan | None:
        finest = max(query.tol / _FINEST, 8 * torch.finfo(query.x.dtype).eps)
        if plan["tol"] <= finest or not math.isfinite(error):
            return None
        return _plan(query.x.shape[-1], max(plan["tol"] * query.tol / (3 * error), finest))

    def cost(self, query: Query, plan: TreePlan) -> float:
        least = _least_cost(query) if _serves(query) else math.inf
        if least > math.prod(counts(query)):
            return least
        partition = _prepared(query, plan).partition
        work = query.x.new_zeros(()) if partition is None else partition.layout.work()
        channels = 1 if query.values is None else query.values.shape[-1]
        return least + _PAIR * (2 + channels) / 3 * worst(query, work) / query.x.shape[:-2].numel()

    def overhead(self, query: Query, plan: TreePlan) -> float:
        return _TRIAL + _BUILDING * sum(counts(query)) * query.x.shape[:-2].numel()

    def cost_range(self, query: Query) -> tuple[float, float]:
        """The least that a plan usually costs, and the most, for which no tree has to be built."""
        (targets, sources), least = counts(query), _least_cost(query)
        fewest = min(sources, _FEWEST[query.x.shape[-1]])
        return least + _PAIR * targets * fewest, least + _PAIR * targets * sources

    def remedy(self, query: Query) -> str:
        return (
            "The profile may jump, oscillate or lose digits. Use mv.Direct for exact sums, "
            "mv.RandomBatch for sampled ones, or float64, or raise tol."
        )


def _least_cost(query: Query) -> float:
    return _CALL / query.x.shape[:-2].numel() + _POINT * sum(counts(query)) / 2


def _serves(query: Query) -> bool:
    """Whether the points have values to build a tree from, and only reverse mode follows them."""
    tensors = query.x, query.y, query.law.weights, query.values, _at_one(query)
    return reverse_only(*tensors) and query.x.untyped_storage().device.type != "meta"


def _at_one(query: Query) -> Tensor:
    """A value of the profile, which shows whether autograd follows its parameters."""
    return kernel_of(query).of_distances(query.x.new_ones(1))


def _plan(dim: int, tol: float) -> TreePlan:
    digits = -math.log10(tol)
    order = max(2, round({1: 2 * digits, 2: 1.2 * digits, 3: digits}[dim]))
    return {"order": order, "leaf": max(64, 2 * order**dim), "tol": tol}


class _Prepared:
    """All that a call works out from its points, before it sums.

    Attributes:
        masses: Weight times value of the sources of all ranks, (V, systems · N).
    """

    @torch.no_grad()
    def __init__(self, query: Query, plan: TreePlan) -> None:
        self.plan, self._kernel, shard = plan, kernel_of(query), shard_of(query.law)
        y = shard.join(query.y, -2).detach()
        self._y = y.reshape(-1, *y.shape[-2:])
        own = query.x is query.y and shard.group is None
        self._x = self._y if own else query.x.detach().reshape(-1, *query.x.shape[-2:])
        self.masses = by_coordinate(shard.join(query.masses(), -2).detach())
        self._masses = self.masses.abs().sum(0).view(len(self._y), -1)
        self._weights = masses_of(query.targets).detach().reshape(len(self._y), -1)
        # A ratio is wanted as accurately where the field is small.
        self._leeway = 1e-6 if query.measure == "ratio" else 1.0

    @cached_property
    @torch.no_grad()
    def partition(self) -> Partition | None:
        """None if the field is not finite."""
        limit = torch.finfo(self._x.dtype).max ** 0.5 / 16
        if not all(points.abs().max() < limit for points in (self._x, self._y)):
            return None
        self._clouds = Clouds(self._x, self._y, self._weights, self._masses, self.plan["leaf"])
        self._floor = self._clouds.floor(self._kernel) * self._leeway
        return None if math.isnan(self._floor) else self._partition(self._floor, False)

    @torch.no_grad()
    def for_gradients(self, trainable: bool) -> Partition:
        """A finer one. Derivatives weigh the near pairs more, and have values of their own."""
        return self._partition(self._floor / 1024, trainable)

    def _partition(self, floor: float, trainable: bool) -> Partition:
        clouds, leaf = self._clouds, self.plan["leaf"]
        while (
            partition := partition_of(self._kernel, clouds, self.plan, floor, trainable)
        ) is None:
            leaf *= 2
            clouds = Clouds(self._x, self._y, self._weights, self._masses, leaf)
        return partition


def _prepared(query: Query, plan: TreePlan) -> _Prepared:
    prepared: _Prepared | None = query.cache.get("tree")
    if prepared is None or prepared.plan != plan:
        prepared = query.cache["tree"] = _Prepared(query, plan)
    return prepared


def _shaped(query: Query, sums: Tensor) -> Tensor:
    """Sums (values, components, points) as a field, in which the first two axes broadcast."""
    out, values = (sums.shape[1],), query.value_shape
    shape = product_shape(out, values)
    if 1 in sums.shape[:2]:
        rows = sums.flatten(0, 1)
    else:
        i, j = (torch.arange(math.prod(s), device=sums.device).view(s) for s in (values, out))
        rows = sums[i, j].flatten(0, -2)
    return torch.stack(rows.unbind(), -1).reshape(*query.x.shape[:-1], *shape)
