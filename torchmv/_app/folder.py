"""The run folder: claimed by one job at a time, and never seen half written."""

import os
import re
import secrets
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    from torch import Tensor

CONFIG, PARTICLES, SUMMARY, PICTURE = "config.yaml", "particles.npy", "summary.json", "result.png"
CHECKPOINTS, SNAPSHOTS, ANIMATION = "checkpoints", "snapshots", "animation.gif"
# A cloud from a file or a function waits here for the first checkpoint, as its source may change.
INITIAL = f"{CHECKPOINTS}/initial.npy"
_LOGS = ("metrics.csv", "events.out.tfevents.*", f"{SNAPSHOTS}/step_*.npz")
_OURS = (CONFIG, PARTICLES, SUMMARY, PICTURE, CHECKPOINTS, *_LOGS)


class Folder:
    """The folder of a job, on rank 0.

    Attributes:
        path: Where it is, once it holds a run.
    """

    def __init__(self) -> None:
        self.path: Path | None = None
        self._handle: int | None = None
        self._made = False

    def create(self, out: Path | None, name: str, config: str, cloud: "Tensor | None") -> Path:
        """Start a run in `out`, or else in the next tb_logs/<name>/version_N."""
        if out is not None and out.exists():
            require_unused(out)
            self._lock(out)
            _fill(out, config, cloud)
            self.path = out
            return out
        # A new folder appears whole, and renaming fails if another job has filled that name.
        parent = Path("tb_logs", name) if out is None else out.parent
        stage = parent / f".{secrets.token_hex(8)}.partial"
        try:
            stage.mkdir(parents=True)
        except OSError as error:
            raise OSError(
                f"cannot make a run folder in {parent.absolute()}: {error.strerror}; give --out "
                "another folder"
            ) from None
        try:
            self._lock(stage)
            _fill(stage, config, cloud)
            for path in _versions(parent) if out is None else [out]:
                try:
                    self.path, self._made = stage.rename(path), True
                    return path
                except OSError:
                    if not os.path.lexists(path):
                        raise
            raise _taken(path)
        finally:
            shutil.rmtree(stage, ignore_errors=True)

    def open(self, path: Path) -> None:
        """Take up the run in `path`."""
        self._lock(path)
        self.path = path

    def discard(self) -> None:
        """Undo `create` for a job that was refused, so that its folder can be used again."""
        if self.path is not None:
            (self.path / CONFIG).unlink()
            shutil.rmtree(self.path / CHECKPOINTS)
            for log in (log for pattern in _LOGS for log in self.path.glob(pattern)):
                log.unlink()
            with suppress(OSError):  # It is absent, or holds files of the user's.
                (self.path / SNAPSHOTS).rmdir()
            if self._made:
                with suppress(OSError):  # Someone has put a file there since.
                    self.path.rmdir()
            self.path = None

    def release(self) -> None:
        """Let another job take the folder up."""
        if self._handle is not None:
            os.close(self._handle)
            self._handle = None

    def _lock(self, path: Path) -> None:
        if sys.platform != "win32":
            import fcntl

            self._handle = os.open(path, os.O_RDONLY)
            try:
                fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FileExistsError(f"another job is running in {path}") from None
            except OSError:
                pass  # Some cluster file systems have no locks.


def quoted(path: Path) -> str:
    """A path as it is typed in this system's shell."""
    if sys.platform == "win32":  # cmd.exe knows only double quotes.
        return str(path) if re.fullmatch(r"[\w.:\\/-]+", str(path)) else f'"{path}"'
    return shlex.quote(str(path))


def require_unused(out: Path) -> None:
    """Refuse a folder in which a run would replace anything."""
    if out.exists() and not out.is_dir():
        raise FileExistsError(f"{out} is a file; give --out a folder")
    if (out / CONFIG).exists() and (out / CHECKPOINTS).exists():
        raise _taken(out)
    for found in (found for pattern in _OURS for found in out.glob(pattern)):
        raise FileExistsError(f"a run would replace {found}; give --out another folder")


def require_run(path: Path) -> None:
    """Refuse a folder that holds no run."""
    if not ((path / CONFIG).is_file() and (path / CHECKPOINTS).is_dir()):
        inside = sorted(path.glob(f"*/{CONFIG}"), key=lambda found: found.stat().st_mtime)
        hint = f"did you mean {inside[-1].parent}?" if inside else "start one with 'torchmv run'"
        raise FileNotFoundError(
            f"{path} is not a run folder, with {CONFIG} and {CHECKPOINTS}/; {hint}"
        )


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only when it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(f"could not write {path}: {error.strerror or error}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Replace a text file."""
    with replacing(path) as file:
        file.write(text.encode())


def write_array(path: Path, x: "Tensor") -> None:
    """Replace a .npy file with a tensor that is on the CPU."""
    import numpy as np

    with replacing(path) as file:
        np.save(file, x.numpy())


def _fill(path: Path, config: str, cloud: "Tensor | None") -> None:
    try:
        (path / CHECKPOINTS).mkdir()  # Where there are no locks, only one job gets past this.
    except FileExistsError:
        raise _taken(path) from None
    try:
        if cloud is not None:
            write_array(path / INITIAL, cloud)
        write_text(path / CONFIG, config)
    except BaseException:
        shutil.rmtree(path / CHECKPOINTS)
        raise


def _versions(parent: Path) -> Iterator[Path]:
    found = (re.fullmatch(r"version_([0-9]+)", path.name) for path in parent.iterdir())
    start = max((int(match[1]) + 1 for match in found if match), default=0)
    return (parent / f"version_{number}" for number in count(start))


def _taken(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} already holds a run; give --out another folder, or go on with: "
        f"torchmv resume {quoted(path)}"
    )
