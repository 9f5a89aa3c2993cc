"""The field of a ratio, E[k v] / E[k], which needs more than each of the two fields does.

A method's error is about the same everywhere, so it swamps the ratio where there is little mass
nearby. The points with the least mass therefore get exact sums.
"""

from typing import Any, TypedDict

import torch
from torch import Tensor

from torchmv._device import traced
from torchmv._law import shard_of
from torchmv._methods.method import Method
from torchmv._methods.pairs import flat
from torchmv._methods.probes.sampling import take
from torchmv._methods.query import Query, counts, worst

# Slopes err most at a cloud's ends, and the small mass there magnifies that. So at least this
# many points get the gradients of exact sums.
_FOR_GRADIENTS = 8


class AveragingPlan(TypedDict):
    # The plan of the method itself.
    plan: object
    # The points of each system and rank that get exact sums.
    exact: int


class Averaging(Method[AveragingPlan]):
    """A method for a query whose last value is 1, so that the last channel is the mass."""

    def __init__(self, method: Method[Any]) -> None:
        self._method = method

    def plan(self, query: Query) -> AveragingPlan:
        return {"plan": self._method.plan(query), "exact": 0}

    def revise(self, query: Query, plan: AveragingPlan) -> AveragingPlan:
        return plan | {"plan": self._method.revise(query, plan["plan"])}

    def apply(self, query: Query, plan: AveragingPlan) -> Tensor:
        whole = self._method.apply(query, plan["plan"])
        if not (count := max(plan["exact"], _FOR_GRADIENTS * traced(whole))):
            return whole
        field, shard = flat(whole, query.x.ndim - 1), shard_of(query.law)
        masses = field[..., -1].detach()
        if query.targets.weights is not None:
            masses = torch.where(query.targets.weights > 0, masses, torch.inf)
        rows = masses.topk(min(count, masses.shape[-1]), largest=False).indices
        # Each rank sends the same number of points, and adds its own particles' part for all.
        points = take(query.x, rows[..., torch.arange(count, device=rows.device) % rows.shape[-1]])
        ranks = shard.evenly(count)
        sums = shard.sum(query.sums(ranks.join(points, -2), query.y, query.masses()))
        exact = flat(sums, field.ndim - 1).narrow(-2, ranks.offset, rows.shape[-1])
        if count > plan["exact"]:  # The further points give their slopes, and keep their values.
            further = torch.arange(rows.shape[-1], device=rows.device)[:, None] >= plan["exact"]
            exact = torch.where(
                further, take(field, rows).detach() + (exact - exact.detach()), exact
            )
        return field.scatter(-2, rows[..., None].expand_as(exact), exact).reshape(whole.shape)

    def refine(self, query: Query, plan: AveragingPlan, error: float) -> AveragingPlan:
        """The cheaper of a finer plan and more exact sums."""
        with torch.no_grad():
            masses = flat(self._method.apply(query, plan["plan"]), query.x.ndim - 1)[..., -1]
        # No true mass is negative, so the lowest one shows the size of the error.
        rounding = 8 * torch.finfo(masses.dtype).eps
        noise = (-2 * masses.amin(-1, True)).maximum(rounding * masses.amax(-1, True))
        swamped = int(worst(query, (masses <= noise).sum(-1)))
        more = plan | {"exact": max(4, 3 * plan["exact"], 3 * swamped // 2)}
        estimate = self._method.estimate(query, plan["plan"])
        if estimate is not None and estimate < rounding:
            return more
        if (finer := self._method.refine(query, plan["plan"], error)) is None:
            return more
        return min(plan | {"plan": finer}, more, key=lambda option: self.cost(query, option))

    def fallback(self, query: Query, plan: AveragingPlan) -> AveragingPlan | None:
        surer = self._method.fallback(query, plan["plan"])
        return None if surer is None else plan | {"plan": surer}

    def estimate(self, query: Query, plan: AveragingPlan) -> float | None:
        # That of the two fields, which the ratio's error is seldom below.
        return self._method.estimate(query, plan["plan"])

    def cost(self, query: Query, plan: AveragingPlan) -> float:
        exact = plan["exact"] * len(shard_of(query.law).counts)
        return self._method.cost(query, plan["plan"]) + exact * counts(query)[1]

    def overhead(self, query: Query, plan: AveragingPlan) -> float:
        return self._method.overhead(query, plan["plan"])

    def all_pairs(self, query: Query) -> Tensor:
        return self._method.all_pairs(query)

    def remedy(self, query: Query) -> str:
        return self._method.remedy(query)
