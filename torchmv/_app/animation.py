"""An animation of a run's snapshots. It runs none of the model's code."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from torchmv._app import folder, results, snapshots
from torchmv._app.config import Source
from torchmv._app.schema import Config
from torchmv._law import Law
from torchmv._monitoring import pictures
from torchmv._monitoring.scene import measure
from torchmv._monitoring.survey import completed
from torchmv._monitoring.view import View

_FORMATS = {".gif": "GIF", ".png": "PNG", ".webp": "WEBP"}


def animate(path: Path, config: Config, source: Source, out: Path, fps: float) -> int:
    """Write a frame for each snapshot of the run in `path` to `out`, and return their number."""
    if out.suffix.lower() not in _FORMATS:
        raise ValueError(f"--out must end in {', '.join(_FORMATS)}, not {out.name!r}")
    if not 0.1 <= fps <= 50:
        raise ValueError(f"--fps must lie between 0.1 and 50, not {fps:g}")
    if not (files := list(snapshots.paths(path / folder.SNAPSHOTS).values())):
        again = f"torchmv run {folder.quoted(path / folder.CONFIG)} snapshots.interval=TIME"
        raise FileNotFoundError(f"{path} holds no snapshots; make a run that has some with {again}")

    view, scenes, titles = _steady(results.view(config, source), files), [], []
    for snapshot in map(snapshots.read, files):
        scenes.append(measure(Law(snapshot.particles), view, snapshot.circles))
        kept, total = len(snapshot.particles), snapshot.total
        count = f"{kept:,}" if kept == total else f"{kept:,} of {total:,}"
        titles.append(f"{config.model['name']}, {count} particles, t = {snapshot.t:g}")
    # Most frames share a scale. The highest peaks, such as a point at the start, keep their own.
    density, side = np.quantile([scene.peaks for scene in scenes], 0.9, axis=0, method="lower")
    first, *rest = (
        Image.fromarray(pictures.pixels(pictures.render(scene, title, (density, side))))
        for scene, title in zip(scenes, titles, strict=True)
    )
    with folder.replacing(out) as file:
        kind = _FORMATS[out.suffix.lower()]
        first.save(file, kind, save_all=True, append_images=rest, duration=1000 / fps, loop=0)
    return len(files)


def _steady(view: View, files: Sequence[Path]) -> View:
    """One view for all frames: of the most particular kind that any takes, and holding them all."""

    def views(view: View) -> list[View]:
        return [completed(view, Law(s.particles), s.circles) for s in map(snapshots.read, files)]

    found = views(view)
    kinds = [each.kind for each in found]
    # A cloud may start on a sphere and leave it, whereas a core that forms should be followed.
    kind = "sphere" if set(kinds) == {"sphere"} else "density"
    kind = next((other for other in kinds if other in ("radial", "phase")), kind)
    label = found[-1].label if len({each.label for each in found}) == 1 else None
    last = found[-1] if label == found[-1].label else next(v for v in found if v.label is None)
    view = replace(view, kind=kind, label=label, axes=last.axes)
    if any((each.kind, each.label) != (kind, label) for each in found):
        found = views(view)
    ends = zip(*([ends for ends in each.limits if ends] for each in found), strict=True)
    limits = [(min(low for low, _ in axis), max(high for _, high in axis)) for axis in ends]
    return replace(view, limits=tuple(limits))
