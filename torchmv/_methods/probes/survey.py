"""How much of a cloud a check looks at: little for a smooth kernel, and more when in doubt."""

import math
from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from torchmv._law import masses_of, shard_of
from torchmv._methods.budget import Budget, is_costly
from torchmv._methods.pairs import flat
from torchmv._methods.probes import placement
from torchmv._methods.probes.comparison import Comparison, Finding
from torchmv._methods.probes.roughness import roughness
from torchmv._methods.probes.sampling import SAMPLE, strengths, thinned
from torchmv._methods.query import LOW_DIMENSION, Query, counts


class Survey:
    """The checks of one query's field, under any number of plans. It waits for the device.

    Args:
        query: The field that is asked for.
        all_pairs: A way to exact sums that is fast in many dimensions.
        budget: What pays for the work, or None if there is no limit.

    Attributes:
        work: What the exact sums and the search for probes have cost so far, in values of the
            kernel for one system.
    """

    def __init__(
        self, query: Query, all_pairs: Callable[[Query], Tensor], budget: Budget | None
    ) -> None:
        self._query, self._all_pairs, self.budget, self.work = query, all_pairs, budget, 0.0
        self._samples: dict[int, tuple[Tensor | None, Query]] = {}
        self._comparisons: dict[tuple[int | None, int], Comparison] = {}

    def at_probes(self, field: Tensor, count: int) -> Finding:
        """The error of the query's field, at `count` probes through the cloud."""
        return self._compare(None, count, field)

    def of_field(self, field: Tensor) -> Finding | None:
        """The error of the query's field, at as many probes as it takes; None if too costly."""
        if not self._pays_for(None, self._count):
            return None
        finding = self.at_probes(field, self._count)
        # A rough kernel's error may lie at a few points, so a narrow pass is in doubt too.
        unsure = finding.doubt > 1 or (self._rough and finding.excess > 0.5)
        query = self._query
        affordable = 32 * self._count < counts(query)[0] or query.targets is not query.law
        if unsure and finding.excess < 2 and affordable:
            more = 4 * self._count
            return self.at_probes(field, more) if self._pays_for(None, more) else None
        return finding

    def of_sample(
        self, apply: Callable[[Query], Tensor], cost: Callable[[Query], float]
    ) -> Finding | None:
        """The error of the field of a sample of the cloud, if that shows that `tol` is met.

        A sample is rougher than its cloud, so it tends to overstate the error. `apply` computes a
        field, and `cost` counts its work.
        """
        query = self._query
        most = max(shard_of(query.law).counts)
        if query.measure == "ratio" or most <= 4 * SAMPLE:
            return None
        # A costly kernel that is smooth starts on fewer sources, and keeps all its probes.
        size = self._size // (4 if is_costly(query.kernel) and not self._rough else 1)
        while size <= 16 * self._size and 4 * size <= most:
            sample = self._sample(size)[1]
            if (work := cost(sample)) > 2 * self._count * (most - size):
                break
            if not (self._pays(work) and self._pays_for(size, self._count)):
                break
            finding = self._compare(size, self._count, apply(sample))
            if finding.doubt <= 1:
                return finding
            # Four times the particles halve what a sample adds to the error, which cannot mend a
            # wide miss. The largest sample is 16 times the usual one.
            size *= 16 if finding.doubt > 1.5 and size == self._size else 4
        return None

    @cached_property
    def _roughness(self) -> float:
        """The kernel's roughness in units of `tol`."""
        query = self._query
        if math.isinf(query.tol) or query.x.shape[-1] > LOW_DIMENSION:
            return 0.0
        found = roughness(query, 32 if query.x.shape[:-2].numel() <= 4 else 8)
        # In the other measures, a point's error is at most about 1.
        return (found if query.measure == "rms" else min(found, 1.0)) / query.tol

    @property
    def _rough(self) -> bool:
        """Whether probes must look for clumps. In many dimensions that costs little."""
        if math.isinf(self._query.tol):  # The noise of random partners is alike everywhere.
            return False
        return self._roughness > 8 or self._query.x.shape[-1] > LOW_DIMENSION

    @property
    def _size(self) -> int:
        """The particles in a sample that misses no clump whose error would matter.

        A clump that has a share p of the mass, and on which the kernel errs by R, adds p^(3/2) R to
        the RMS error. A sample of m particles sees any clump with p above about 4 / m.
        """
        return max(SAMPLE, int(min(8 * self._roughness, 1e15) ** (2 / 3)))

    @property
    def _count(self) -> int:
        """The probes through the cloud on each rank. As many again may go to clumps."""
        query = self._query
        systems, ranks = query.x.shape[:-2].numel(), len(shard_of(query.law).counts)
        return max(16 if self._rough else 4, min(32, 64 // systems) // ranks)

    def _pays_for(self, size: int | None, count: int) -> bool:
        """Pay for a comparison on the sample of `size` particles, or on all, unless it is known."""
        if (size, count) in self._comparisons:
            return True
        query, ranks = self._query, shard_of(self._query.law).counts
        probes = min(count * (1 + self._rough + (query.measure == "ratio")), counts(query)[0])
        return self._pays(2 * probes * (size or max(ranks)) * len(ranks))

    def _pays(self, work: float) -> bool:
        paid = self.budget is None or self.budget.pays(work)
        self.work += work * paid
        return paid

    def _sample(self, size: int) -> tuple[Tensor | None, Query]:
        if size not in self._samples:
            self._samples[size] = thinned(self._query, size)
            self.work += max(shard_of(self._query.law).counts) / 2
        return self._samples[size]

    def _compare(self, size: int | None, count: int, field: Tensor) -> Finding:
        """The error of the field of the sample of `size` particles, or of the whole query."""
        field = flat(field, self._query.x.ndim - 1)
        query = self._query if size is None else self._sample(size)[1]
        if (comparison := self._comparisons.get((size, count))) is None:
            probes = self._probes(query, count, field, whole=size is None)
            comparison = Comparison(query, probes, field, self._all_pairs)
        finding = comparison.finding(field)
        # The probes of a ratio depend on the field, and a field that is not finite gives no units.
        if query.measure != "ratio" and math.isfinite(finding.error):
            self._comparisons[size, count] = comparison
        return finding

    def _probes(self, query: Query, count: int, field: Tensor, whole: bool) -> placement.Probes:
        if shard_of(query.law).group is None and query.x.shape[-2] <= 2 * count:
            return placement.everywhere(masses_of(query.targets))
        rows = None
        if whole and query.measure != "ratio":
            rows, query = self._sample(self._size * (8 if self._rough else 1))
        weights, draws = masses_of(query.targets), []
        if self._rough:
            sources, masses = None if query.targets is query.law else query.y, strengths(query)
            masses = masses_of(query.law) if masses is None else masses
            draws.append(placement.crowded(query.x, weights, sources, masses, count))
        if query.measure == "ratio":
            draws.append(placement.tails(-field[..., -1], weights, count))
        probes = placement.placed(query.x, weights, count, draws)
        return probes if rows is None else probes._replace(rows=rows.gather(-1, probes.rows))
