"""The commands that read a config. What needs no torch is checked before torch is imported."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchmv._app import config as configs
from torchmv._app import messages
from torchmv._app.folder import ANIMATION, CONFIG, Folder, quoted, require_run, require_unused
from torchmv._app.ranks import Ranks

# Keys that leave alone the path that the particles have taken so far.
_CHANGEABLE = (
    "t1",
    "device",
    "check_step",
    "checkpoint",
    "log",
    "snapshots",
    "picture",
    "python_path",
)


def run(path: Path, overrides: Sequence[str], out: Path | None, ranks: Ranks) -> None:
    """Run the config in `path`, into the folder `out` or else a new one."""
    with _session(ranks) as (folder, warned):
        config, source = configs.load(path, overrides)
        if out is not None:
            require_unused(out)
        from torchmv._app.job import Job

        job = Job(config, source, ranks)
        ranks.first(None)  # No folder is made unless every rank can start.
        if ranks.rank == 0:
            folder.create(out, path.stem, configs.dump(job.config), job.cloud)
        try:
            job.run(ranks.first(folder.path or Path()), warned)
        except Exception:
            if job.is_refused:
                folder.discard()
            raise


def resume(path: Path, overrides: Sequence[str], ranks: Ranks) -> None:
    """Take up the run in the folder `path`."""
    with _session(ranks) as (folder, warned):
        require_run(path)
        if ranks.rank == 0:
            folder.open(path)
        ranks.first(None)  # From here on no other job changes the folder.
        stored, _ = configs.load(path / CONFIG)
        config, source = configs.load(path / CONFIG, overrides)
        for key, entry in source.entries.items():
            changed = key == "model" or getattr(config, key, None) != getattr(stored, key, None)
            if entry.layer and changed and key not in _CHANGEABLE:
                raise source.error(
                    key,
                    f"cannot change within a run; only {', '.join(_CHANGEABLE)} can. "
                    f"For a new run, use: torchmv run {quoted(path / CONFIG)} key=value",
                )
        from torchmv._app.job import Job

        Job(config, source, ranks, resumed=path).run(path, warned)


def estimate(path: Path, overrides: Sequence[str], split: bool, ranks: Ranks) -> None:
    """Print the errors of the run that the config in `path` describes. Nothing is written."""
    with _session(ranks):
        config, source = configs.load(path, overrides)
        from torchmv._app.job import Job

        report = Job(config, source, ranks).estimate(split)
        if ranks.rank == 0:
            print(report)


def animate(path: Path, overrides: Sequence[str], out: Path | None, fps: float) -> None:
    """Animate the snapshots of the run in the folder `path`, which may still be going."""
    with messages.reporting(loud=True):
        require_run(path)
        config, source = configs.load(path / CONFIG, overrides)
        for key, entry in source.entries.items():
            if entry.layer and key.partition(".")[0] != "picture":
                raise source.error(key, "belongs to the run; an animation takes only picture.KEY")
        from torchmv._app import animation

        out = out or path / ANIMATION
        print(f"{out}: {animation.animate(path, config, source, out, fps):,} frames")


@contextmanager
def _session(ranks: Ranks) -> Iterator[tuple[Folder, list[str]]]:
    ranks.join()
    folder = Folder()
    try:
        with messages.reporting(loud=ranks.rank == 0) as warned:
            yield folder, warned
    except (KeyboardInterrupt, SystemExit) as stop:
        if folder.path is not None:
            stop.add_note(f"Go on with: torchmv resume {quoted(folder.path)}")
        raise
    finally:
        folder.release()
