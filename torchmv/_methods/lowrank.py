"""Sums of a kernel of distance in linear time, on a basis of the kernel's own values.

The field Σ_j f(|x − y_j|) m_j is replaced by Σ_a f(|x − z_a|) q_a, for a few pivots z_a that follow
the cloud. The masses q are fitted by least squares to exact sums at a sample of the targets. This
is Nyström's method with more equations than unknowns, so it needs no positive definite kernel. The
targets that lie farthest from the cloud, where a fit would extrapolate, get exact sums too.
"""

import math
from dataclasses import replace
from typing import TypedDict

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmv._device import by_rows, matmul, quantile_rows, summed, tile
from torchmv._internals import transformed
from torchmv._methods.distances import (
    PairDistances,
    centre_of,
    field_shape,
    from_moments,
    kernel_of,
    masses_by_system,
    squared_distances,
    with_moments,
)
from torchmv._methods.method import Method
from torchmv._methods.pivots import Cloud, Pivots
from torchmv._methods.probes.sampling import take
from torchmv._methods.query import Query, counts, worst
from torchmv._methods.relative import goal_of

_RANKS = (32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
# Targets to which the masses are fitted, for each pivot.
_OVERSAMPLING = 2
# Targets from which the remoteness of the others is measured, and probes of the error estimate.
_ANCHORS, _PROBES = 32, 128
# A rank is tried only if it costs at most this share of exact sums. The ranks tried grow by half
# or more, so that all the attempts on a kernel of high rank cost less than the exact sums.
_SHARE = 1 / 4


class RankPlan(TypedDict):
    rank: int


class LowRank(Method[RankPlan]):
    """The method for a `RadialKernel` in any dimension. Its costs count exact pairs."""

    def plan(self, query: Query) -> RankPlan:
        return {"rank": min(128, self._largest(query))}

    def apply(self, query: Query, plan: RankPlan) -> Tensor:
        return _fit(query, plan["rank"]).field().reshape(field_shape(query))

    def refine(self, query: Query, plan: RankPlan, error: float) -> RankPlan | None:
        rank, largest, excess = plan["rank"], self._largest(query), error / goal_of(query)
        # The error typically falls as 1/rank, and hardly ever faster than the square of that.
        if rank >= largest or not excess < 2 * (largest / rank) ** 2:
            return None
        wanted = rank * min(max(excess, 1.5), 4)
        return {"rank": min(largest, next((r for r in _RANKS if r >= wanted), largest))}

    def coarsen(self, query: Query, plan: RankPlan) -> RankPlan | None:
        lower = [rank for rank in _RANKS if rank < plan["rank"]]
        return {"rank": lower[-1]} if lower else None

    def estimate(self, query: Query, plan: RankPlan) -> float:
        fit = _fit(query, plan["rank"])
        with torch.no_grad():
            if "low-rank probes" not in query.cache:
                query.cache["low-rank probes"] = _Probes(query)
            probes: _Probes = query.cache["low-rank probes"]
            return worst(query, probes.errors(fit))

    def cost(self, query: Query, plan: RankPlan) -> float:
        (targets, sources), rank = counts(query), plan["rank"]
        passes = (_OVERSAMPLING * rank + _outliers(rank)) * sources + (rank + _ANCHORS) * targets
        # The clusters, the factorisation, and the overhead of many small operations.
        fixed = 4 * rank * (4 * rank + 1024) + rank**3 / 64
        return passes + fixed + 2e6 / query.x.shape[:-2].numel()

    @torch.no_grad()
    def suits(self, query: Query) -> bool:
        """Whether the cloud is large enough, and the kernel free of a high peak at short range.

        Such a peak puts the error on the few points that have a close partner, which probes miss.
        A kernel that is 0 everywhere does not suit either: its values give no basis for the
        derivatives by its parameters.
        """
        if self._largest(query) < (128 if query.tol < 3e-3 else _RANKS[0]):
            return False
        kernel, x = kernel_of(query), Cloud(query.targets).sample(32)
        r = _distances(x, Cloud(query.law).sample(288)[:, 32:])
        typical = kernel.size(r).mean(-1).median(-1).values
        scales = 2 ** torch.linspace(-30, 0, 61, dtype=r.dtype, device=r.device)
        highest = kernel.size(r.flatten(1).median(-1, True).values * scales).amax(-1)
        return not worst(query, ~(highest < max(100, query.tol * counts(query)[1]) * typical))

    def _largest(self, query: Query) -> int:
        """The highest rank that is worth trying, or 0."""
        targets, sources = counts(query)
        # Exact sums within one cloud evaluate each pair once for both its points.
        exact = targets * sources * (0.6 if query.targets is query.law else 1)
        room = _SHARE * (exact - _PROBES * sources)
        return max((r for r in _RANKS if self.cost(query, {"rank": r}) <= room), default=0)


class _Fit:
    """Pivots and their masses, from which the field follows at any point near the cloud.

    Attributes:
        rank: The number of pivots.
        recorded: Whether it was made with gradients turned on.
    """

    def __init__(self, query: Query, rank: int) -> None:
        self.rank, self.recorded = rank, torch.is_grad_enabled()
        targets, sources, kernel = Cloud(query.targets), Cloud(query.law), kernel_of(query)
        self._x, self._masses, self._vector = targets.points, masses_by_system(query), kernel.vector
        self._pivots = pivots = Pivots(kernel, sources, rank)

        count = targets.share(_outliers(rank))
        self._remote = _remoteness(query).topk(min(count, self._x.shape[1])).indices
        # Every process must give the same number of points, even if it holds fewer.
        repeats = torch.arange(count, device=self._x.device) % self._remote.shape[1]
        outliers = targets.joined(take(self._x, self._remote[:, repeats]))
        sample = targets.sample(_OVERSAMPLING * rank)
        sums = self._sums(query, torch.cat([sample, outliers], 1), sources)
        at_sample, at_outliers = sums.split([sample.shape[1], outliers.shape[1]], 1)
        self._q = _least_squares(pivots(sample - pivots.centre), at_sample, query.tol)
        exact = self._field(outliers - pivots.centre, at_outliers)
        self._exact = targets.own(exact)[:, : self._remote.shape[1]]

    def at(self, x: Tensor) -> Tensor:
        """The fitted field (B, n, C) at x."""
        offsets = x - self._pivots.centre
        return self._field(offsets, matmul(self._pivots(offsets), self._q))

    def field(self) -> Tensor:
        """The field (B, n, C) at the targets: fitted, and exact at the outliers."""
        x = self._x
        size = max(16, 4 * tile(x) // (len(x) * self.rank))
        if self._exact.requires_grad and not transformed():
            # The backward pass evaluates the basis again, so that memory does not grow with rank.
            parts = [checkpoint(self.at, part, use_reentrant=False) for part in x.split(size, 1)]
            field = torch.cat(parts, 1)
        else:
            field = by_rows(lambda rows: self.at(x[:, rows]), x.shape[1], size, 1)
        return field.scatter(1, self._remote[..., None].expand_as(self._exact), self._exact)

    def _sums(self, query: Query, x: Tensor, sources: Cloud) -> Tensor:
        """The exact sums at x of f times the masses and, for a vector kernel, their moments."""
        products = PairDistances(replace(kernel_of(query), vector=False), query.tol, neighbours=4)

        def part(y: Tensor, masses: Tensor) -> Tensor:
            channels = with_moments(y - self._pivots.centre, masses) if self._vector else masses
            return products.sums(x, y, channels.flatten(2))

        size = products.block(sources.points)
        parts = map(part, sources.points.split(size, 1), self._masses.split(size, 1))
        return sources.shard.sum(summed(parts))

    def _field(self, offsets: Tensor, sums: Tensor) -> Tensor:
        return from_moments(offsets, sums, self._masses).flatten(2) if self._vector else sums


class _Probes:
    """Exact sums at targets of all degrees of remoteness, mostly the high ones."""

    def __init__(self, query: Query) -> None:
        targets, sources, kernel = Cloud(query.targets), Cloud(query.law), kernel_of(query)
        order = _remoteness(query).argsort(dim=-1, descending=True, stable=True)
        beyond, count = targets.weights.gather(-1, order).cumsum(-1), targets.share(_PROBES)
        edges = torch.linspace(0, 1, count + 1, dtype=beyond.dtype, device=beyond.device) ** 3
        self._targets, self._places = targets, quantile_rows(beyond, (edges[1:] + edges[:-1]) / 2)
        self._x = take(targets.points, order.gather(-1, self._places))
        x, masses = targets.joined(self._x), masses_by_system(query)
        sums = PairDistances(kernel, query.tol).sums(x, sources.points, masses)
        self._exact = targets.own(sources.shard.sum(sums.flatten(2)))
        self._shares = edges.diff() * beyond[:, -1:]

        # E|k v| at each probe, or its median if that is larger, from a sample of the sources.
        strengths = masses.flatten(2).abs().mean(-1)
        y = sources.sample(2048, strengths)
        sizes = kernel.size(_distances(self._x, y[:, 1024:])).mean(-1)
        sizes = sizes * sources.shard.sum(strengths.sum(-1, keepdim=True))
        median = sizes[:, round(count * 0.1 ** (1 / 3)) :].median(-1, keepdim=True).values
        components = query.x.shape[-1] if kernel.vector else 1
        self._sizes = sizes.maximum(median) / components**0.5

    def errors(self, fit: _Fit) -> Tensor:
        """Each system's error, as `tol` defines it for `Radial`."""
        gaps = fit.at(self._x) - self._exact
        squares = torch.where(gaps == 0, 0, gaps / self._sizes[..., None]).square().mean(-1)
        fitted = self._places >= self._targets.share(_outliers(fit.rank))
        total = (torch.where(fitted, squares, 0) * self._shares).sum(-1)
        return self._targets.shard.sum(total).sqrt()


def _fit(query: Query, rank: int) -> _Fit:
    """The fit of this rank, which `apply` and `estimate` share."""
    fit: _Fit | None = query.cache.get("low-rank fit")
    if fit is None or fit.rank != rank or (torch.is_grad_enabled() and not fit.recorded):
        fit = query.cache["low-rank fit"] = _Fit(query, rank)
    return fit


def _outliers(rank: int) -> int:
    return max(16, rank // 8)


def _remoteness(query: Query) -> Tensor:
    """Each target's squared distance (B, n) from a few of the fitted ones. Padding comes last."""
    if "remoteness" not in query.cache:
        targets = Cloud(query.targets)
        x, anchors = targets.points.detach(), targets.sample(_ANCHORS)
        centre = centre_of(anchors)

        def nearest(rows: slice) -> Tensor:
            return squared_distances(x[:, rows] - centre, anchors - centre).amin(-1)

        size = max(16, 4 * tile(x) // (len(x) * max(x.shape[-1], _ANCHORS)))
        squares = by_rows(nearest, x.shape[1], size, 1)
        query.cache["remoteness"] = torch.where(targets.weights > 0, squares, -math.inf)
    remoteness: Tensor = query.cache["remoteness"]
    return remoteness


def _distances(x: Tensor, y: Tensor) -> Tensor:
    """Rough distances (B, n, m), all above 0."""
    centre = centre_of(y)
    squares = squared_distances(x - centre, y - centre).abs()
    return squares.clamp(min=torch.finfo(x.dtype).tiny ** 0.5).sqrt()


def _least_squares(basis: Tensor, exact: Tensor, tol: float) -> Tensor:
    """The q for which basis @ q is nearest to `exact`, relative to each row's size."""
    (rows, rank), info = basis.shape[1:], torch.finfo(basis.dtype)
    sizes = basis.detach().abs().mean(-1, keepdim=True)
    sizes = sizes.maximum(sizes.median(1, keepdim=True).values).clamp(min=info.tiny**0.5)
    basis, exact = basis / sizes, exact / sizes
    # The columns are all but dependent. A ridge far below `tol` keeps q and its rounding bounded.
    identity = torch.eye(rank, dtype=basis.dtype, device=basis.device).expand(len(basis), -1, -1)
    ridge = max(4 * info.eps, tol / 1000) * math.sqrt(rows) * identity
    orthogonal, triangle = torch.linalg.qr(torch.cat([basis.detach(), ridge], 1))

    def solve(b: Tensor) -> Tensor:
        projected = matmul(orthogonal[:, :rows].mT, b)
        solution: Tensor = torch.linalg.solve_triangular(triangle, projected, upper=True)
        return solution

    # One step of iterative refinement also carries the gradients, of the sums and of the basis.
    first = solve(exact.detach())
    return first + solve(exact - matmul(basis, first))
