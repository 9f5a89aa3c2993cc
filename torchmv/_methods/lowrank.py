"""Sums of a kernel of distance in linear time, on a basis of the kernel's own values.

The field Σ_j f(|x − y_j|) m_j is replaced by Σ_a f(|x − z_a|) q_a, for a few pivots z_a that follow
the cloud. The masses q are fitted by least squares to exact sums at a sample of the targets. This
is Nyström's method with more equations than unknowns, so it needs no positive definite kernel. The
targets that lie farthest from the cloud, where a fit would extrapolate, get exact sums too.
"""

import math
from dataclasses import replace
from typing import TypedDict, cast

import torch
from torch import Tensor

from torchmv._device import by_rows, matmul, tile
from torchmv._law import Law, masses_of, shard_of
from torchmv._methods.distances import (
    Products,
    centre_of,
    from_moments,
    squared_distances,
    with_moments,
)
from torchmv._methods.method import Method
from torchmv._methods.pairs import flat, product_shape
from torchmv._methods.profile import RadialKernel
from torchmv._methods.query import Query, counts, worst
from torchmv._methods.relative import goal_of

_RANKS = (32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096)
# Targets to which the masses are fitted, for each pivot.
_OVERSAMPLING = 2
# Particles from which the remoteness of a target is measured, and probes of the error estimate.
_ANCHORS, _PROBES = 32, 192
# A rank is tried only if it costs at most this share of exact sums. The ranks tried grow by half
# or more, so that all the attempts on a kernel of high rank cost less than the exact sums.
_SHARE = 1 / 4


class RankPlan(TypedDict):
    rank: int


class LowRank(Method[RankPlan]):
    """The method for a `RadialKernel` in any dimension. Its costs count pairs of `Products`."""

    def plan(self, query: Query) -> RankPlan:
        return {"rank": max(_RANKS[0], min(128, self.largest(query) // 2))}

    def apply(self, query: Query, plan: RankPlan) -> Tensor:
        field = _fit(query, plan["rank"]).field()
        out = (query.x.shape[-1] if kernel_of(query).vector else 1,)
        return field.reshape(*query.x.shape[:-1], *product_shape(out, query.value_shape))

    def refine(self, query: Query, plan: RankPlan, error: float) -> RankPlan | None:
        rank, largest, excess = plan["rank"], self.largest(query), error / goal_of(query)
        # The error typically falls as 1/rank, and hardly ever faster than the cube of that.
        if rank >= largest or not excess < (largest / rank) ** 3:
            return None
        wanted = rank * min(max(excess, 1.3), 4)
        return {"rank": min(largest, next((r for r in _RANKS if r >= wanted), largest))}

    def coarsen(self, query: Query, plan: RankPlan) -> RankPlan | None:
        lower = [rank for rank in _RANKS if rank < plan["rank"]]
        return {"rank": lower[-1]} if lower else None

    def estimate(self, query: Query, plan: RankPlan) -> float:
        fit = _fit(query, plan["rank"])
        with torch.no_grad():
            if "low-rank probes" not in query.cache:
                query.cache["low-rank probes"] = _Probes(query, fit.remoteness)
            return query.cache["low-rank probes"].error(fit)

    def cost(self, query: Query, plan: RankPlan) -> float:
        (targets, sources), rank = counts(query), plan["rank"]
        passes = (_OVERSAMPLING * rank + _outliers(rank)) * sources + (rank + _ANCHORS) * targets
        # The factorisation, and the overhead of a few hundred small operations.
        return passes + rank**3 / 16 + 5e5 / query.x.shape[:-2].numel()

    def largest(self, query: Query) -> int:
        """The highest rank that is worth trying, or 0."""
        targets, sources = counts(query)
        # Exact sums within one cloud evaluate each pair once for both its points.
        exact = targets * sources * (0.6 if query.targets is query.law else 1)
        room = _SHARE * (exact - _PROBES * sources)
        return max((r for r in _RANKS if self.cost(query, {"rank": r}) <= room), default=0)

    @torch.no_grad()
    def suits(self, query: Query) -> bool:
        """Whether the cloud is large enough, and the kernel free of a high peak at short range.

        Such a peak puts the error on the few points that have a close partner, which probes miss.
        """
        if not self.largest(query):
            return False
        kernel, law = kernel_of(query), _Cloud(query.law)
        x, y = _Cloud(query.targets).spread(32), law.spread(288)[:, 32:]
        r = squared_distances(x, y, centre_of(y)).abs().sqrt()
        typical = kernel.size(r).mean(-1).median(-1).values
        scales = 2 ** torch.linspace(-30, 0, 61, dtype=r.dtype, device=r.device)
        highest = kernel.size(r.flatten(1).median(-1, True).values * scales).amax(-1)
        allowed = max(100, query.tol * counts(query)[1])
        regular = kernel.of_distances(r.new_zeros(1)).isfinite() & (highest <= allowed * typical)
        return not worst(query, ~regular)


def kernel_of(query: Query) -> RadialKernel:
    return cast(RadialKernel, query.kernel)


def masses_by_system(query: Query) -> Tensor:
    """The query's masses in the shape that `Products` takes."""
    return query.masses().reshape(-1, query.y.shape[-2], *(query.value_shape or (1,)))


def _outliers(rank: int) -> int:
    return max(16, rank // 8)


def _fit(query: Query, rank: int) -> "_Fit":
    """The fit of this rank, which `apply` and `estimate` share."""
    fit = query.cache.get("low-rank fit")
    if fit is None or fit.rank != rank or (torch.is_grad_enabled() and not fit.recorded):
        fit = query.cache["low-rank fit"] = _Fit(query, rank)
    return fit


class _Cloud:
    """A law with one batch axis. Each process holds its own part, and all see the same samples."""

    def __init__(self, law: Law) -> None:
        self.points = law.particles.reshape(-1, *law.particles.shape[-2:])
        self.weights = masses_of(law).detach().reshape(self.points.shape[:2])
        self.shard, self._even = shard_of(law), law.weights is None

    def share(self, count: int) -> int:
        """How many of `count` rows each process gives."""
        return -(-count // len(self.shard.counts))

    def spread(self, count: int) -> Tensor:
        """About `count` particles, taken through the cloud in steps of the golden ratio."""
        steps = torch.arange(1, self.share(count) + 1, device=self.points.device)
        fractions = steps * round((math.sqrt(5) - 1) / 2 * 2**30) % 2**30
        if self._even:
            rows = (fractions * self.points.shape[1] >> 30).expand(len(self.points), -1)
        else:
            before = (self.weights > 0).cumsum(-1)
            rows = torch.searchsorted(before, (fractions * before[:, -1:] >> 30) + 1)
        return self.joined(_take(self.points.detach(), rows.clamp(max=self.points.shape[1] - 1)))

    def joined(self, array: Tensor) -> Tensor:
        """The rows of all processes, in turn, so that any leading part has some of each."""
        if self.shard.group is None:
            return array
        return self.shard.evenly(1).join(array.unsqueeze(2), 2).flatten(1, 2)

    def own(self, array: Tensor) -> Tensor:
        """This process's rows of a `joined` array."""
        return array[:, self.shard.rank :: len(self.shard.counts)]


class _Fit:
    """Pivots and their masses, from which the field follows at any point near the cloud."""

    def __init__(self, query: Query, rank: int) -> None:
        self.rank, self.recorded = rank, torch.is_grad_enabled()
        self._targets, self._sources = _Cloud(query.targets), _Cloud(query.law)
        self._masses, kernel = masses_by_system(query), kernel_of(query)
        self._products = Products(kernel, neighbours=4)
        self._scalar = scalar = Products(replace(kernel, vector=False), neighbours=4)

        y, sample = self._sources.points, self._sources.spread(rank + 1024)
        self._centre, self._pivots = centre_of(sample), _pivots(sample, rank)
        if "remoteness" not in query.cache:
            query.cache["remoteness"] = self._remoteness(sample[:, :_ANCHORS])
        self.remoteness: Tensor = query.cache["remoteness"]
        # A vector kernel's field follows from scalar sums of the masses and their moments.
        channels = with_moments(y - self._centre, self._masses) if kernel.vector else self._masses
        x = self._targets.spread(_OVERSAMPLING * rank)
        exact = self._sources.shard.sum(scalar.sums(x, y, channels.flatten(2)))
        self._q = _least_squares(scalar.matrix(x, self._pivots), exact)

    def at(self, x: Tensor) -> Tensor:
        """The fitted field (B, n, C) at x."""
        sums = self._scalar.sums(x, self._pivots, self._q)
        if self._products.kernel.vector:
            return from_moments(x - self._centre, sums, self._masses).flatten(2)
        return sums

    def field(self) -> Tensor:
        """The field (B, n, C) at the targets: fitted, and exact at the outliers."""
        targets, x = self._targets, self._targets.points
        count = targets.share(_outliers(self.rank))
        rows = self.remoteness.topk(min(count, x.shape[1])).indices
        # Every process must give the same number of points, even if it holds fewer.
        repeated = rows[:, torch.arange(count, device=x.device) % rows.shape[1]]
        outliers = targets.joined(_take(x, repeated))
        exact = self._products.sums(outliers, self._sources.points, self._masses).flatten(2)
        exact = targets.own(self._sources.shard.sum(exact))[:, : rows.shape[1]]
        return self.at(x).scatter(1, rows[..., None].expand_as(exact), exact)

    def _remoteness(self, anchors: Tensor) -> Tensor:
        """Each target's squared distance (B, n) from the nearest anchor; padding comes last."""
        x = self._targets.points

        def nearest(rows: slice) -> Tensor:
            return squared_distances(x[:, rows], anchors, self._centre).amin(-1)

        size = 4 * tile(x) // (len(x) * max(x.shape[-1], _ANCHORS))
        return torch.where(
            self._targets.weights > 0, by_rows(nearest, x.shape[1], size, 1), -math.inf
        )


def _pivots(sample: Tensor, rank: int) -> Tensor:
    """Pivots (B, rank, d): the means of 1, 4, 16, ... clusters of a sample, and then its points.

    In many dimensions no particle lies near the middle of its cluster, where the field peaks.
    """
    centre, means, count = centre_of(sample), [], 1
    while 4 * count <= min(rank, 256):
        nearest = squared_distances(sample, sample[:, -count:], centre).argmin(-1)
        labels = torch.arange(count, device=sample.device)[:, None]
        members = (nearest[:, None] == labels).to(sample.dtype)
        means.append(centre + matmul(members, sample - centre) / members.sum(-1, True).clamp(min=1))
        count *= 4
    return torch.cat([*means, sample], 1)[:, :rank]


def _least_squares(basis: Tensor, exact: Tensor) -> Tensor:
    """The q for which basis @ q is nearest to `exact`, relative to each row's size."""
    (rows, rank), info = basis.shape[1:], torch.finfo(basis.dtype)
    sizes = basis.detach().abs().mean(-1, keepdim=True)
    sizes = sizes.maximum(sizes.median(1, keepdim=True).values).clamp(min=info.tiny**0.5)
    basis, exact = basis / sizes, exact / sizes
    # The columns are all but dependent. A ridge at the level of their rounding keeps q bounded.
    identity = torch.eye(rank, dtype=basis.dtype, device=basis.device).expand(len(basis), -1, -1)
    ridge = info.eps * math.sqrt(rows * rank) * identity
    orthogonal, triangle = torch.linalg.qr(torch.cat([basis.detach(), ridge], 1))

    def solve(b: Tensor) -> Tensor:
        projected = matmul(orthogonal[:, :rows].mT, b)
        return torch.linalg.solve_triangular(triangle, projected, upper=True)

    # One step of iterative refinement also carries the gradients, of the sums and of the basis.
    first = solve(exact.detach())
    return first + solve(exact - matmul(basis, first))


class _Probes:
    """Exact sums at targets of all degrees of remoteness, mostly the high ones."""

    def __init__(self, query: Query, remoteness: Tensor) -> None:
        self._query, self._targets = query, _Cloud(query.targets)
        targets, sources, kernel = self._targets, _Cloud(query.law), kernel_of(query)
        order = remoteness.argsort(dim=-1, descending=True, stable=True)
        beyond = targets.weights.gather(-1, order).cumsum(-1)
        count = targets.share(_PROBES)
        edges = torch.linspace(0, 1, count + 1, dtype=beyond.dtype, device=beyond.device) ** 3
        places = torch.searchsorted(beyond, (edges[1:] + edges[:-1]) / 2 * beyond[:, -1:])
        self._places, self._shares = places.clamp(max=order.shape[1] - 1), edges.diff()
        self._x = _take(targets.points, order.gather(-1, self._places))
        sums = Products(kernel).sums(
            targets.joined(self._x), sources.points, masses_by_system(query)
        )
        self._exact = targets.own(sources.shard.sum(sums.flatten(2)))

        # E|k| at each probe, or its median if that is larger, from a sample of the sources.
        y = sources.spread(2048)[:, 1024:]
        sizes = kernel.size(squared_distances(self._x, y, centre_of(y)).abs().sqrt()).mean(-1)
        median = sizes[:, round(count * 0.1 ** (1 / 3)) :].median(-1, keepdim=True).values
        self._sizes = sizes.maximum(median)[..., None]

    def error(self, fit: _Fit) -> float:
        """The error as `tol` defines it for `Radial`."""
        query, found, exact = self._query, fit.at(self._x), self._exact
        values = query.values
        if query.measure == "ratio" and values is not None:
            errors, values = _ratio(found) - _ratio(exact), values[..., :-1]
        else:
            components = query.x.shape[-1] if kernel_of(query).vector else 1
            errors = (found - exact) / self._sizes * math.sqrt(components)
            errors = torch.where(found == exact, 0, errors)
        if values is not None:
            unit = shard_of(query.law).max(values.abs().amax((-2, -1), True)).clamp(min=1e-30)
            squares = (values / unit).square().mean(-1)
            rms = flat(query.law.mean(lambda _: squares), 0).sqrt() * unit.flatten()
            errors = torch.where(errors == 0, 0, errors / rms[:, None, None])
        fitted = self._places >= self._targets.share(_outliers(fit.rank))
        squares = torch.where(fitted, errors.square().mean(-1), 0)
        return worst(query, (squares * self._shares).sum(-1)) ** 0.5


def _ratio(sums: Tensor) -> Tensor:
    return torch.where(sums[..., -1:] > 0, sums[..., :-1] / sums[..., -1:], 0)


def _take(array: Tensor, rows: Tensor) -> Tensor:
    return array.gather(1, rows[..., None].expand(-1, -1, array.shape[-1]))
