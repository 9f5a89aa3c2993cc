"""Pictures of a law: its density in one dimension, or over its first two coordinates."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmv._density import Density
from torchmv._law import Law, shard_of
from torchmv._monitoring.histograms import Range, frame, histogram, view
from torchmv._monitoring.metrics import Circles, continued, estimate, spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PARTICLES, _PROJECTION, _REFERENCE = "#b9d3ea", "#1f5fa8", "#e2571e"


@torch.no_grad()
def draw(
    law: Law,
    *,
    reference: Callable[[Tensor], Tensor | None] | None = None,
    title: str = "",
    circles: Circles | None = None,
    pdf: Density | None = None,
) -> "Figure | None":
    """The density of a law beside the decay of its γ; None on ranks other than 0. Collective.

    Of a batch, the first system is shown, and of more than two coordinates, the first two.

    Args:
        law: Particles (*batch, N, d).
        reference: The exact density, points (n, d) -> (n,) or (*batch, n). Drawn for d ≤ 2.
        title: Stands above the density.
        circles: The interval on which each axis wraps round, or None.
        pdf: What `estimate` gives for the system and coordinates shown, if it is at hand.
    """
    *batch, _, dim = law.particles.shape
    shown = min(dim, 2)
    circles = (circles or [None] * dim)[:shown]
    cloud = view(law, range(shown), circles)
    ranges = [circle or bulk for circle, bulk in zip(circles, frame(cloud), strict=True)]
    total = shard_of(law).total
    bins = 2.5 * total ** (1 / 3) if shown == 1 else total**0.5 / 4
    mass = histogram(cloud, ranges, min(max(round(bins), 15), 120) | 1)
    pdf = pdf or estimate(cloud, circles)
    norms = None if pdf is None else spectrum(continued(cloud, pdf), shown)
    if shard_of(law).rank > 0:
        return None

    # Not pyplot, which keeps every figure alive and may open a window.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    # The margins are fixed because an automatic layout draws everything twice.
    figure = Figure(figsize=(8.4, 4.0), dpi=100)
    FigureCanvasAgg(figure)
    axes = figure.add_axes((0.09, 0.13, 0.57 if pdf is not None else 0.84, 0.77))

    def on_grid(f: Callable[[Tensor], Tensor | None] | None, size: int) -> Tensor | None:
        lines = [torch.linspace(*ends, size, dtype=cloud.particles.dtype) for ends in ranges]
        points = torch.cartesian_prod(*lines).reshape(-1, shown).to(cloud.particles.device)
        values = None if f is None else f(points)
        if values is None:
            return None
        return torch.as_tensor(values).reshape(-1, *[size] * shown)[0].cpu()

    heights = mass * mass.numel() / math.prod(high - low for low, high in ranges)
    if dim == 1:
        _draw_line(axes, ranges[0], heights, on_grid(pdf, 400), on_grid(reference, 400))
    else:
        _draw_plane(axes, ranges, heights, on_grid(reference if dim == 2 else None, 80))
    notes = [title] if title else []
    if math.prod(batch) > 1:
        notes.append(f"first of {math.prod(batch):,} systems")
    if dim > 2:
        notes.append(f"2 of {dim:,} coordinates")
    figure.text(0.09, 0.94, ", ".join(notes), fontsize=11, parse_math=False)
    if pdf is not None and norms is not None:
        _draw_decay(figure.add_axes((0.77, 0.13, 0.21, 0.77)), norms, pdf.basis.order or 0)
    return figure


def _draw_line(
    axes: "Axes", ends: Range, heights: Tensor, projection: Tensor | None, exact: Tensor | None
) -> None:
    def along(count: int) -> list[float]:
        return torch.linspace(*ends, count, dtype=torch.float64, device="cpu").tolist()

    axes.stairs(heights, along(len(heights) + 1), fill=True, color=_PARTICLES, label="particles")
    if projection is not None:
        axes.plot(along(len(projection)), projection, color=_PROJECTION, lw=2, label="projection")
    if exact is not None:
        axes.plot(along(len(exact)), exact, "--", color=_REFERENCE, lw=1.6, label="exact")
    axes.set(xlim=ends, xlabel="x", ylabel="density")
    # The band above the highest peak is the legend's.
    axes.set_ylim(0, 1.12 * axes.get_ylim()[1])
    axes.legend(loc="upper right", ncols=3, frameon=False, fontsize=9)
    axes.locator_params(nbins=6)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_plane(axes: "Axes", ranges: list[Range], heights: Tensor, exact: Tensor | None) -> None:
    from matplotlib.lines import Line2D

    extent = (*ranges[0], *ranges[1])
    image = axes.imshow(
        heights.T.numpy(),
        origin="lower",
        extent=extent,
        cmap="Blues",
        vmin=0,
        interpolation="nearest",
    )
    # A ring should look round, but a thin cloud should not shrink to a sliver.
    wide, tall = (high - low for low, high in ranges)
    axes.set(xlabel="x₀", ylabel="x₁", aspect="equal" if 0.5 < wide / tall < 2 else "auto")
    axes.locator_params(nbins=5)
    axes.set(position=(0.09, 0.13, 0.47, 0.77), anchor="W")
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label="density")
    bar.ax.locator_params(nbins=4)
    if exact is not None and exact.max() > exact.min():
        axes.contour(exact.T.numpy(), levels=5, extent=extent, colors=_REFERENCE, linewidths=1)
        key = Line2D([], [], color=_REFERENCE, lw=1, label="exact")
        axes.legend(handles=[key], loc="upper right", frameon=False, fontsize=9)


def _draw_decay(axes: "Axes", norms: Tensor, order: int) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    # Logarithms on a linear axis: a logarithmic one typesets its labels at twice the cost.
    logs = (norms / norms.max()).clamp(min=1e-8).log10()
    axes.plot(logs[: order + 1], "o", color=_PROJECTION, markersize=4)
    rest = range(order + 1, len(logs))
    axes.plot(rest, logs[order + 1 :], "o", color="0.6", markersize=4, fillstyle="none")
    axes.set(xlabel="degree (hollow: left out)", ylim=(math.floor(logs.min() - 0.1), 0.2))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: f"{10**power:g}"))
    axes.figure.text(0.77, 0.94, "|γ| / largest", fontsize=11)
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
