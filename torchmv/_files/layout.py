"""Find where a table's data starts, what separates its cells, and what its columns are called."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from torchmv._files.numbers import SET_DECIMAL, is_value

Row = tuple[int, list[str]]  # A line's number, from 1, and its cells.

_SAMPLE = 1000  # Rows that decide the layout; all later ones are held to it.
_NO_DELIMITER = "\0"  # Decoded text never holds it, so each line is one cell.
# Spreadsheets write a failed formula as #N/A or #DIV/0!, which must not pass for a comment.
_COMMENT = re.compile(r'\s*"?(#(?!N/?[AV]\b|[A-Z/0]+[!?])|%|//|```)')
_HOLDS_NUMBER = re.compile(r"(^|\s)[-+−]?\d+[.,]\d+($|\s)")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d+(,\d+([eE][+-]?\d+)?)?")


@dataclass(frozen=True)
class Layout:
    """The shape of a table."""

    delimiter: str
    start: int  # The line of the first row of data.
    width: int
    headers: list[Row]  # Rows of names, `width` long; a row of units makes a second one.
    blank: set[int]  # Columns with neither a name nor values, as spreadsheets leave them.


def take_comments(lines: list[str]) -> dict[int, str]:
    """Empty the comment lines in place, and return their text by line number."""
    comments = {}
    for index, line in enumerate(lines):
        if match := _COMMENT.match(line):
            comments[index + 1], lines[index] = line[match.end() :], ""
    return comments


def rows(path: Path, lines: list[str], delimiter: str, start: int = 1) -> Iterator[Row]:
    """Yield the rows that are not empty, from line `start` on."""
    source: Iterator[str] = islice(lines, start - 1, None)
    if delimiter == " ":
        source = (" ".join(line.split()) for line in source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    number = start
    try:
        for cells in reader:
            end = start + reader.line_num
            if end > number + 1 and reader.line_num + start > len(lines):
                raise csv.Error("a quotation mark is never closed")
            # A lone "" is how a table of one column shows a missing value.
            if "".join(cells).strip() or lines[number - 1] == '""':
                yield number, cells
            number = end
    except csv.Error as error:
        raise ValueError(f"{path}, line {number}: {error}; check the quotation marks") from None


def find_layout(
    path: Path, lines: list[str], comments: dict[int, str], decimal: str | None, header: bool | None
) -> Layout:
    """Work out the layout from the first rows, refusing one that can be read in two ways."""
    delimiter = _delimiter(path, lines, decimal)
    sample = list(islice(rows(path, lines, delimiter), _SAMPLE))
    body = [cells for _, cells in sample if any(map(is_value, cells))]
    if not body:
        raise ValueError(f"{path}: the file holds no rows of numbers")
    width = Counter(map(len, body)).most_common(1)[0][0]
    first = _first_row(sample, width)
    if header and first == 0:
        first = 1
    if first == len(sample):
        raise ValueError(f"{path}: the file holds no rows of numbers below its header")
    above, data = sample[:first], sample[first:]
    start = data[0][0]
    filled = {column for _, cells in data for column, cell in enumerate(cells) if cell.strip()}
    needed = min(width, max(filled) + 1)

    headers = [row for row in above if needed <= _length(row[1]) <= width or len(row[1]) == width]
    if header is None and headers:
        _check_names(path, headers[-1], data[0][1])
    if header is None and not headers:
        _check_headless(path, above, data, delimiter, needed)
    if not headers and (earlier := [number for number in comments if number < start]):
        # NumPy writes the header as a comment.
        names = next(csv.reader([comments[earlier[-1]].strip()], delimiter=delimiter), [])
        headers = [(earlier[-1], names)] if len(names) == width else []
    headers = [
        (number, [cell.strip() for cell in [*cells, *[""] * width][:width]])
        for number, cells in ([] if header is False else headers)
    ]
    named = {column for _, cells in headers[-1:] for column, cell in enumerate(cells) if cell}
    return Layout(delimiter, start, width, headers, set(range(width)) - filled - named)


def _length(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _delimiter(path: Path, lines: list[str], decimal: str | None) -> str:
    sample = list(islice(((i, line) for i, line in enumerate(lines) if line.strip()), _SAMPLE))
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', sample[0][1], re.I)):
        lines[sample[0][0]] = ""  # Excel's way to state the delimiter.
        return declared[1]
    # A quoted cell stands as one that no comma beside it can be taken to continue.
    bare = [(i, re.sub(r'"[^"]*"', "0.0" if _is_data(t) else "x", t).strip()) for i, t in sample]
    data = [(i, text) for i, text in bare if _is_data(text)]
    for delimiter in "\t;|,":
        if 2 * sum(delimiter in text for _, text in data) >= max(len(data), 1):
            break
    else:
        delimiter = ""
    if delimiter in ("", ",") and all(_DECIMAL_COMMA.fullmatch(text) for _, text in data):
        titles = [text for i, text in bare if data and i < data[0][0]]
        commas = [(i, text) for i, text in data if "," in text]
        if not commas:
            return _NO_DELIMITER
        if decimal == "." or (decimal is None and titles and titles[-1].count(",") == 1):
            return ","
        # No whole number is written as -0 or 05.
        if decimal == "," or any(re.search(r"^[-−]0,|,0\d", text) for _, text in commas):
            return _NO_DELIMITER
        raise ValueError(
            f"{path}, line {commas[0][0] + 1}: {commas[0][1]!r} is ambiguous, as it may be two "
            f"whole numbers or one with a decimal comma; add a header, or {SET_DECIMAL}"
        )
    spaced = [text.split() for _, text in data if " " in text]
    if delimiter == "," and spaced and all(_DECIMAL_COMMA.fullmatch(c) for r in spaced for c in r):
        return " "  # 1,5 2,5
    return delimiter or (" " if 2 * len(spaced) >= len(data) else _NO_DELIMITER)


def _is_data(line: str) -> bool:
    """Whether a line holds a number, whatever the delimiter turns out to be."""
    cells = re.split(r'[\t;|,"]', line)
    return any(is_value(cell) or all(map(is_value, cell.split() or ["x"])) for cell in cells)


def _first_row(sample: list[Row], width: int) -> int:
    """The index of the first row of data. A faulty one counts, so that it is reported."""
    values = [{c for c, cell in enumerate(cells) if is_value(cell)} for _, cells in sample]
    body = [found for found in values if found]
    votes = Counter(column for found in body for column in found)
    numeric = {column for column, count in votes.items() if 2 * count > len(body)}
    first = next(i for i, found in enumerate(values) if found and found >= numeric)
    # Step back over rows with some numbers, as far as a header or a line of prose.
    while first > 0 and values[first - 1]:
        cells = [cell.strip() for cell in sample[first - 1][1]]
        if len(cells) != width and 0 not in values[first - 1]:
            break
        if width > 1 and cells == ["", *map(str, range(width - 1))]:
            break  # The header that pandas gives to an array.
        first -= 1
    return first


def _check_names(path: Path, names: Row, below: list[str]) -> None:
    """Refuse a last row of names that may be a particle, whose numbers are missing or spoilt."""
    number, cells = names
    above = [cell for cell, value in zip(cells, below, strict=False) if is_value(value)]
    if cells == [""]:
        raise ValueError(
            f"{path}, line {number}: the row is ambiguous, as it may be a missing value or a gap "
            "below a title; fill it in, remove it, or set header to true"
        )
    if above and all(_HOLDS_NUMBER.search(cell) for cell in above):
        raise ValueError(
            f"{path}, line {number}: {above[0][:40]!r} is neither a number nor clearly "
            "a name; correct it, or set header to true"
        )


def _check_headless(
    path: Path, above: list[Row], data: list[Row], delimiter: str, width: int
) -> None:
    """Refuse a table that seems to lack a header when it may have one after all."""
    if above and delimiter != " " and (count := _length(above[-1][1])) > 1:
        raise ValueError(
            f"{path}, line {above[-1][0]}: the header has {count} names, but line {data[0][0]} has "
            f"{width} values; name every column, or set header to false if the line is a title"
        )
    rest = [cell for _, cells in data[1:] for cell in cells]
    numbered = [cell.strip() for cell in data[0][1]] == list(map(str, range(width)))
    if numbered and rest and all(re.search("[.,eE]", cell) for cell in rest):
        raise ValueError(
            f"{path}, line {data[0][0]}: the row is ambiguous, as it may be a particle or a header "
            "that numbers the columns; set header to true or false"
        )
