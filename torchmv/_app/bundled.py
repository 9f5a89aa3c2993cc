"""The configs that come with the package."""

from pathlib import Path


def configs() -> dict[str, Path]:
    """The bundled configs, by name."""
    package = Path(__file__).parents[1]
    # In a checkout `_configs` is a symbolic link, which some systems turn into a plain file.
    folder = package / "_configs" if (package / "_configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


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
