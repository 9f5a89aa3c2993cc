"""Read a cloud of particles from an array or a table."""

import os
import re
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from torchmv._files.arrays import read_array, unpacked_size
from torchmv._files.tables import read_table
from torchmv._files.xyz import read_xyz

if TYPE_CHECKING:
    from torch import Tensor

_ARRAYS = (".npy", ".npz", ".pt", ".pth")
_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat")
_SAMPLE = 1 << 16


def read_cloud(
    path: str | os.PathLike[str],
    columns: Sequence[int | str] | int | str | None = None,
    *,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
) -> "Tensor":
    """Read particles, one a row, from a table or a .xyz, .npy, .npz or .pt file.

    No code in the file runs.

    Args:
        path: The file. Its suffix gives its kind.
        columns: Names or positions (from 0) of the columns to read, in order. All by default.
            The names may also be fields of a structured array, or arrays of a .npz file.
        decimal: A table's decimal mark, needed only where the table leaves it open.
        header: Whether a table has a row of names, needed only where the table leaves it open.

    Returns:
        A float64 tensor on the CPU, shape (N, d).

    Raises:
        ValueError: Something is ambiguous, missing, duplicated or not finite.
        OSError: The file cannot be opened.

    Examples:
        >>> with open("atoms.txt", "w") as file:
        ...     print("kind x y", "O 0.41 8.30", "H 1.25 7.75", sep="\\n", file=file)
        >>> mv.read_cloud("atoms.txt", ["x", "y"]).tolist()
        [[0.41, 8.3], [1.25, 7.75]]
    """
    import torch  # Configs share this package, and are checked before torch is loaded.

    path = Path(path)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    chosen = _as_list(columns)
    suffix = path.suffix.lower()
    if suffix in _TABLES:
        return torch.from_numpy(read_table(path, chosen, decimal, header))
    if suffix == ".xyz":
        return torch.from_numpy(read_xyz(path, chosen, decimal, header))
    if suffix in _ARRAYS:
        return torch.from_numpy(read_array(path, chosen))
    raise ValueError(
        f"{path}: cannot read {suffix or 'a file without a suffix'}; save the cloud as "
        ".npy, .npz, .pt, .xyz, .csv or .tsv"
    )


def memory_to_read(path: Path) -> int:
    """About the most bytes that `read_cloud` holds at once."""
    if path.suffix.lower() in _ARRAYS:
        return 3 * unpacked_size(path)  # The stored float32 numbers, and their copy in float64.
    # A table is held as text, as lines and as cells at once, and Python needs about 72 bytes for
    # each string besides its letters. The middle of the file tells how many strings there are.
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(max(size - _SAMPLE, 0) // 2)
        sample = file.read(_SAMPLE).replace(b"\0", b"")  # UTF-16 pads each letter with a zero.
    strings = len(sample.splitlines()) + len(re.findall(rb"[^\s,;|]+", sample))
    return 4 * size + 72 * strings * max(size, _SAMPLE) // _SAMPLE


def _as_list(columns: Sequence[int | str] | int | str | None) -> list[int | str] | None:
    if columns is None:
        return None
    chosen = [columns] if isinstance(columns, int | str) else list(columns)
    if not chosen or any(isinstance(c, bool) or not isinstance(c, Integral | str) for c in chosen):
        raise ValueError(f"columns must be one or more names or positions, not {columns!r}")
    return [column if isinstance(column, str) else int(column) for column in chosen]
