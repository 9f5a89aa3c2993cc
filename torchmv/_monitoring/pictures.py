"""Pictures of a law: a density on a line, a plane or a sphere, and a panel beside it."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from torchmv._density import Density
from torchmv._law import Law, shard_of
from torchmv._monitoring.metrics import Circles
from torchmv._monitoring.scene import Decay, Perturbation, Profile, Reference, Scene, measure
from torchmv._monitoring.survey import Array
from torchmv._monitoring.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_PARTICLES, _PROJECTION, _REFERENCE = "#b9d3ea", "#1f5fa8", "#e2571e"
_COLOURS = ("#1f5fa8", "#e2571e", "#1a9850", "#9e3fb5", "#c9a400", "#00a3b4", "#8c510a", "#555555")
# Panels have fixed places, because an automatic layout draws everything twice.
_BOTTOM, _HEIGHT = 0.13, 0.77


def draw(
    law: Law,
    *,
    view: View | None = None,
    reference: Reference | None = None,
    title: str = "",
    circles: Circles | None = None,
    pdf: Density | None = None,
) -> "Figure | None":
    """A picture of the first system of a batch; None on ranks other than 0. Collective.

    Args:
        law: Particles (*batch, N, d).
        view: What to show. By default all is chosen from the cloud.
        reference: The exact density, points (n, d) -> (n,) or (*batch, n). Drawn for d ≤ 2.
        title: Stands above the density.
        circles: The interval on which each axis wraps round, or None.
        pdf: The density estimate of the system and coordinates shown, if it is at hand.
    """
    circles = circles or [None] * law.particles.shape[-1]
    scene = measure(law, view or View(), circles, reference, pdf)
    return render(scene, title) if shard_of(law).rank == 0 else None


def render(scene: Scene, title: str, peaks: tuple[float, float] = (0.0, 0.0)) -> "Figure":
    """Draw a scene, on scales that reach its own `peaks` and at least the given ones."""
    # Not pyplot, which keeps every figure alive and may open a window.
    from matplotlib.figure import Figure

    figure, side = Figure(figsize=(8.4, 4.0), dpi=100), scene.side
    peak, side_peak = (max(pair) or 1.0 for pair in zip(scene.peaks, peaks, strict=True))
    figure.text(0.09, 0.95, ", ".join(filter(None, [title, *scene.notes])), parse_math=False)

    def panel(left: float, width: float, projection: str | None = None) -> "Axes":
        return figure.add_axes((left, _BOTTOM, width, _HEIGHT), projection=projection)

    if scene.view.kind == "sphere":
        _draw_sphere(panel(0.05, 0.58, "mollweide"), scene, peak)
    elif len(scene.ranges) == 1:
        _draw_line(panel(0.09, 0.57 if side else 0.84), scene, peak)
    else:
        width = {Perturbation: 0.3, Profile: 0.4, Decay: 0.47}[type(side)] if side else 0.7
        _draw_plane(panel(0.09, width), scene, peak)
    if isinstance(side, Decay):
        _draw_decay(panel(0.77, 0.21), side)
    elif isinstance(side, Profile):
        _draw_profile(panel(0.71, 0.27), side)
    elif isinstance(side, Perturbation):
        _draw_perturbation(panel(0.58, 0.3), scene, side, side_peak)
    return figure


def pixels(figure: "Figure") -> NDArray[np.uint8]:
    """A figure as colours (height, width, 3)."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _name(scene: Scene, axis: int) -> str:
    # matplotlib would read a pair of dollar signs as a formula, and fail on a malformed one.
    return _literal(scene.view.name(axis, scene.dim))


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _quantity(scene: Scene) -> str:
    weight = scene.view.weight
    return "density" if weight is None else f"density of {_name(scene, weight)}"


def _draw_line(axes: "Axes", scene: Scene, peak: float) -> None:
    (ends,) = scene.ranges
    edges = np.linspace(*ends, scene.heights.shape[-1] + 1)
    for heights, name, colour in zip(scene.heights, scene.legend, _COLOURS, strict=False):
        axes.stairs(heights, edges, fill=True, color=colour, alpha=0.2)
        # The outline keeps a population's colour where another one covers it.
        axes.stairs(heights, edges, color=colour, lw=1.6, zorder=2, label=_literal(name))
    if not scene.legend:
        axes.stairs(scene.heights[0], edges, fill=True, color=_PARTICLES, label="particles")
    if (curve := scene.projection) is not None:
        grid = np.linspace(*ends, len(curve))
        axes.plot(grid, curve, color=_PROJECTION, lw=2, label="projection")
    if (curve := scene.exact) is not None:
        grid = np.linspace(*ends, len(curve))
        axes.plot(grid, curve, "--", color=_REFERENCE, lw=1.6, label="exact")
    axes.set(xlim=ends, xlabel=_name(scene, scene.view.axes[0]), ylabel=_quantity(scene))
    # The band above the highest peak is the legend's.
    top = 1.12 * max(axes.get_ylim()[1], 1.05 * peak)
    axes.set_ylim(0 if scene.view.weight is None else -top, top)
    axes.legend(loc="upper right", ncols=3, frameon=False, fontsize=9)
    axes.locator_params(nbins=6)
    axes.spines[["top", "right"]].set_visible(False)


def _paint(scene: Scene, peak: float) -> tuple[Array, dict[str, object]]:
    """The image (rows, columns[, RGB]) of a density, and the colour scale that goes with it."""
    from matplotlib.colors import LogNorm, Normalize, to_rgb

    heights, is_logarithmic = scene.heights.T, scene.view.kind == "radial"
    least = min(heights[heights > 0].min(initial=peak), peak / 10) / 2
    if scene.legend:
        # Each population is an ink that absorbs the colours which it lacks. Each has a scale of
        # its own, so that a small one shows too.
        tops = np.maximum(heights.max((0, 1)), least * 2)
        amounts = np.sqrt(heights / tops)
        if is_logarithmic:
            amounts = np.log(np.maximum(heights, least) / least) / np.log(tops / least)
        inks = np.array([to_rgb(colour) for colour in _COLOURS[: len(scene.legend)]])
        return (1 - amounts[..., None] * (1 - inks)).prod(-2), {}
    if scene.view.weight is not None:
        return heights[..., 0], {"cmap": "RdBu_r", "norm": Normalize(-peak, peak)}
    if is_logarithmic:
        return heights[..., 0], {"cmap": "magma_r", "norm": LogNorm(least, peak)}
    return heights[..., 0], {"cmap": "Blues", "norm": Normalize(0, peak)}


def _draw_plane(axes: "Axes", scene: Scene, peak: float) -> None:
    from matplotlib.lines import Line2D

    image, scale = _paint(scene, peak)
    extent = (*scene.ranges[0], *scene.ranges[1])
    shown = axes.imshow(image, origin="lower", extent=extent, interpolation="nearest")
    shown.set(**scale)
    # A ring should look round, but a thin cloud should not shrink to a sliver.
    wide, tall = (high - low for low, high in scene.ranges)
    is_round = 0.5 < wide / tall < 2 and scene.view.kind != "phase"
    x, y = (_name(scene, axis) for axis in scene.view.axes[:2])
    axes.set(xlabel=x, ylabel=y, aspect="equal" if is_round else "auto")
    axes.set_anchor("W" if scene.side else "C")
    axes.locator_params(nbins=5)
    if scene.legend:
        _add_legend(axes, scene, "upper left", (1.0, 1.02), 1)
    else:
        _add_bar(axes, shown, _quantity(scene))
    if (exact := scene.exact) is not None and exact.max() > exact.min():
        axes.contour(exact.T, levels=5, extent=extent, colors=_REFERENCE, linewidths=1)
        key = Line2D([], [], color=_REFERENCE, lw=1, label="exact")
        axes.legend(handles=[key], loc="upper right", frameon=False, fontsize=9)


def _draw_sphere(axes: "Axes", scene: Scene, peak: float) -> None:
    image, scale = _paint(scene, peak)
    # The map draws cells with straight sides, so each is cut into strips that follow its curves.
    rows, columns = image.shape[:2]
    latitudes = np.arcsin(np.linspace(-1, 1, 4 * rows + 1))
    longitudes = np.linspace(-math.pi, math.pi, columns + 1)
    shown = axes.pcolormesh(longitudes, latitudes, image.repeat(4, axis=0))
    shown.set(**scale)
    x, y, z = (_name(scene, axis) for axis in scene.view.axes)
    axes.set_xticks([-math.pi / 2, 0, math.pi / 2], [f"−{y}", f"+{x}", f"+{y}"])
    axes.set_yticks([-math.pi / 4, 0, math.pi / 4], [""] * 3)
    axes.set_title(f"+{z}", fontsize=10)
    axes.grid(alpha=0.5)
    if scene.legend:
        _add_legend(axes, scene, "upper center", (0.5, -0.03), 3)
    else:
        bar = axes.inset_axes((0.2, -0.1, 0.6, 0.04))
        label = f"{_quantity(scene)} per steradian"
        axes.figure.colorbar(shown, cax=bar, orientation="horizontal", label=label)
        bar.locator_params(nbins=4)


def _add_bar(axes: "Axes", image: "ScalarMappable", label: str) -> None:
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    axes.figure.colorbar(image, cax=bar, label=label)
    if bar.get_yscale() == "linear":
        bar.locator_params(nbins=4)
    else:
        bar.minorticks_off()


def _add_legend(
    axes: "Axes",
    scene: Scene,
    corner: Literal["upper left", "upper center"],
    place: tuple[float, float],
    columns: int,
) -> None:
    from matplotlib.patches import Patch

    pairs = zip(scene.legend, _COLOURS, strict=False)
    keys = [Patch(color=colour, label=_literal(name)) for name, colour in pairs]
    style = {"frameon": False, "fontsize": 8, "handlelength": 0.8, "handletextpad": 0.4}
    axes.legend(handles=keys, loc=corner, bbox_to_anchor=place, ncols=columns, **style)


def _draw_profile(axes: "Axes", profile: Profile) -> None:
    edges = profile.edges
    for heights, colour in zip(profile.heights, _COLOURS, strict=False):
        if profile.logarithmic:
            radii = np.sqrt(edges[1:] * edges[:-1])
            axes.loglog(radii[heights > 0], heights[heights > 0], ".-", color=colour, lw=1)
        else:
            axes.stairs(heights, edges, color=colour, lw=1.5, baseline=None)
    if profile.logarithmic:
        axes.minorticks_off()
    else:
        axes.set_ylim(bottom=min(0, profile.heights.min()))
        axes.locator_params(nbins=4)
    axes.set(xlabel=_literal(profile.variable))
    _finish_side(axes, profile.title)


def _draw_perturbation(axes: "Axes", scene: Scene, side: Perturbation, peak: float) -> None:
    extent = (*scene.ranges[0], *scene.ranges[1])
    shown = axes.imshow(side.values.T, origin="lower", extent=extent, aspect="auto", cmap="RdBu_r")
    shown.set(clim=(-peak, peak), interpolation="bilinear")
    x, count = _name(scene, scene.view.axes[0]), len(side.modes)
    modes = f"mode {side.modes[0]}" if count == 1 else f"{count} modes"
    axes.set_xlabel(x)
    axes.set_title(f"minus the mean over {x} ({modes})", fontsize=9, pad=3)
    axes.locator_params(nbins=5)
    _add_bar(axes, shown, "")


def _draw_decay(axes: "Axes", decay: Decay) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    # Logarithms on a linear axis: a logarithmic one typesets its labels at twice the cost.
    logs, used = np.log10((decay.norms / decay.norms.max()).clip(min=1e-8)), decay.order + 1
    axes.plot(logs[:used], "o", color=_PROJECTION, markersize=4)
    axes.plot(range(used, len(logs)), logs[used:], "o", color="0.6", markersize=4, fillstyle="none")
    axes.set(xlabel="degree (hollow: left out)", ylim=(math.floor(logs.min() - 0.1), 0.2))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: f"{10**power:g}"))
    _finish_side(axes, "|γ| / largest")


def _finish_side(axes: "Axes", title: str) -> None:
    axes.set_title(title, fontsize=9, pad=3)
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
