"""Turn a file and its overrides into a checked config, and a config back into text."""

import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedSeq
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from torchmv._app import schema
from torchmv._app.document import (
    Entry,
    Section,
    duplicate,
    plain,
    read_document,
    read_override,
    scalar,
)
from torchmv._files.text import fold, suggest

_P = TypeVar("_P", bound=schema.Part)
_NAMED = ("model", "initial")  # Sections whose name decides their other keys.


@dataclass
class Source:
    """Where a config came from.

    Attributes:
        path: The file.
        entries: What the file or an override gave, by dotted key.
    """

    path: Path
    entries: dict[str, Entry] = field(default_factory=dict)

    def place(self, key: str) -> str:
        """Where `key` was given, or else the section that lacks it."""
        while key and key not in self.entries:
            key = key.rpartition(".")[0]
        return self.entries[key].place if key else str(self.path)

    def error(self, key: str, problem: str) -> ValueError:
        """An error about `key`; `problem` goes on from its name."""
        return ValueError(f"{self.place(key)}: {key} {problem}")

    def locate(self, key: str, written: str) -> Path:
        """The path given for `key`: relative to the config, or in an override also to here."""
        path = Path(written).expanduser()
        beside = self.path.parent / path
        if "\\" in written and not beside.exists():  # Written on Windows.
            return self.locate(key, written.replace("\\", "/"))
        if key in self.entries and self.entries[key].layer:
            if not beside.exists():
                return path.absolute()
            if path.exists() and not path.samefile(beside):
                raise self.error(key, f"may mean {path.absolute()} or {beside}; give it in full")
        return beside.absolute()

    def match(self, section: Section, known: Collection[str] | None, prefix: str) -> dict[str, Any]:
        """The values of a section by their proper keys, overrides applied. None allows any key."""
        found: dict[str, Entry] = {}
        for entry in section:
            key = entry.key if known is None else _proper(entry, known, prefix)
            if prefix + key in _NAMED and isinstance(entry.value, str):
                entry = replace(entry, value=Section([replace(entry, key="name")]))
            if old := found.get(key):
                if old.layer == entry.layer:
                    raise duplicate(entry, old)
                if isinstance(old.value, Section) and isinstance(entry.value, Section):
                    entry = replace(entry, value=_merge(old.value, entry.value, prefix + key))
            found[key] = entry
        self.entries |= {prefix + key: entry for key, entry in found.items()}
        return {key: entry.value for key, entry in found.items()}

    def section(self, key: str) -> Section:
        """The entries under `key`."""
        value = self.entries[key].value if key in self.entries else Section()
        if not isinstance(value, Section):
            example = "name" if key in _NAMED else "every" if "." not in key else "label"
            raise self.error(key, f"must hold keys and values, as in {{{example}: ...}}")
        return value

    def name(self, key: str, default: str | None = None) -> str:
        """The name in the section `key`."""
        names = Section(entry for entry in self.section(key) if fold(entry.key) == "name")
        name = self.match(names, ["name"], f"{key}.").get("name", default)
        if not isinstance(name, str):
            raise self.error(key, "needs a name, as in {name: ...}")
        return name.strip()


def load(path: Path, overrides: Sequence[str] = ()) -> tuple[schema.Config, Source]:
    """Read and check a config, all but the model's arguments, which need its class."""
    source = Source(path)
    entries = [*read_document(path), *map(read_override, overrides, range(1, len(overrides) + 1))]
    for entry in entries:
        # A later version may have other keys, so this comes before any complaint about those.
        if fold(entry.key) == "version" and scalar(str(entry.value).strip()) != schema.VERSION:
            raise ValueError(
                f"{entry.place}: the config has format version {plain(entry.value)!r}, and this "
                f"torchmv reads version {schema.VERSION}; correct it, or upgrade torchmv"
            )
    values = source.match(Section(entries), schema.Config.model_fields, "")
    if "model" not in values:
        raise source.error("model", "is missing; add a line like 'model: convolution'")
    values["model"] = {"name": source.name("model")}
    has_path = any(fold(entry.key) == "path" for entry in source.section("initial"))
    cloud = source.name("initial", "file" if has_path else "normal")
    if fold(cloud) not in schema.CLOUDS:
        raise source.error("initial.name", f"cannot be {cloud!r}; {suggest(cloud, schema.CLOUDS)}")

    parts: list[type[schema.Part]] = [schema.CLOUDS[fold(cloud)], schema.Saving, schema.Logging]
    for key, part in zip(("initial", "checkpoint", "log"), parts, strict=True):
        given = source.match(source.section(key), part.model_fields, f"{key}.")
        given.pop("name", None)
        if "observables" in given:
            source.match(source.section("log.observables"), None, "log.observables.")
        values[key] = _validate(part, given, source, f"{key}.")
    config = _validate(schema.Config, values, source, "")
    if config.t1 < config.t0:
        raise source.error("t1", f"must be at least t0 = {config.t0:g}, not {config.t1:g}")
    return config, source


def dump(config: schema.Config) -> str:
    """A text that `load` reads back as the same config."""
    yaml, text = YAML(), io.StringIO()
    yaml.width = 4096
    yaml.dump(_writable(config.model_dump()), text)
    return text.getvalue()


def _proper(entry: Entry, known: Collection[str], prefix: str) -> str:
    """The known key that an entry means: the very same, or else the one in another case."""
    if entry.key in known:
        return entry.key
    if len(close := [key for key in known if fold(key) == fold(entry.key)]) == 1:
        return close[0]
    hint = suggest(entry.key, known)
    if prefix and fold(entry.key) in schema.Config.model_fields:
        hint = f"it belongs at the top level, outside {prefix[:-1]}"
    elif not prefix and hint.startswith("choose"):
        hint += f"; an argument of the model goes under model, as in model.{entry.key}"
    raise ValueError(f"{entry.place}: unknown key {prefix + entry.key!r}; {hint}")


def _merge(old: Section, new: Section, key: str) -> Section:
    """Join two sections. Under another name, the file's arguments no longer apply."""
    names = {fold(str(entry.value)) for entry in (*old, *new) if fold(entry.key) == "name"}
    if key == "initial" and any(fold(entry.key) == "path" for entry in new):
        names.add("file")
    renamed = key in _NAMED and len(names) > 1
    return Section([*(entry for entry in old if entry.layer or not renamed), *new])


def _validate(part: type[_P], values: dict[str, Any], source: Source, prefix: str) -> _P:
    try:
        return part.model_validate({key: plain(value) for key, value in values.items()})
    except ValidationError as error:
        first = error.errors()[0]
    if first["type"] == "value_error":
        problem = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        problem = "is missing"
    elif first["type"] == "too_short":
        problem = "must not be an empty list"
    else:
        problem = f"{first['msg'].replace('Input should', 'must')}, not {first['input']!r:.60}"
    raise source.error((prefix + "".join(map(str, first["loc"][:1]))).rstrip("."), problem)


def _writable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _writable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = CommentedSeq(map(_writable, value))
        items.fa.set_flow_style()
        return items
    if isinstance(value, str) and (scalar(value) is not value or not value.isprintable()):
        return DoubleQuotedScalarString(value)
    return float(value) if isinstance(value, float) else value
