"""The configs that come with the package."""

from pathlib import Path


def configs() -> dict[str, Path]:
    """The bundled configs, by name."""
    return {path.stem: path for path in sorted(Path(__file__).parents[1].glob("_configs/*.yaml"))}


def named(name: str, kind: str = "bundled config") -> Path:
    """The bundled config called `name`, in any letter case."""
    from torchmv._files.text import fold, suggest

    known = configs()
    if fold(name) not in known:
        raise ValueError(f"there is no {kind} {name!r}; {suggest(name, known)}")
    return known[fold(name)]


def description(path: Path) -> str:
    """The comment with which a bundled config starts."""
    return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("#").strip()
