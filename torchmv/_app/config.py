"""Turn a file and its overrides into a checked config, and a config back into text."""

import io
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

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
_SECTIONS: dict[str, type[schema.Part]] = {
    "checkpoint": schema.Saving,
    "log": schema.Logging,
    "snapshots": schema.Snapshots,
    "picture": schema.Picture,
}
_EXAMPLES = {
    "log.observables": "label: ...",
    "snapshots": "times: [0, 0.5, 1]",
    "picture": "names: [x, v]",
    "initial.populations": "first: {name: normal}, second: {name: point}",
}
# Keys that say which cloud is meant where it has no name.
_IMPLIED = {"path": "file", "populations": "populations"}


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

    def match(
        self, section: Section, known: Collection[str] | None, prefix: str
    ) -> dict[str, object]:
        """The values of a section by their proper keys, overrides applied. None allows any key."""
        found: dict[str, Entry] = {}
        for entry in section:
            key = entry.key if known is None else _proper(entry, known, prefix)
            if _is_named(prefix + key) and isinstance(entry.value, str):
                entry = replace(entry, value=Section([replace(entry, key="name")]))
            elif prefix + key == "snapshots" and isinstance(entry.value, list):
                entry = replace(entry, value=Section([replace(entry, key="times")]))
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
            example = "name: ..." if _is_named(key) else _EXAMPLES.get(key, "every: ...")
            if key == "initial" and isinstance(value, list):
                example = f"populations: {{{_EXAMPLES['initial.populations']}}}"
            raise self.error(key, f"must hold keys and values, as in {{{example}}}")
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
    values["initial"] = _cloud(source, "initial")
    for key, part in _SECTIONS.items():
        given = source.match(source.section(key), part.model_fields, f"{key}.")
        if "observables" in given:
            source.match(source.section("log.observables"), None, "log.observables.")
        values[key] = _validate(part, given, source, f"{key}.")
    config = _validate(schema.Config, values, source, "")
    if config.t1 < config.t0:
        raise source.error("t1", f"must be at least t0 = {config.t0:g}, not {config.t1:g}")
    if (earliest := min(config.snapshots.times, default=config.t0)) < config.t0:
        raise source.error("snapshots.times", f"has {earliest:g}, before t0 = {config.t0:g}")
    return config, source


def _cloud(source: Source, key: str) -> schema.Part:
    """The section `initial`, or one of its populations."""
    section, prefix = source.section(key), f"{key}."
    extra = () if key == "initial" else schema.Population.OWN_KEYS
    name = source.name(key, next(iter(_implied(section)), "normal"))
    part: schema.Part
    if fold(name) == "populations" and key == "initial":
        source.match(section, schema.Populations.model_fields, prefix)
        inner = "initial.populations."
        names = source.match(source.section(inner[:-1]), None, inner)
        for dotted in (name for name in names if "." in name):
            raise source.error(inner + dotted, "has a dot in its name; choose another")
        groups = {name: _cloud(source, inner + name) for name in names}
        return _validate(schema.Populations, {"populations": groups}, source, prefix)
    if fold(name) in schema.CLOUDS:
        kind = schema.CLOUDS[fold(name)]
        given = source.match(section, [*kind.model_fields, *extra], prefix)
        own = {k: v for k, v in given.items() if k not in ("name", *extra)}
        part = _validate(kind, own, source, prefix)
    elif schema.is_import_path(name):  # The function's signature checks its keys later.
        known = ["name", *extra]
        known += [entry.key for entry in section if fold(entry.key) not in known]
        given = source.match(section, known, prefix)
        own = {k: plain(v) for k, v in given.items() if k not in ("name", *extra)}
        part = schema.Function(name=name, arguments=own)
    else:
        hint = f"{suggest(name, schema.CLOUDS)} (name a function of your own as module.function)"
        raise source.error(f"{key}.name", f"cannot be {name!r}; {hint}")
    if key == "initial":
        return part
    values = {"cloud": part} | {k: given[k] for k in extra if k in given}
    return _validate(schema.Population, values, source, prefix)


def _is_named(key: str) -> bool:
    """Whether a section has a name that decides its other keys."""
    return key in ("model", "initial") or key.rpartition(".")[0] == "initial.populations"


def _implied(section: Section) -> list[str]:
    return [_IMPLIED[fold(entry.key)] for entry in section if fold(entry.key) in _IMPLIED]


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
    if prefix == "initial." and fold(entry.key) in schema.Population.OWN_KEYS:
        hint = "it belongs to a population, as in {populations: {first: {label: 1}}}"
    elif prefix and fold(entry.key) in schema.Config.model_fields:
        hint = f"it belongs at the top level, outside {prefix[:-1]}"
    elif not prefix and hint.startswith("choose"):
        hint += f"; an argument of the model goes under model, as in model.{entry.key}"
    raise ValueError(f"{entry.place}: unknown key {prefix + entry.key!r}; {hint}")


def _merge(old: Section, new: Section, key: str) -> Section:
    """Join two sections. Under another name, the file's arguments no longer apply."""
    names = {fold(str(entry.value)) for entry in (*old, *new) if fold(entry.key) == "name"}
    if key != "model" and not any(map(schema.is_import_path, names)):
        names.update(_implied(old), _implied(new))
    if not _is_named(key) or len(names) < 2:
        return Section([*old, *new])
    kept = () if key in ("model", "initial") else schema.Population.OWN_KEYS
    return Section([*(entry for entry in old if entry.layer or fold(entry.key) in kept), *new])


def _validate(part: type[_P], values: Mapping[str, object], source: Source, prefix: str) -> _P:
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


def _writable(value: object) -> object:
    if isinstance(value, dict):
        return {key: _writable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = CommentedSeq(map(_writable, value))
        items.fa.set_flow_style()
        return items
    if isinstance(value, str) and (scalar(value) is not value or not value.isprintable()):
        return DoubleQuotedScalarString(value)
    return float(value) if isinstance(value, float) else value
