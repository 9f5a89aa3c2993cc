"""Read a cloud of particles from an array or a table."""

import os
import warnings
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from torchmv._files.tables import positions, read_table

if TYPE_CHECKING:
    from torch import Tensor

_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat")


def read_cloud(
    path: str | os.PathLike[str],
    columns: Sequence[int | str] | int | str | None = None,
    *,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
) -> "Tensor":
    """Read particles, one a row, from a .npy, .pt, CSV or TSV file. No code in the file runs.

    Args:
        path: The file. Its suffix gives its kind.
        columns: Names or positions (from 0) of the columns to read, in order. All by default.
        decimal: A table's decimal mark, needed only where the table leaves it open.
        header: Whether a table has a row of names, needed only where the table leaves it open.

    Returns:
        A float64 tensor on the CPU, shape (N, d).

    Raises:
        ValueError: Something is ambiguous, missing, duplicated or not finite.
        OSError: The file cannot be opened.
    """
    import torch  # Configs share this package, and are checked before torch is loaded.

    path = Path(path)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    chosen = _as_list(columns)
    suffix = path.suffix.lower()
    if suffix in _TABLES:
        return torch.from_numpy(read_table(path, chosen, decimal, header))
    if suffix not in (".npy", ".pt", ".pth"):
        raise ValueError(
            f"{path}: cannot read {suffix or 'a file without a suffix'}; save the cloud as "
            ".npy, .pt, .csv or .tsv"
        )
    stored = _read_npy(path) if suffix == ".npy" else _read_pt(path)
    return torch.from_numpy(_as_cloud(path, stored, chosen))


def _as_list(columns: Sequence[int | str] | int | str | None) -> list[int | str] | None:
    if columns is None:
        return None
    chosen = [columns] if isinstance(columns, int | str) else list(columns)
    if not chosen or any(isinstance(c, bool) or not isinstance(c, Integral | str) for c in chosen):
        raise ValueError(f"columns must be one or more names or positions, not {columns!r}")
    return [column if isinstance(column, str) else int(column) for column in chosen]


def _read_npy(path: Path) -> NDArray[Any]:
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


def _read_pt(path: Path) -> NDArray[Any]:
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


def _as_cloud(
    path: Path, stored: NDArray[Any], columns: list[int | str] | None
) -> NDArray[np.float64]:
    if stored.dtype.kind not in "fiu":
        raise ValueError(f"{path}: the array holds {stored.dtype}; save real numbers")
    if stored.ndim not in (1, 2) or stored.size == 0:
        raise ValueError(
            f"{path}: the array has shape {stored.shape}; save one of shape (N, d) or (N,), N ≥ 1"
        )
    stored = stored.reshape(len(stored), -1)
    chosen = list(range(stored.shape[1]))
    if columns is not None:
        if names := [column for column in columns if isinstance(column, str)]:
            raise ValueError(
                f"{path}: an array has no column {names[0]!r}; choose columns by position, from 0"
            )
        chosen = positions(path, [int(column) for column in columns], len(chosen))
        stored = stored[:, chosen]
    cloud = np.array(stored, dtype=np.float64, order="C")
    if not (finite := np.isfinite(cloud)).all():
        row, column = divmod(int(finite.argmin()), len(chosen))
        raise ValueError(
            f"{path}, row {row}, column {chosen[column]} (both from 0): {cloud[row, column]} is "
            "not finite; correct it or remove the row"
        )
    return cloud
