"""The numbers in a picture of a law. Measuring them is collective; drawing them is not."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchmv._density import Density
from torchmv._law import Law, shard_of
from torchmv._monitoring.histograms import histogram, marginal
from torchmv._monitoring.metrics import Circles, continued, estimate, spectrum
from torchmv._monitoring.survey import MOST_POPULATIONS, Array, Sample, completed, labels_of
from torchmv._monitoring.view import Range, View

Reference = Callable[[Tensor], Tensor | None]
# What multiplies the particles' masses in each layer of a picture, (N,); None stands for 1.
Layers = Sequence[Tensor | None]


@dataclass(frozen=True)
class Decay:
    """The norm of the density estimate's γ by degree, of which those up to `order` are in use."""

    norms: Array
    order: int


@dataclass(frozen=True)
class Profile:
    """A density (layers, bins) against one variable, between `edges` (bins + 1,)."""

    edges: Array
    heights: Array
    variable: str
    title: str
    logarithmic: bool = False


@dataclass(frozen=True)
class Perturbation:
    """f(x, v) minus its mean over x, kept to the Fourier modes in x that stand above the noise."""

    values: Array
    modes: list[int]


@dataclass(frozen=True)
class Scene:
    """All that a picture shows.

    Attributes:
        view: Its options, all decided.
        dim: The number of the cloud's coordinates.
        heights: The density (layers, *bins), with a layer for each population. On a sphere the
            bins divide the longitude and the sine of the latitude, and so have equal areas.
        legend: What each population is called; empty if the cloud is shown as one.
        notes: What the picture leaves out.
        side: The panel beside the density.
        projection: The density estimate on a grid over the view's limits.
        exact: The reference on such a grid.
    """

    view: View
    dim: int
    heights: Array
    legend: list[str]
    notes: list[str]
    side: Decay | Profile | Perturbation | None = None
    projection: Array | None = None
    exact: Array | None = None

    @property
    def ranges(self) -> list[Range]:
        return [ends for ends in self.view.limits if ends]

    @property
    def peaks(self) -> tuple[float, float]:
        """The largest sizes of the density and of a perturbation, which set the colour scales."""
        side = self.side.values if isinstance(self.side, Perturbation) else 0.0
        return float(np.abs(self.heights).max()), float(np.abs(side).max())


@torch.no_grad()
def measure(
    law: Law,
    view: View,
    circles: Circles,
    reference: Reference | None = None,
    pdf: Density | None = None,
) -> Scene:
    """The scene of the first system of a batch. Collective.

    `pdf` is what `estimate` gives for the first two of `view.drawn(d)`, if it is at hand.
    """
    *batch, _, dim = law.particles.shape
    view = completed(view, law, circles)
    cloud = marginal(law, view.axes, circles)
    layers, legend, notes = _layers(law, view)
    if math.prod(batch) > 1:
        notes.append(f"first of {math.prod(batch):,} systems")
    if view.kind == "sphere":
        heights, profile = _sphere(cloud, layers)
        return Scene(view, dim, heights, legend, notes, profile)

    axes, ranges = view.axes[:2], [ends for ends in view.limits if ends]
    if dim > len(axes) + (view.weight is not None or bool(legend)):
        notes.append(f"{len(axes)} of {dim:,} coordinates")
    plane, total = cloud.map(lambda y: y[:, :2]), shard_of(law).total
    bins = 2.5 * total ** (1 / 3) if len(axes) == 1 else total**0.5 / 4
    if len(axes) == 2 and (view.kind == "radial" or view.weight is not None):
        bins *= 2  # Cores and vortices are small beside their frame.
    bins = min(max(round(bins), 15), 120) | 1
    scene = Scene(view, dim, _densities(plane, ranges, bins, layers), legend, notes)
    if axes == tuple(range(dim)) and view.weight is None:
        scene = replace(scene, exact=_on_grid(reference, ranges, plane.particles))

    if view.kind == "radial":
        return replace(scene, side=_radial_profile(cloud, layers))
    if view.kind == "phase":
        return replace(scene, side=_perturbation(plane, ranges))
    if legend and len(axes) == 2:
        heights = _densities(plane.map(lambda y: y[:, :1]), ranges[:1], bins, layers)
        edges = np.linspace(*ranges[0], bins + 1)
        return replace(scene, side=Profile(edges, heights, view.name(axes[0], dim), "marginal"))
    if legend or view.weight is not None:
        return scene
    if (pdf := pdf or estimate(plane, [circles[axis] for axis in axes])) is None:
        return scene
    decay = Decay(_array(spectrum(continued(plane, pdf), len(axes))), pdf.basis.order or 0)
    curve = _on_grid(pdf, ranges, plane.particles) if len(axes) == 1 else None
    return replace(scene, side=decay, projection=curve)


def _layers(law: Law, view: View) -> tuple[Layers, list[str], list[str]]:
    """The layers of a picture, their legend, and a note if the labels cannot be shown."""
    dim = law.particles.shape[-1]
    axis = view.label if view.weight is None else view.weight
    if axis is None:
        return [None], [], []
    line = marginal(law, [axis], [None] * dim)
    column, name = line.particles[:, 0], view.name(axis, dim)
    if view.weight is not None:
        return [column], [], []
    if (labels := labels_of(law, axis)) is None:
        return [None], [], [f"{name} has over {MOST_POPULATIONS} values"]
    names: Sequence[str] = view.populations
    if len(names) != len(labels):
        names = [f"{name} = {label:g}" for label in labels]
    members = [column == label for label in labels]
    shares = line.mean(lambda y: torch.stack(members, dim=-1).to(y.dtype))[0].tolist()
    legend = [f"{name} ({100 * share:.3g} %)" for name, share in zip(names, shares, strict=True)]
    return members, legend, []


def _densities(cloud: Law, ranges: list[Range], bins: int | list[int], layers: Layers) -> Array:
    """The mass of each layer per unit of length or area, (layers, *bins)."""
    masses = np.stack([_array(histogram(cloud, ranges, bins, values)) for values in layers])
    return masses * masses[0].size / math.prod(high - low for low, high in ranges)


def _radial_profile(cloud: Law, layers: Layers) -> Profile | None:
    """The mean density in shells round the densest place, whose radii grow geometrically."""
    sample, dim = Sample.of(cloud), cloud.particles.shape[-1]
    centre = sample.core()
    distances = np.linalg.norm(sample.points - centre, axis=-1)
    apart = np.sort(distances[distances > 0])
    if len(apart) < 20 or apart[8] == apart[-3]:
        return None
    ends = math.log(apart[8]), math.log(apart[-3])
    origin = cloud.particles.new_tensor(centre.tolist())
    logs = cloud.map(lambda y: torch.linalg.vector_norm(y - origin, dim=-1, keepdim=True).log())
    bins = min(max(round(shard_of(cloud).total ** 0.33), 10), 40)
    masses = np.stack([_array(histogram(logs, [ends], bins, values)) for values in layers])
    edges = np.exp(np.linspace(*ends, bins + 1))
    volumes = np.diff((math.pi if dim == 2 else 4 * math.pi / 3) * edges**dim)
    title = f"half of the mass within {sample.quantiles(distances, 0.5)[0]:.3g}"
    variable = "distance from the core" + (", in 3-D" if dim == 3 else "")
    return Profile(edges, masses / volumes, variable, title, logarithmic=True)


def _perturbation(plane: Law, ranges: list[Range]) -> Perturbation:
    rows = min(max(round(shard_of(plane).total ** (1 / 3)), 15), 100)
    (f,) = _densities(plane, ranges, [64, rows], [None])
    # Above the 16th mode, a start on a lattice shows its own pattern.
    waves = np.fft.rfft(f, axis=0, norm="forward")[:17]
    energy = np.square(np.abs(waves)).sum(-1)
    # Sampling noise gives every mode about the same energy, so the median measures it.
    kept = energy >= min(2 * np.median(energy[1:]), energy[1:].max())
    kept[0] = False
    values = np.fft.irfft(waves * kept[:, None], 64, axis=0, norm="forward")
    return Perturbation(values, np.flatnonzero(kept).tolist())


def _sphere(cloud: Law, layers: Layers) -> tuple[Array, Profile]:
    """The density of the directions, on the map and against the angle to their mean."""
    directions = cloud.map(lambda y: torch.nn.functional.normalize(y, dim=-1))
    chart = directions.map(
        lambda y: torch.stack([torch.atan2(y[:, 1], y[:, 0]), y[:, 2].clamp(-1, 1)], dim=-1)
    )
    rows = min(max(round(shard_of(cloud).total ** 0.5 / 10), 8), 40)
    heights = _densities(chart, [(-math.pi, math.pi), (-1.0, 1.0)], [2 * rows, rows], layers)
    mean = directions.mean()
    axis = torch.nn.functional.normalize(mean, dim=-1)
    cosines = directions.map(lambda y: (y * axis).sum(-1, keepdim=True).clamp(-1, 1))
    zones = _densities(cosines, [(-1.0, 1.0)], rows, layers) / (2 * math.pi)
    title = f"|mean direction| = {float(mean.norm()):.3f}"
    return heights, Profile(np.linspace(-1, 1, rows + 1), zones, "cosine to the mean", title)


def _on_grid(f: Reference | None, ranges: list[Range], like: Tensor) -> Array | None:
    if f is None:
        return None
    size = 400 if len(ranges) == 1 else 80
    lines = [torch.linspace(*ends, size, dtype=like.dtype, device=like.device) for ends in ranges]
    values = f(torch.cartesian_prod(*lines).reshape(-1, len(ranges)))
    if values is None:
        return None
    return _array(torch.as_tensor(values)).reshape(-1, *[size] * len(ranges))[0]


def _array(x: Tensor) -> Array:
    return x.detach().cpu().double().numpy()
