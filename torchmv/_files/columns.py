"""Turn a user's choice of columns into positions."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from torchmv._files.text import fold, suggest


def positions(path: Path, columns: Sequence[int], width: int) -> list[int]:
    """Check that the chosen positions exist and differ."""
    for index, column in enumerate(columns):
        if not 0 <= column < width:
            raise ValueError(f"{path}: there is no column {column}; they are 0 to {width - 1}")
        if column in columns[:index]:
            raise ValueError(f"{path}: column {column} is chosen twice; choose each column once")
    return list(columns)


def find_name(path: Path, name: str, known: Collection[str], kind: str = "column") -> str:
    """The known name that is `name` exactly, or else the only one that is so in another case."""
    found = [name] if name in known else [other for other in known if fold(other) == fold(name)]
    if len(found) != 1:
        raise ValueError(f"{path}: there is no {kind} {name!r}; {suggest(name, known)}")
    return found[0]


def choose(
    path: Path, columns: Sequence[int | str], groups: Mapping[str, Sequence[int]], width: int
) -> list[int]:
    """The positions of `columns`, where a name stands for all the columns of its group."""
    chosen: list[int] = []
    for column in columns:
        chosen += groups[find_name(path, column, groups)] if isinstance(column, str) else [column]
    return positions(path, chosen, width)
