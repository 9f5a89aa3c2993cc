"""Read a cloud from the binary files of NumPy and torch. Nothing is unpickled."""

import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchmv._files.columns import choose, find_name

Array = np.ndarray
Columns = Sequence[int | str] | None


def read_array(path: Path, columns: Columns) -> NDArray[np.float64]:
    """Return the chosen columns of a .npy, .npz, .pt or .pth file, shape (N, d)."""
    if (suffix := path.suffix.lower()) == ".npz":
        return _read_npz(path, columns)
    return _as_cloud(path, _read_npy(path) if suffix == ".npy" else _read_pt(path), columns)


def unpacked_size(path: Path) -> int:
    """The bytes of the arrays in a file, which in a .npz file may be compressed."""
    if path.suffix.lower() != ".npz":
        return path.stat().st_size
    with _archive(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def _read_npy(path: Path) -> Array:
    try:
        # Mapping unpickles nothing, and allocates nothing for a size that the file only claims.
        return np.lib.format.open_memmap(path, mode="r")
    except OSError:
        raise
    except Exception as error:  # A damaged header fails in the parser, in any number of ways.
        raise ValueError(
            f"{path}: not a whole .npy file of plain numbers ({error}); save a numeric array "
            "with numpy.save"
        ) from None


def _read_pt(path: Path) -> Array:
    import torch

    remedy = "save one dense tensor with torch.save"
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            stored = torch.load(file, map_location="cpu", weights_only=True)
        except Exception:  # The message of torch would advise turning the protection off.
            raise ValueError(
                f"{path}: the file is damaged, or holds objects that could run code; {remedy}"
            ) from None
    if not isinstance(stored, torch.Tensor):
        raise ValueError(f"{path}: the file holds a {type(stored).__name__}; {remedy}")
    try:
        return (stored.double() if stored.is_floating_point() else stored).numpy(force=True)
    except (TypeError, RuntimeError):
        raise ValueError(f"{path}: the tensor is sparse, quantised or empty; {remedy}") from None


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
        except (zipfile.BadZipFile, NotImplementedError) as error:
            raise ValueError(
                f"{path}: not a whole .npz file ({error}); save numeric arrays with numpy.savez"
            ) from None
        with archive:
            yield archive


def _read_npz(path: Path, columns: Columns) -> NDArray[np.float64]:
    """The arrays that `columns` names, side by side; or else columns of the main array."""
    with _archive(path) as archive:
        known = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]

        def load(name: str) -> Array:
            try:
                with archive.open(f"{name}.npy") as member:
                    return np.lib.format.read_array(member, allow_pickle=False)
            except Exception as error:  # Damage surfaces from zipfile and NumPy in many forms.
                raise ValueError(
                    f"{path}: {name!r} is not a whole array of plain numbers ({error}); save "
                    "numeric arrays with numpy.savez"
                ) from None

        names = [column for column in columns or () if isinstance(column, str)]
        if "particles" in known or len(known) == 1:
            main = load("particles" if "particles" in known else known[0])
            if not names or (main.dtype.names and names[0] not in known):
                return _as_cloud(path, main, columns)
        if not names or len(names) != len(columns or ()):
            raise ValueError(
                f"{path}: the file holds the arrays {known}; set columns to the names of those to "
                "read, or call the cloud 'particles'"
            )
        names = [find_name(path, name, known, "array") for name in names]
        if len(set(names)) < len(names):
            raise ValueError(f"{path}: an array is chosen twice in {names}; choose each once")
        parts = {name: _as_cloud(path, load(name), None, f"array {name!r}") for name in names}
    if len({len(part) for part in parts.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(part)}" for name, part in parts.items())
        raise ValueError(f"{path}: {lengths} rows; choose arrays with one row a particle")
    return np.hstack(list(parts.values()))


def _as_cloud(
    path: Path, stored: Array, columns: Columns, name: str = "array"
) -> NDArray[np.float64]:
    if stored.dtype.names is None and stored.dtype.kind not in "fiu":
        raise ValueError(f"{path}: the {name} holds {stored.dtype}; save real numbers")
    if stored.ndim not in ((1,) if stored.dtype.names else (1, 2)) or not stored.nbytes:
        raise ValueError(
            f"{path}: the {name} has shape {stored.shape}; save one of shape (N, d) or (N,), N ≥ 1"
        )
    if stored.dtype.names:
        cloud, labels = _from_fields(path, stored, columns)
    else:
        stored = stored.reshape(len(stored), -1)
        labels = list(range(stored.shape[1]))
        if names := [column for column in columns or () if isinstance(column, str)]:
            raise ValueError(
                f"{path}: an array has no column {names[0]!r}; choose columns by position, from 0"
            )
        if columns is not None:
            chosen = choose(path, columns, {}, len(labels))
            stored, labels = stored[:, chosen], list(chosen)
        cloud = np.array(stored, dtype=np.float64, order="C")
    if not (finite := np.isfinite(cloud)).all():
        row, column = divmod(int(finite.argmin()), len(labels))
        raise ValueError(
            f"{path}, row {row}, column {labels[column]!r} of the {name} (counted from 0): "
            f"{cloud[row, column]} is not finite; correct it or remove the row"
        )
    return cloud


def _from_fields(
    path: Path, stored: Array, columns: Columns
) -> tuple[NDArray[np.float64], list[int | str]]:
    """The chosen columns of a structured array, and the field that each belongs to."""
    views: list[tuple[str, Array]] = []
    groups = {}
    for field in stored.dtype.names or ():
        width = math.prod(stored.dtype[field].shape)
        groups[field] = range(len(views), len(views) + width)
        views += [(field, view) for view in stored[field].reshape(len(stored), width).T]
    if columns is not None:
        views = [views[column] for column in choose(path, columns, groups, len(views))]
    for field, view in views:
        if view.dtype.kind not in "fiu":
            numeric = [name for name in groups if stored[name].dtype.kind in "fiu"]
            raise ValueError(
                f"{path}: the field {field!r} holds {view.dtype}, not real numbers; set columns to "
                f"those to read, from {numeric}"
            )
    cloud = np.stack([np.asarray(view, dtype=np.float64) for _, view in views], axis=1)
    return cloud, [field for field, _ in views]
