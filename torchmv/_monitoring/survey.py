"""The automatic choices of a picture: its populations, its kind and its ranges.

Every function that takes a law is collective, and gives the same answer on all ranks.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from torchmv._law import Law, masses_of, shard_of
from torchmv._monitoring.histograms import frame, marginal
from torchmv._monitoring.metrics import Circles
from torchmv._monitoring.view import Range, View

Array = NDArray[np.float64]

# The populations that colours can tell apart.
MOST_POPULATIONS = 8
_SAMPLE_SIZE = 1 << 14
# The ratio of the mean density in the core (5 % of the mass) to that in the whole (99 %), beyond
# which a linear scale hides most of a cloud. A normal cloud has 4.5, and a Plummer sphere 95.
_CONTRAST = 30.0


@dataclass(frozen=True)
class Sample:
    """Particles (n, d) from all over a cloud, with their masses (n,), on the host."""

    points: Array
    masses: Array

    @staticmethod
    def of(law: Law) -> "Sample":
        shard, x = shard_of(law), law.particles
        rows = np.arange(min(shard.total, _SAMPLE_SIZE))
        if shard.total > _SAMPLE_SIZE:
            rows = np.random.default_rng(0).integers(shard.total, size=_SAMPLE_SIZE)
        rows = rows - shard.offset
        held = torch.as_tensor((rows >= 0) & (rows < len(x)), device=x.device)
        index = torch.as_tensor(rows.clip(0, len(x) - 1), device=x.device)
        table = torch.cat([x[index], masses_of(law)[index, None]], dim=-1)
        found = shard.sum(torch.where(held[:, None], table, 0)).cpu().double().numpy()
        if found[:, -1].any():
            found = found[found[:, -1] > 0]
        return Sample(found[:, :-1], found[:, -1] + np.finfo(float).tiny)

    def quantiles(self, values: Array, *levels: float) -> Array:
        return np.quantile(values, levels, axis=0, weights=self.masses, method="inverted_cdf")

    def core(self) -> Array:
        """The densest place (d,), as the centre of mass of a sphere that shrinks onto it."""
        points, masses = self.points, self.masses
        centre = self.quantiles(points, 0.5)[0]
        while len(points) > max(50, len(self.points) // 50):
            nearest = np.argsort(np.square(points - centre).sum(-1))[: len(points) * 2 // 3]
            points, masses = points[nearest], masses[nearest]
            centre = np.average(points, axis=0, weights=masses)
        return centre

    def radii(self, *levels: float) -> Array:
        """The distances from the core within which the given parts of the mass lie."""
        return self.quantiles(np.linalg.norm(self.points - self.core(), axis=-1), *levels)


def labels_of(law: Law, axis: int) -> list[float] | None:
    """The different values of a coordinate, rising; None if they are too many for populations."""
    column = marginal(law, [axis], [None] * law.particles.shape[-1]).particles[:, 0]
    found: list[float] = []
    while len(found) <= MOST_POPULATIONS:
        rest = column.masked_fill(column <= found[-1], math.inf) if found else column
        if (least := -float(shard_of(law).max(-rest.amin()))) == math.inf:
            return found
        found.append(least)
    return None


def completed(view: View, law: Law, circles: Circles) -> View:
    """`view` with its label, axes, kind and limits all decided, for particles (*batch, N, d)."""
    dim = law.particles.shape[-1]
    if view.label is None and view.weight is None and _ends_in_a_label(view, law):
        view = replace(view, label=dim - 1)
    view = replace(view, axes=view.drawn(dim))
    cloud, circles = marginal(law, view.axes, circles), [circles[axis] for axis in view.axes]
    if view.kind == "auto":
        view = replace(view, kind=_kind(view, cloud, circles))
    if view.kind == "sphere":
        return replace(view, limits=())
    given = [*view.limits, None, None][: min(len(view.axes), 2)]
    limits = [own or circle for own, circle in zip(given, circles, strict=False)]
    if not all(limits):
        limits = [own or found for own, found in zip(limits, _limits(view, cloud), strict=True)]
    return replace(view, limits=tuple(limits))


def _ends_in_a_label(view: View, law: Law) -> bool:
    """Whether the last coordinate is not asked for, and takes only a few whole values."""
    dim = law.particles.shape[-1]
    needed = {"sphere": 3, "radial": 2, "phase": 2}.get(view.kind, 1)
    if dim <= needed or dim - 1 in view.axes:
        return False
    labels = labels_of(law, dim - 1) or []
    return len(labels) > 1 and all(label.is_integer() for label in labels)


def _kind(view: View, cloud: Law, circles: Circles) -> str:
    if len(view.axes) == 1:
        return "density"
    if any(circles):
        is_phase = len(circles) == 2 and not circles[1] and view.weight is None
        return "phase" if is_phase else "density"
    sample = Sample.of(cloud)
    if len(view.axes) == 3:
        lengths = np.linalg.norm(sample.points, axis=-1)
        # A point is on every sphere, so it counts only on the unit sphere.
        is_spread = np.ptp(sample.points, axis=0).any() or abs(lengths[0] - 1) < 1e-3
        if is_spread and np.ptp(lengths) < 0.02 * lengths.max():
            return "sphere"
    if view.weight is not None or view.label is not None or len(sample.points) < 200:
        return "density"
    # In units of the spread along each axis, so that a thin cloud does not pass for a dense one.
    plane = sample.points[:, :2]
    low, high = sample.quantiles(plane, 0.25, 0.75)
    core, whole = Sample(plane / np.where(high > low, high - low, 1), sample.masses).radii(
        0.05, 0.99
    )
    return "radial" if 0.05 * whole**2 > _CONTRAST * 0.99 * core**2 else "density"


def _limits(view: View, cloud: Law) -> list[Range]:
    plane = cloud.map(lambda y: y[:, :2])
    if view.kind == "radial":
        sample = Sample.of(plane)
        centre, (reach,) = sample.core(), sample.radii(0.98)
        if reach > 1e-5 * abs(centre).max():
            return [(float(c - reach), float(c + reach)) for c in centre]
    ranges = frame(plane)
    if view.weight is None:
        return ranges
    # A signed field in the plane, such as vorticity, keeps its shape only on equal scales.
    reach = 0.55 * max(high - low for low, high in ranges)
    return [((low + high) / 2 - reach, (low + high) / 2 + reach) for low, high in ranges]
