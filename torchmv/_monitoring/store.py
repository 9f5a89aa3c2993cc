"""A folder of checkpoints.

Format 2: `step_<step>.npz`, a NumPy archive. `particles` is (*batch, N, d), `integral` is there if
the solve has one, and `record` is a JSON text that holds `version`, the solver's record and the
model's fingerprint. Format 1 had no integral, and an older form of the solver's record.
"""

import json
import os
import re
import sys
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

from torchmv._solver.record import Saved, from_version_1

_VERSION = 2
_NAME = re.compile(r"step_(\d+)\.npz")
_PARTIAL = ".partial"


class _DamagedError(Exception):
    """A file is not the checkpoint that was written."""


class Store:
    """Writes checkpoints atomically, keeps the last two good ones, and reads the newest."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._good: Path | None = None
        self._handle: int | None = None
        self._seen: list[Path] = []

    def paths(self) -> list[Path]:
        """The checkpoints, good or not, newest first."""
        paths = self.folder.iterdir() if self.folder.exists() else ()
        steps = {path: int(match[1]) for path in paths if (match := _NAME.fullmatch(path.name))}
        return sorted(steps, key=steps.__getitem__, reverse=True)

    def claim(self) -> None:
        """Become the folder's one writer until `release`, and clear what a killed one left."""
        self.folder.mkdir(parents=True, exist_ok=True)
        taken = False
        if sys.platform != "win32":
            import fcntl

            self._handle = os.open(self.folder, os.O_RDONLY)
            try:
                fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # Some cluster file systems have no locks.
                taken = isinstance(error, BlockingIOError)
        # A short run may also have come and gone since `read`.
        if taken or self.paths() != self._seen:
            raise FileExistsError(
                f"Another run is writing checkpoints to {self.folder}. Wait for it to end, "
                "or choose another folder."
            )
        for leftover in self.folder.glob(f".step_*{_PARTIAL}"):
            leftover.unlink()

    def release(self) -> None:
        """Let another run write to the folder."""
        if self._handle is not None:
            os.close(self._handle)
            self._handle = None

    def read(self) -> tuple[Saved, dict[str, str]] | None:
        """The newest good checkpoint and its model's fingerprint; None if there is none."""
        faults = []
        self._seen = self.paths()
        for path in self._seen:
            try:
                found = _read(path)
            except _DamagedError as error:
                faults.append(f"{path} is damaged ({error})")
                continue
            if faults:
                message = f"{'; '.join(faults)}. Falling back to {path.name}."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._good = path
            return found
        if faults:
            raise ValueError(
                f"No checkpoint can be resumed: {'; '.join(faults)}. Restore one from a copy, "
                "or start afresh in another folder."
            )
        return None

    def write(self, saved: Saved, model: dict[str, str]) -> None:
        """Add a checkpoint of tensors on the CPU, then drop all but it and the last good one."""
        path = self.folder / f"step_{saved.record['step']:09d}.npz"
        partial = path.with_name(f".{path.stem}{_PARTIAL}")
        text = json.dumps({"version": _VERSION, "solver": saved.record, "model": model}).encode()
        arrays = {"record": np.array(text), "particles": saved.particles.numpy()}
        if saved.integral is not None:
            arrays["integral"] = saved.integral.numpy()
        try:
            with partial.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except OSError as error:
            intact = f" {self._good.name} is intact." if self._good else ""
            raise OSError(
                error.errno,
                f"Could not write the checkpoint {path}: {error.strerror or error}.{intact}",
            ) from error
        finally:
            partial.unlink(missing_ok=True)
        # The new name must be on the disk before an old one goes.
        if self._handle is not None:
            with suppress(OSError):  # Not every file system can sync a folder.
                os.fsync(self._handle)
        for old in self.paths():
            if old not in (path, self._good):
                # Windows cannot delete a file that another program has open. A later save will.
                with suppress(PermissionError):
                    old.unlink()
        self._good = path


def _read(path: Path) -> tuple[Saved, dict[str, str]]:
    # Opened apart: a file that we may not read is not damaged, and must not be dropped as such.
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (member := archive.testzip()) is not None:
                    raise ValueError(f"wrong checksum for {member}")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                record = json.loads(arrays["record"].item())
                version = record["version"]
                if version in (1, _VERSION):
                    if missing := {"solver", "model"} - record.keys():
                        raise ValueError(f"its record lacks {sorted(missing)}")
                    solver = from_version_1(record["solver"]) if version == 1 else record["solver"]
                    integral = (
                        torch.from_numpy(arrays["integral"]) if "integral" in arrays else None
                    )
                    particles = torch.from_numpy(arrays["particles"])
                    return Saved(particles, integral, solver), record["model"]
        except MemoryError:
            raise
        except Exception as error:  # Damage surfaces from zipfile and NumPy in many forms.
            raise _DamagedError(str(error) or type(error).__name__) from error
    raise ValueError(
        f"{path} has format version {version}, and this torchmv reads versions 1 to {_VERSION}. "
        "Upgrade torchmv to resume it."
    )
