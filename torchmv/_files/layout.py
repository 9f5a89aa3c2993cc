"""Find where a table's data starts, and what its columns are called."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from torchmv._files.delimiter import find_delimiter
from torchmv._files.numbers import is_value
from torchmv._files.text import fold

Row = tuple[int, list[str]]  # A line's number, from 1, and its cells.

_SAMPLE = 1000  # Rows that decide the layout; all later ones are held to it.
# Spreadsheets write a failed formula as #N/A or #DIV/0!, which must not pass for a comment.
_COMMENT = re.compile(r'\s*"?(#(?!N/?[AV]\b|[A-Z/0]+[!?])|%|//|```)')
_LABEL = re.compile(r"^(columns?|fields?)\s*:", re.I)
_HOLDS_NUMBER = re.compile(r"(^|\s)[-+−]?\d+[.,]\d+($|\s)")


@dataclass(frozen=True)
class Layout:
    """The shape of a table."""

    delimiter: str
    start: int  # The line of the first row of data.
    width: int
    headers: list[Row]  # Rows of names, `width` long; a row of units makes a second one.
    blank: set[int]  # Columns with neither a name nor values, as spreadsheets leave them.
    row_names: bool  # Whether column 0 names the rows, and the header starts at column 1.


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
    path: Path,
    lines: list[str],
    comments: dict[int, str],
    columns: Sequence[int | str] | None,
    decimal: str | None,
    header: bool | None,
) -> Layout:
    """Work out the layout from the first rows, refusing one that can be read in two ways."""
    delimiter = find_delimiter(path, lines, comments, decimal, _SAMPLE)
    sample = list(islice(rows(path, lines, delimiter), _SAMPLE))
    body = [cells for _, cells in sample if any(map(is_value, cells))]
    if not body:
        raise ValueError(f"{path}: the file holds no rows of numbers")
    # A tie goes to the later rows, since an earlier one may be a title with a number in it.
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]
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
    if header is None and not headers and delimiter == " ":
        _check_title(path, data, comments.get(start + 1, ""))
    wanted = [column for column in columns or () if isinstance(column, str)]
    row_names = False
    if header is not False and not headers and above and _length(above[-1][1]) == needed - 1:
        doubt_matters = columns is None or bool(wanted)
        row_names = _has_row_names(path, lines, above[-1], data, header, doubt_matters)
        if row_names:
            headers = [(above[-1][0], ["", *above[-1][1]])]
    if header is None and not headers:
        _check_headless(path, above, data, delimiter, needed)
    if wanted and not any(_places(cells, wanted) for _, cells in headers):
        notes = {number: text for number, text in comments.items() if number < start}
        notes |= {number: cells[0] for number, cells in above if _length(cells) == 1}
        headers += _header_in_notes(path, notes, delimiter, range(needed, width + 1), wanted)
    elif not headers and (earlier := [number for number in comments if number < start]):
        # NumPy writes the header as a comment.
        names = _split(comments[earlier[-1]], delimiter)
        headers = [(earlier[-1], names)] if len(names) == width else []
    headers = [
        (number, [cell.strip() for cell in [*cells, *[""] * width][:width]])
        for number, cells in ([] if header is False else headers)
    ]
    named = {column for _, cells in headers[-1:] for column, cell in enumerate(cells) if cell}
    return Layout(delimiter, start, width, headers, set(range(width)) - filled - named, row_names)


def _has_row_names(
    path: Path, lines: list[str], names: Row, data: list[Row], header: bool | None, refuse: bool
) -> bool:
    """Whether a line with one name too few is a header as R writes it, and not a title.

    R leaves the column of row names out of the header, and quotes names but not numbers. Without
    its quotation marks such a table is ambiguous, and is refused if `refuse` is set.
    """
    quoted = all(lines[number - 1].lstrip().startswith('"') for number, _ in [names, *data])
    if header or (quoted and lines[data[0][0] - 1].count('"') < 2 * len(data[0][1])):
        return True
    labels = [cells[0].strip() for _, cells in data]
    plausible = all(label.isdecimal() or not is_value(label) for label in labels)
    if len(data[0][1]) == 2:
        # Titles of one word are common, so above two columns only rising numbers raise a doubt.
        numbers = [int(label) for label in labels if label.isdecimal()]
        plausible = len(numbers) == len(labels) > 1 and numbers == sorted(numbers)
    if refuse and plausible and len(set(labels)) == len(labels) and names[0] + 1 == data[0][0]:
        raise ValueError(
            f"{path}, line {names[0]}: the line is ambiguous, as it has one name fewer than line "
            f"{data[0][0]} has values; set header to true if the first column holds row names, as "
            "R writes them, or to false if the line is a title"
        )
    return False


def _header_in_notes(
    path: Path, notes: dict[int, str], delimiter: str, widths: range, wanted: list[str]
) -> list[Row]:
    """The comment or title that names the columns, if any. It may have a delimiter of its own.

    Prose can have as many words as the table has columns, so the line must hold all the `wanted`
    names. If none does, the last that fits is returned, for a message to suggest names from.
    """
    fitting = []
    for number, text in sorted(notes.items()):
        text = _LABEL.sub("", text.lstrip("#%/ "))
        readings = (_split(text, mark) for mark in (delimiter, "\t", ";", "|", ",", " "))
        fitting += [(number, names) for names in readings if len(names) in widths]
    holding = [row for row in fitting if _places(row[1], wanted)]
    for number, names in holding:
        if _places(names, wanted) != _places(holding[-1][1], wanted):
            raise ValueError(
                f"{path}, line {number}: the header is ambiguous, as line {holding[-1][0]} also "
                f"names {wanted[0]!r}; remove one of the two, or choose columns by position, from 0"
            )
    return (holding or fitting)[-1:]


def _split(text: str, delimiter: str) -> list[str]:
    text = " ".join(text.split()) if delimiter == " " else text.strip()
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])


def _places(names: list[str], wanted: list[str]) -> list[int]:
    """The position of each wanted name; empty unless all are there."""
    folded = [fold(name) for name in names]
    places = [folded.index(fold(name)) for name in wanted if fold(name) in folded]
    return places if len(places) == len(wanted) else []


def _length(cells: list[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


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


def _check_title(path: Path, data: list[Row], comment: str) -> None:
    """Refuse a first row like `Day 2` if it is unlike the others, or a header may follow it."""
    (number, cells), rest = data[0], [cells for _, cells in data[1:]]
    if is_value(cells[0]):
        return
    below = [cell for row in rest for cell in row[1:] if is_value(cell)]
    whole = all(cell.isdecimal() for cell in cells if is_value(cell))
    unlike = all(is_value(row[0]) for row in rest) or (whole and not any(map(str.isdecimal, below)))
    if (rest and unlike) or len(comment.split()) == len(cells):
        raise ValueError(
            f"{path}, line {number}: the row is ambiguous, as it may be a particle or a title; "
            "start it with # if it is a title, or else set header to false"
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
