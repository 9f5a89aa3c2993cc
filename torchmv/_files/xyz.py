"""Read one frame of the XYZ format: a count, a comment line, and a line for each atom."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchmv._files.columns import choose
from torchmv._files.numbers import to_numbers
from torchmv._files.tables import read_table
from torchmv._files.text import read_text

# Extended XYZ lists its columns in the comment, as in Properties=species:S:1:pos:R:3.
_PROPERTIES = re.compile(r'\bProperties\s*=\s*"?((?:\w+:[SRIL]:\d{1,4}:?)+)', re.I)
_COUNT = re.compile(r"\s*(\d{1,15})(\s+atoms)?\s*", re.I)


def read_xyz(
    path: Path, columns: Sequence[int | str] | None, decimal: str | None, header: bool | None
) -> NDArray[np.float64]:
    """Return the positions (N, 3), or the chosen columns."""
    lines = read_text(path).split("\n")
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    if not (count := _COUNT.fullmatch(lines[first])):
        # Scanners and survey software give this suffix to a plain table of points.
        return read_table(path, columns, decimal, header)
    atoms = _atoms(path, lines, first, int(count[1]))
    width = len(atoms[0][1])
    groups = _groups(f"{path}, line {first + 2}", lines[first + 1], width)
    chosen = choose(path, columns or ["pos"], groups, width)
    if labels := set(chosen) & set(groups.pop("species", ())):
        raise ValueError(
            f"{path}: column {min(labels)} holds the element; choose columns by name, from "
            f"{', '.join(groups)}"
        )

    def where(index: int) -> str:
        return (
            f"{path}, line {atoms[index // len(chosen)][0]}, column {chosen[index % len(chosen)]}"
        )

    cells = [row[column] for _, row in atoms for column in chosen]
    return to_numbers(cells, decimal, ".", where).reshape(-1, len(chosen))


def _atoms(path: Path, lines: list[str], first: int, count: int) -> list[tuple[int, list[str]]]:
    """The number and the cells of each atom's line, below the count at the index `first`."""
    rest = enumerate(lines[first + 2 :], first + 3)
    filled = ((number, line.split()) for number, line in rest if line.strip())
    atoms: list[tuple[int, list[str]]] = []
    for number, cells in filled:
        if len(atoms) >= count and _COUNT.fullmatch(lines[number - 1]):
            raise ValueError(
                f"{path}, line {number}: a second frame starts here; save the frame that you want "
                "in a file of its own"
            )
        if atoms and len(cells) != len(atoms[0][1]):
            raise ValueError(
                f"{path}, line {number}: the row has {len(cells)} values where the first has "
                f"{len(atoms[0][1])}; correct it"
            )
        atoms.append((number, cells))
    if len(atoms) != count or not atoms:
        raise ValueError(
            f"{path}, line {first + 1}: the count is {count}, and {len(atoms)} atoms follow the "
            "comment line; a frame needs its count, one comment line and at least one atom"
        )
    return atoms


def _groups(where: str, comment: str, width: int) -> dict[str, Sequence[int]]:
    """The columns that each name stands for."""
    groups: dict[str, Sequence[int]] = {"species": [0], "pos": [1, 2, 3]}
    needed = 4
    if listed := _PROPERTIES.search(comment):
        groups, needed = {}, 0
        for name, size in re.findall(r"(\w+):\w:(\d+)", listed[1]):
            groups[name], needed = range(needed, needed + int(size)), needed + int(size)
    if width < needed or (listed and width > needed):
        raise ValueError(
            f"{where}: the atoms below have {width} values, but {' and '.join(groups)} make "
            f"{needed}; correct the file"
        )
    axes = {axis: [column] for axis, column in zip("xyz", groups.get("pos", ()), strict=False)}
    return axes | groups
