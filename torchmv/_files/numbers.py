"""Numbers as tables spell them: with a decimal point or comma, and perhaps grouped digits."""

import math
import re
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from torchmv._files.text import SAVE_AS_UTF8, UNDECODED

_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity|∞)|n/?a|null|none|missing|#[a-z/0]+[!?]?|[-?.]", re.I
)
_STARTS_AS_NUMBER = re.compile(r"[-+−($€£<>~'=]*\s?[.,]?\d")
# One mark before exactly three digits: 1,234 is either about one or about a thousand.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ])\d{3}(?:\1\d{3})*(?:,\d*)?"),
}
_TYPOGRAPHY = str.maketrans("−－＋．’\xa0\u202f\u2009", "--+.'   ")
SET_DECIMAL = "set decimal to '.' or ','"


def is_value(cell: str) -> bool:
    """Whether a cell is meant as a number, even a mistyped or missing one, and not as a name."""
    cell = cell.strip().translate(_TYPOGRAPHY)
    if _STARTS_AS_NUMBER.match(cell):
        return sum(map(str.isalpha, cell)) <= 2
    return bool(_MISSING.fullmatch(cell))


def to_numbers(
    cells: list[str], decimal: str | None, usual: str | None, where: Callable[[int], str]
) -> NDArray[np.float64]:
    """Convert cells to finite numbers, shape (len(cells),).

    `decimal` is the mark that the user stated. Without it the cells must show theirs, unless it
    is the `usual` one for the table's delimiter. `where(i)` names the place of cell i.
    """
    joined = "\n".join(cells)
    mark = decimal or _decimal_mark(cells, [m for m in ".," if m in joined], usual, where)
    if ("," if mark == "." else ".") not in joined:
        try:
            plain = cells if mark == "." else (cell.replace(",", ".") for cell in cells)
            values = np.fromiter(map(float, plain), np.float64, len(cells))
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass  # The pass below reads the rarer spellings, and finds the cell at fault.
    values = np.empty(len(cells))
    grouping = decimal is not None or any("." in cell and "," in cell for cell in cells)
    for index, cell in enumerate(cells):
        try:
            values[index] = _to_number(cell, mark, grouping)
        except ValueError as error:
            raise ValueError(f"{where(index)}: {error}") from None
    return values


def _decimal_mark(
    cells: list[str], marks: list[str], usual: str | None, where: Callable[[int], str]
) -> str:
    """Take the mark from the first cell that can be read in only one way."""
    if not marks or marks == [usual]:
        return marks[0] if marks else "."
    doubtful = None
    for index, cell in enumerate(cells):
        cell = cell.strip().translate(_TYPOGRAPHY)
        found = re.findall("[.,]", cell) if is_value(cell) else []
        if _EITHER.fullmatch(cell):
            doubtful = index if doubtful is None else doubtful
        elif len(found) > 1:
            for mark, pattern in _GROUPED.items():
                if pattern.fullmatch(cell):
                    return mark
        elif found:
            return str(found[0])
    if doubtful is None:
        return "."
    raise ValueError(
        f"{where(doubtful)}: {cells[doubtful].strip()!r} is ambiguous, as its mark may start the "
        f"decimals or group the thousands; {SET_DECIMAL}"
    )


def _to_number(cell: str, mark: str, grouping: bool) -> float:
    """Read one cell. `grouping` says that the other mark is known to group thousands."""
    cell = cell.strip()
    text = cell.translate(_TYPOGRAPHY)
    if not text:
        raise ValueError("the value is missing; fill it in or remove the row")
    other = "," if mark == "." else "."
    if (grouped := _GROUPED[mark].fullmatch(text)) and (grouping or not _EITHER.fullmatch(text)):
        text = text.replace(grouped[1], "")
    try:
        # Fortran writes the exponent of a double with a D.
        value = float(re.sub(r"(?<=\d)[dD](?=[+-]\d)", "e", text.replace(",", ".")))
    except ValueError:
        if UNDECODED in text:
            raise ValueError(f"{cell[:40]!r} is not a number; {SAVE_AS_UTF8}") from None
        remedy = "correct it" if is_value(text) else "correct it, or choose other columns"
        raise ValueError(f"{cell[:40]!r} is not a number; {remedy}") from None
    if other in text:
        raise ValueError(
            f"{cell!r} does not use the table's decimal mark {mark!r}; use one mark throughout, "
            f"or {SET_DECIMAL}"
        )
    if not math.isfinite(value):
        raise ValueError(f"{cell!r} is not finite; correct it or remove the row")
    return value
