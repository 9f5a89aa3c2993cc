"""A folder of checkpoints.

Format 1: `step_<step>.npz`, a NumPy archive of two arrays. `particles` is (*batch, N, d), and
`record` is a JSON text that holds `version`, the solver's record and the model's fingerprint.
"""

import json
import os
import re
import sys
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

_VERSION = 1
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

    def read(self) -> tuple[Tensor, dict[str, Any]] | None:
        """The newest good checkpoint's particles and record; None if there are no checkpoints."""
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

    def write(self, step: int, particles: Tensor, record: dict[str, Any]) -> None:
        """Add a checkpoint of particles on the CPU, then drop all but it and the last good one."""
        path = self.folder / f"step_{step:09d}.npz"
        partial = path.with_name(f".{path.stem}{_PARTIAL}")
        text = json.dumps({"version": _VERSION, **record}).encode()
        try:
            with partial.open("wb") as file:
                np.savez(file, record=np.array(text), particles=particles.numpy())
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
                old.unlink()
        self._good = path


def _read(path: Path) -> tuple[Tensor, dict[str, Any]]:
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
                if version == _VERSION:
                    if missing := {"solver", "model"} - record.keys():
                        raise ValueError(f"its record lacks {sorted(missing)}")
                    return torch.from_numpy(arrays["particles"]), record
        except MemoryError:
            raise
        except Exception as error:  # Damage surfaces from zipfile and NumPy in many forms.
            raise _DamagedError(str(error) or type(error).__name__) from error
    raise ValueError(
        f"{path} has format version {version}, and this torchmv reads version {_VERSION}. "
        "Upgrade torchmv to resume it."
    )
