"""A field carried through nodes: particles to nodes, nodes to nodes, nodes to particles."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from torchmv._device import by_axis
from torchmv._interactions.call import Call, Plan
from torchmv._interactions.pairs import Shape, flat
from torchmv._law import Law, bounds_of, masses_of, shard_of, unchecked_law

# The corners of each system's box, each (*batch, 1, d).
Box = tuple[Tensor, Tensor]
# A system has at least this many particles for each stray at one end of an axis.
CROWD = 16


class Fit(ABC):
    """The field of one call at the nodes of one plan. It keeps nothing the size of the cloud.

    The nodes fill one box round the targets and one round the law. The strays, which the boxes
    leave out, are nodes themselves.
    """

    # By dimension: the plan to try first.
    FIRST: ClassVar[dict[int, Plan]]
    # And the size for a kernel that is 0 everywhere, which tells nothing of its gradients' needs.
    GENEROUS: ClassVar[dict[int, int]]
    shape: Shape

    def __init__(self, call: Call, plan: Plan) -> None:
        self.plan, own, axes = plan, call.targets is call.law, call.x.ndim - 1
        source = self._box(call, call.law)
        target = source if own else self._box(call, call.targets)
        self._boxes = target, source
        self._place(call, target, source)
        masses = self._spread(call, self._inner(call.law, source))
        nodal = self._transfer(call, masses)
        self._extra = None
        if plan.strays:
            rows, outside = self._strays(call.law, source)
            ranks = shard_of(call.law).evenly(rows.shape[-2])
            points = ranks.join(call.y.take_along_dim(rows, -2), -2)
            weights = ranks.join(call.masses().take_along_dim(rows, -2) * outside, -2)
            self._extra = points, weights
            self._sources = (
                torch.cat([self._nodes(target=False), points], -2),
                torch.cat([masses, weights], -2),
            )
            nodal = nodal + call.sums(self._nodes(target=True), points, weights)
        self.shape = nodal.shape[axes:]
        self._keep(flat(nodal, axes))

    def __call__(self, call: Call) -> Tensor:
        """The field at the call's targets."""
        box, x = self._boxes[0], call.x
        field = self._gather(self._inner(call.targets, box).particles, call.fused)
        if self.plan.strays:
            rows, outside = self._strays(call.targets, box)
            exact = flat(call.sums(x.take_along_dim(rows, -2), *self._sources), x.ndim - 1)
            change = (exact - field.take_along_dim(rows, -2)) * outside
            field = field.scatter_add(-2, rows.expand_as(change), change)
        return field.reshape(*x.shape[:-1], *self.shape)

    def is_thin(self, call: Call) -> bool:
        """Whether some box was widened to the floor."""
        floor = self._floor(call.x)
        return any(call.worst(high - low < floor) for low, high in self._boxes)

    @staticmethod
    @abstractmethod
    def sizes(call: Call) -> list[int]:
        """The sizes that a plan may have, rising."""

    @staticmethod
    @abstractmethod
    def cost(call: Call, size: int) -> float:
        """The work among the nodes of one system, in kernel values."""

    @staticmethod
    @abstractmethod
    def guess(size: int, excess: float, dim: int) -> float:
        """The size to try next, when the error is `excess` times too large."""

    @abstractmethod
    def gauge(self, call: Call) -> float:
        """An estimate of the relative error that order, padding and ranks cannot change."""

    @abstractmethod
    def _place(self, call: Call, target: Box, source: Box) -> None:
        """Lay out the nodes."""

    @abstractmethod
    def _nodes(self, target: bool) -> Tensor:
        """(*batch, P, d)"""

    @abstractmethod
    def _spread(self, call: Call, law: Law) -> Tensor:
        """Masses (*batch, P, V) at the source nodes that stand for the law and the values."""

    @abstractmethod
    def _transfer(self, call: Call, masses: Tensor) -> Tensor:
        """Their field at the target nodes, (*batch, P, *out)."""

    @abstractmethod
    def _keep(self, nodal: Tensor) -> None:
        """Prepare to interpolate values (*batch, P, C)."""

    @abstractmethod
    def _gather(self, x: Tensor, fused: bool = False) -> Tensor:
        """Interpolate, to (*batch, n, C)."""

    def _floor(self, like: Tensor) -> float:
        return least_width(like, self.plan.zoom)

    def _box(self, call: Call, law: Law) -> Box:
        if not self.plan.strays:
            return bounds_of(law)
        low, high = extremes(law, self.plan.strays + 1)
        return low[..., -1:, :], high[..., -1:, :]

    def _inner(self, law: Law, box: Box) -> Law:
        """The law with its strays moved into the box, and weightless."""
        if not self.plan.strays:
            return law
        x, outside = law.particles, _outside(law.particles, box)
        weights = masses_of(law) * ~outside[..., 0]
        return unchecked_law(torch.where(outside, box[0], x), weights, shard_of(law))

    def _strays(self, law: Law, box: Box) -> tuple[Tensor, Tensor]:
        """Rows (*batch, S, 1) that include all strays, and which of them are strays."""
        x = law.particles
        outside = (_outside(x, box)[..., 0] & (masses_of(law) > 0)).to(x.dtype)
        flags, rows = _top(outside, 2 * x.shape[-1] * self.plan.strays, 0.0)
        return rows.clamp(max=x.shape[-2] - 1)[..., None], flags[..., None]


def extremes(law: Law, count: int) -> Box:
    """The lowest and the highest `count` values on each axis, (*batch, count, d), outmost first."""
    x = by_axis(law.particles.detach())
    both = torch.cat([-x, x], -2)
    if law.weights is not None:
        both = torch.where(law.weights.unsqueeze(-2) > 0, both, -math.inf)
    best = _top(both, count, -math.inf)[0]
    if shard_of(law).group is not None:
        best = shard_of(law).evenly(count).join(best, -1).topk(count).values
    if law.weights is not None:  # A small system in a padded batch has fewer to spare.
        spare = shard_of(law).sum((law.weights > 0).sum(-1))[..., None, None] // CROWD
        best = best.take_along_dim(torch.arange(count, device=x.device).minimum(spare), -1)
    low, high = best.mT.chunk(2, -1)
    return -low, high


def least_width(x: Tensor, zoom: int) -> float:
    """The width of the box round a point mass. A slope across a thinner one is mostly rounding."""
    return 2 * torch.finfo(x.dtype).eps ** (1 / 3) / 16**zoom


def _outside(x: Tensor, box: Box) -> Tensor:
    x = by_axis(x)
    return ((x < box[0].mT) | (x > box[1].mT)).any(-2)[..., None]


def _top(array: Tensor, count: int, filler: float) -> tuple[Tensor, Tensor]:
    if array.shape[-1] < count:
        array = torch.nn.functional.pad(array, (0, count - array.shape[-1]), value=filler)
    values, rows = array.topk(count)
    return values, rows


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
