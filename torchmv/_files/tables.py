"""Read the chosen columns of a delimited text file."""

import re
from array import array
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchmv._files.columns import positions
from torchmv._files.layout import Layout, find_layout, rows, take_comments
from torchmv._files.numbers import to_numbers
from torchmv._files.text import fold, read_text, suggest

_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average):?\s*", re.I)


def read_table(
    path: Path, columns: Sequence[int | str] | None, decimal: str | None, header: bool | None
) -> NDArray[np.float64]:
    """Return the table's numbers, shape (N, d)."""
    lines = [*read_text(path).split("\n"), ""]
    layout = find_layout(path, lines, take_comments(lines), columns, decimal, header)
    names = layout.headers[-1][1] if layout.headers else [""] * layout.width
    if columns is None:
        chosen = _all_columns(path, layout, names)
    else:
        chosen = positions(path, [_find(path, layout, c) for c in columns], layout.width)
        if layout.row_names and 0 in chosen:
            raise ValueError(
                f"{path}: column 0 holds the names of the rows; choose columns by name, or by "
                f"position from 1 to {layout.width - 1}"
            )

    cells: list[str] = []
    numbers = array("q")
    unread = layout.blank if columns is None else ()
    for number, row in rows(path, lines, layout.delimiter, layout.start):
        if len(row) != layout.width or unread:
            _check_width(path, layout, number, row)
        cells += [row[column] for column in chosen]
        numbers.append(number)
    if len(numbers) > 1 and _TOTAL.fullmatch(row[0]):
        raise ValueError(f"{path}, line {number}: {row[0]!r} is not a particle; remove the row")

    def where(index: int) -> str:
        column = chosen[index % len(chosen)]
        return f"{path}, line {numbers[index // len(chosen)]}, column {names[column] or column!r}"

    usual = "," if layout.delimiter == ";" else "."
    return to_numbers(cells, decimal, usual, where).reshape(-1, len(chosen))


def _all_columns(path: Path, layout: Layout, names: list[str]) -> list[int]:
    first = 1 if layout.row_names else 0
    chosen = [column for column in range(first, layout.width) if column not in layout.blank]
    named = [names[column] for column in chosen if names[column]]
    if len(layout.headers) == 1 and named:
        where = f"{path}, line {layout.headers[0][0]}"
        if twice := [name for name in named if named.count(name) > 1]:
            raise _duplicated(where, twice[0])
    # A title padded with delimiters names the first column alone; it never leaves that one out.
    if named and not names[chosen[0]]:
        raise ValueError(
            f"{path}, line {layout.headers[-1][0]}: column {chosen[0]} has no name, so it may hold "
            f"row numbers; name it, or set columns to those to read, such as {named}"
        )
    return chosen


def _find(path: Path, layout: Layout, column: int | str) -> int:
    """The position of a column: of its exact name if there is one, else of that in another case."""
    if isinstance(column, int):
        return column
    if not layout.headers:
        raise ValueError(
            f"{path}, line {layout.start}: there is no header, so no column {column!r}; add a "
            "header, or choose columns by position, from 0"
        )
    for number, names in reversed(layout.headers):
        found = [i for i, name in enumerate(names) if name == column]
        found = found or [i for i, name in enumerate(names) if fold(name) == fold(column)]
        if len(found) > 1:
            raise _duplicated(f"{path}, line {number}", column)
        if found:
            return found[0]
    number, names = max(layout.headers, key=lambda row: len(set(row[1]) - {""}))
    hint = suggest(column, filter(None, names))
    raise ValueError(f"{path}, line {number}: there is no column {column!r}; {hint}")


def _duplicated(where: str, name: str) -> ValueError:
    return ValueError(
        f"{where}: several columns are called {name!r}; rename one, or choose columns by position"
    )


def _check_width(path: Path, layout: Layout, number: int, row: list[str]) -> None:
    """Let a row differ from the others only by empty cells in empty columns."""
    expected = layout.width - len(layout.blank)
    spare = [cell for i, cell in enumerate(row) if i >= layout.width or i in layout.blank]
    count = len(row) - sum(not cell.strip() for cell in spare)
    if count != expected or any(cell.strip() for cell in spare):
        raise ValueError(
            f"{path}, line {number}: the row has {count} values where the others have {expected}; "
            "correct it, or start it with # if it is a note"
        )
    row += [""] * (layout.width - len(row))
