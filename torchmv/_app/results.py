"""What a finished run leaves: particles, a picture and a summary, with the exact law if known."""

import json
import math
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor

from torchmv import __version__
from torchmv._app import folder
from torchmv._app.config import Source
from torchmv._app.schema import Config, Normal, Point, Populations
from torchmv._law import Law, bounds_of
from torchmv._monitoring import metrics, pictures
from torchmv._monitoring.gather import gather
from torchmv._monitoring.view import View, view_of
from torchmv._sde import SDE

_VERSION = 1
_SHOWN = 6  # Coordinates in the printed summary.


class _Solution(Protocol):
    def mean(self, t: float) -> float: ...
    def variance(self, t: float) -> float: ...
    def pdf(self, t: float, points: Tensor) -> Tensor: ...


class Exact:
    """A model's exact law, which has no answer at some times: as a point, or once it explodes."""

    def __init__(self, solution: _Solution) -> None:
        self._solution = solution

    def pdf(self, t: float, points: Tensor) -> Tensor | None:
        """The density (n,) at points (n, 1), if there is one at time t."""
        try:
            return self._solution.pdf(t, points)
        except ValueError:
            return None

    def moments(self, t: float) -> dict[str, list[float]] | None:
        """The mean and the variance, as the summary holds them."""
        try:
            return {"mean": [self._solution.mean(t)], "variance": [self._solution.variance(t)]}
        except ValueError as error:
            warnings.warn(f"no exact law to compare with: {error}", stacklevel=1)
            return None


def exact_law(sde: SDE, config: Config) -> Exact | None:
    """What the model's `exact(mean, variance)` knows: a law on the line, from time 0."""
    cloud, exact = config.initial, getattr(sde, "exact", None)
    if not callable(exact) or config.dim != 1 or config.t0 != 0:
        return None
    solution = None
    if isinstance(cloud, Normal):
        solution = exact(cloud.mean[0], cloud.std[0] * cloud.std[0])
    elif isinstance(cloud, Point):
        solution = exact(cloud.value[0], 0.0)
    return None if solution is None else Exact(solution)


def view(config: Config, source: Source) -> View:
    """What the pictures of a resolved config show. Populations bring their label and names."""
    assert config.dim is not None
    try:
        found = view_of(config.picture.model_dump(), config.dim)
    except ValueError as error:
        message = str(error).removesuffix(".")
        raise ValueError(f"{source.place(message.partition(' ')[0])}: {message}") from None
    last = config.dim - 1
    is_free = found.weight is None and found.label in (None, last) and last not in found.axes
    if not (is_free and isinstance(config.initial, Populations) and config.label_width):
        return found
    names: dict[float, list[str]] = {}
    for name, group in config.initial.populations.items():
        names.setdefault((group.label or [0.0])[-1], []).append(name)
    if len(names) == 1:
        return found
    legend = tuple(" + ".join(names[label]) for label in sorted(names))
    return replace(found, label=last, populations=found.populations or legend)


def conclude(
    path: Path,
    config: Config,
    sde: SDE,
    law: Law,
    exact: Exact | None,
    view: View,
    facts: dict[str, object],
) -> None:
    """Write the results and print the summary, on rank 0. Collective."""
    t, name = config.t1, config.model["name"]
    # The summary goes first and comes back last, so that it never describes other particles.
    if (particles := gather(law)) is not None:
        (path / folder.SUMMARY).unlink(missing_ok=True)
        folder.write_array(path / folder.PARTICLES, particles)

    mean, variance = metrics.moments(law)
    if not variance.isfinite().all():  # Squares overflow float32 long before the particles do.
        low, high = bounds_of(law)
        size = high.maximum(-low).clamp(min=1)
        mean, variance = metrics.moments(law.map(lambda y: y / size))
        unit = size[0].cpu().double()  # Widened on the host, since mps has no float64.
        mean, variance = mean.cpu() * unit, variance.cpu() * unit**2
    circles = metrics.circles_of(sde, len(mean))
    moments = exact.moments(t) if exact else None
    known: dict[str, object] | None = {**moments} if moments else None
    reference = None
    if (
        exact
        and known
        and (reference := metrics.if_defined(partial(exact.pdf, t), law.particles[:1]))
    ):
        pdf = metrics.estimate(law, circles)
        known["density_l2_error"] = None if pdf is None else float(pdf.l2_distance(reference))
    title = f"{name}, {config.particles:,} particles, t = {t:g}"
    figure = pictures.draw(law, view=view, circles=circles, reference=reference, title=title)
    if figure is None:
        return
    with folder.replacing(path / folder.PICTURE) as file:
        figure.savefig(file, format="png", dpi=130)

    summary = {
        "version": _VERSION,
        "torchmv": __version__,
        "model": name,
        "particles": config.particles,
        "t": t,
        "mean": mean.tolist(),
        "variance": variance.tolist(),
        "exact": known,
        **facts,
    }
    # JSON has no infinity and no NaN.
    stored = json.loads(json.dumps(summary), parse_constant=lambda _: None)
    folder.write_text(path / folder.SUMMARY, json.dumps(stored, indent=2) + "\n")
    print(_report(summary, path))


def are_complete(path: Path, t: float) -> bool:
    """Whether a run folder holds all results for the time t."""
    try:
        summary = json.loads((path / folder.SUMMARY).read_bytes())
        present = all((path / name).exists() for name in (folder.PARTICLES, folder.PICTURE))
        return present and summary["t"] == t
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _report(summary: dict[str, Any], path: Path) -> str:
    def numbers(values: list[float]) -> str:
        return "  ".join(f"{v:.6g}" for v in values[:_SHOWN]) + "  ..." * (len(values) > _SHOWN)

    exact = summary["exact"] or {}
    rows = {key: numbers(summary[key]) for key in ("mean", "variance")}
    for key in rows if exact else ():
        rows[key] = f"{rows[key]:12} exact {numbers(exact[key])}"
    errors = {
        "density L2 error": exact.get("density_l2_error"),
        "interaction error": summary["interaction_error"],
    }
    rows |= {key: f"{value:.2g}" for key, value in errors.items() if value is not None}
    for tag, value in summary["metrics"].items():
        if tag.startswith(("observables/", "moments/order_parameter")) and math.isfinite(value):
            rows[tag.partition("/")[2]] = f"{value:.6g}"
    steps = summary["steps"] - (summary["resumed_from_step"] or 0)
    how = [summary["device"], "compiled" if summary["compiled"] else "eager"]
    how += [f"{summary['ranks']} processes"] * (summary["ranks"] > 1)
    rows["time"] = f"{summary['seconds']:.1f} s for {steps:,} steps ({', '.join(how)})"
    rows["folder"] = str(path)
    head = f"{summary['model']}: {summary['particles']:,} particles at t = {summary['t']:g}"
    return "\n".join([head, *(f"  {key:18} {value}" for key, value in rows.items())])
