"""Find what separates the cells of a table."""

import re
from itertools import islice
from pathlib import Path

from torchmv._files.numbers import SET_DECIMAL, is_value

Line = tuple[int, str]  # A line's index, from 0, and its text.

_NO_DELIMITER = "\0"  # Decoded text never holds it, so each line is one cell.
# Stands for a quoted cell, as a number that no comma beside it can be taken to continue.
_QUOTED = "0.0"
_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+([eE][+-]?\d+)?)?")


def find_delimiter(
    path: Path, lines: list[str], comments: dict[int, str], decimal: str | None, count: int
) -> str:
    """The delimiter that the first `count` lines show. A space stands for any run of blanks.

    `comments` are by line number from 1, so the index of a line finds the comment just above it.
    """
    sample = list(islice(((i, line) for i, line in enumerate(lines) if line.strip()), count))
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', sample[0][1], re.I)):
        lines[sample[0][0]] = ""  # Excel's way to state the delimiter.
        return declared[1]
    bare = [(i, re.sub(r'"[^"]*"', _QUOTED if _is_data(t) else "x", t).strip()) for i, t in sample]
    data = [(i, text) for i, text in bare if _is_data(text)]
    if _has_words_between_spaces(bare, comments, decimal):
        return " "
    title = _above(bare, data[0][0]) if data else ""
    if _has_empty_tab_cells(lines, data, title or (comments.get(data[0][0], "") if data else "")):
        return "\t"
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in text for _, text in data) >= max(len(data), 1):
            break
    else:
        delimiter = ""
    if delimiter in ("", ",") and all(_DECIMAL_COMMA.fullmatch(text) for _, text in data):
        commas = [(i, text) for i, text in data if "," in text]
        if not commas:
            return _NO_DELIMITER
        if decimal == "." or (decimal is None and title.count(",") == 1):
            return ","
        # No whole number is written as -0 or 05.
        if decimal == "," or any(re.search(r"^[-−]0,|,0\d", text) for _, text in commas):
            return _NO_DELIMITER
        raise ValueError(
            f"{path}, line {commas[0][0] + 1}: {commas[0][1]!r} is ambiguous, as it may be two "
            f"whole numbers or one with a decimal comma; add a header, or {SET_DECIMAL}"
        )
    spaced = [text.split() for _, text in data if " " in text]
    unquoted = [cell for row in spaced for cell in row if cell != _QUOTED]
    if delimiter == "," and unquoted and all(map(_DECIMAL_COMMA.fullmatch, unquoted)):
        return " "  # 1,5 2,5
    return delimiter or (" " if 2 * len(spaced) >= len(data) else _NO_DELIMITER)


def _is_data(line: str) -> bool:
    """Whether a line has a cell of numbers alone, whatever the delimiter turns out to be."""
    cells = re.split(r'[\t;|,"]', line)
    return any(is_value(cell) or all(map(is_value, cell.split() or ["x"])) for cell in cells)


def _above(lines: list[Line], start: int) -> str:
    """The last line before the index `start`, which may be a header."""
    return next((text for i, text in reversed(lines) if i < start), "")


def _has_words_between_spaces(
    lines: list[Line], comments: dict[int, str], decimal: str | None
) -> bool:
    """Whether the rows are like `O 0.41 8.30`, and not titles like `Day 2` above other rows."""
    mixed = {i: text for i, text in lines if _is_mixed(text)}
    others = [i for i, text in lines if i not in mixed and _is_data(text)]
    if len(mixed) <= len(others) or max(mixed) < max(others, default=0):
        return False
    if decimal == "," or not any("," in text for text in mixed.values()):
        return True
    # `cell 1,20` may be two cells of a CSV file. Its header tells, or else a second comma.
    start, last = max(i for i in mixed if i - 1 not in mixed), mixed[max(mixed)]
    names = comments.get(start) or _above(lines, start)
    fits = len(names.split()) == len(last.split())
    return decimal is None and "," not in names and (fits or last.count(",") > 1)


def _is_mixed(line: str) -> bool:
    """Whether a line holds words and numbers, with no delimiter but spaces."""
    words = line.split()
    if re.search(r"[\t;|]", line) or any(
        "," in w and not _DECIMAL_COMMA.fullmatch(w) for w in words
    ):
        return False
    numbers = [word for word in words if is_value(word) and not word.isalpha()]  # Na is sodium.
    return 0 < len(numbers) < len(words)


def _has_empty_tab_cells(lines: list[str], data: list[Line], title: str) -> bool:
    """Whether tabs separate cells that are mostly empty, so that rows look like single numbers.

    A tab at the end of a line may be mere padding. One between two names or numbers is not.
    """
    if not data or any(re.search(r"[ ;|]", text) for _, text in data):
        return False
    if "\t" in title.strip() and not any("," in text for _, text in data):
        return True
    shown = "\t" in title.strip() or any("\t" in text for _, text in data)
    return shown and all("\t" in lines[i] for i, _ in data)
