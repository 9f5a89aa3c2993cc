"""YAML as entries that remember where they were written.

The parser's events are read directly. Limits then apply before anything is built, no tag can make
an object, and a scalar means the same under every `%YAML` directive.
"""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from torchmv._files.text import SAVE_AS_UTF8, UNDECODED, read_text

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 65_536, 16, 10_000

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_INTEGER = re.compile(rf"[+-]?(?=.{{,400}}$){_DIGITS}")
_FLOAT = re.compile(rf"[+-]?({_DIGITS}\.?({_DIGITS})?|\.{_DIGITS})([eE][+-]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TAGS = {
    f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "null", "seq", "map")
}


class Thousands(float):
    """A number written like 100.000, whose point may be meant to group digits."""


@dataclass(frozen=True)
class Entry:
    """A key and its value: a scalar, a list or a `Section`."""

    key: str
    value: object
    place: str  # "run.yaml, line 3", or the override.
    layer: int = 0  # 0 for the file, then 1, 2, ... for the overrides. The later one wins.


class Section(tuple[Entry, ...]):
    """The entries of a mapping, in order."""


def scalar(text: str) -> object:
    """What an unquoted word means. `no` stays a word, `010` is ten and `1e-3` is a number."""
    word = text.replace("−", "-").lower()
    if word in _WORDS:
        return _WORDS[word]
    if re.fullmatch(r"[+-]?\.(inf|nan)", word):
        return float(word.replace(".", ""))
    if _INTEGER.fullmatch(word):
        return int(word)
    if len(word) <= 400 and _FLOAT.fullmatch(word):
        return Thousands(word) if re.fullmatch(r"[1-9][0-9]{,2}\.000", word) else float(word)
    return text


def plain(value: object) -> object:
    """A value as ordinary dicts, lists and scalars."""
    if isinstance(value, Section):
        return {entry.key: plain(entry.value) for entry in value}
    return [plain(item) for item in value] if isinstance(value, list) else value


def read_document(path: Path) -> Section:
    """The top-level entries of a file."""
    text = read_text(path, MAX_BYTES)
    # Text pasted from a web page comes indented, and with spaces that do not break, or fenced.
    text = re.sub(r"(?m)^[ \xa0]*```\w*", "", text)
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0", lambda m: " " * len(m[0]), text)
    text = re.sub(r"(?m)[ \t\xa0]+$", "", text)
    value = _Reader(textwrap.dedent(text), str(path), 0).document()
    if not isinstance(value, Section):
        found = "is empty" if value is None else "does not hold keys and values"
        raise ValueError(f"{path}: the config {found}; start with a line like 'model: convolution'")
    return value


def read_override(text: str, layer: int) -> Entry:
    """The entry that `a.b=value` stands for."""
    dotted, equals, source = text.partition("=")
    keys = [key.strip() for key in dotted.split(".")]
    place = f"override {text if len(text) < 80 else dotted[:80]!r}"
    if not equals or not all(keys):
        raise ValueError(f"{place}: write key=value without spaces, as in model.order=10")
    if len(keys) > MAX_DEPTH or len(text) > MAX_BYTES:
        raise ValueError(f"{place}: the limits are {MAX_DEPTH} levels and {MAX_BYTES:,} bytes")
    source = source.strip()
    # The shell has taken the quotes off, so a path may hold any sign.
    is_yaml = source.startswith(("[", "{", '"', "'"))
    value = _Reader(source, place, layer).document() if is_yaml else scalar(source)
    for key in reversed(keys):
        value = Section([entry := Entry(key, value, place, layer)])
    return entry


class _Reader:
    def __init__(self, text: str, name: str, layer: int) -> None:
        self._text, self._name, self._layer = text, name, layer
        self._events: Iterator[events.Event] = YAML(typ="safe", pure=True).parse(text)
        self._anchors: dict[str, tuple[object, int, int]] = {}  # A value, its count and its depth.
        self._count = self._deepest = 0

    def document(self) -> object:
        found = None
        # The scanner looks ahead along a line, and would take seconds over a row of brackets.
        if row := re.search(rf"(?:[\[{{]\s*){{{MAX_DEPTH + 1}}}", self._text):
            self._charge(self._place(self._text.count("\n", 0, row.start())), 0, MAX_DEPTH + 1)
        try:
            for event in self._events:
                if isinstance(event, events.NodeEvent):
                    value = self._value(event, 0)
                    if found is not None and value is not None:
                        place = self._place(event.start_mark.line)
                        raise ValueError(f"{place}: a second document; keep one config in a file")
                    found = value if found is None else found
        except (YAMLError, AssertionError) as error:  # It asserts that it knows a %YAML version.
            raise self._syntax_error(error) from None
        return found

    def _place(self, line: int) -> str:
        return self._name if self._layer else f"{self._name}, line {line + 1}"

    def _charge(self, place: str, count: int, depth: int) -> None:
        self._count, self._deepest = self._count + count, max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise ValueError(f"{place}: nested deeper than the limit of {MAX_DEPTH} levels")
        if self._count > MAX_VALUES:
            raise ValueError(
                f"{place}: more than the limit of {MAX_VALUES:,} values, counting each use of an "
                "alias; keep data in a file of its own"
            )

    def _value(self, event: events.Event, depth: int) -> object:
        place = self._place(event.start_mark.line)
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise ValueError(f"{place}: *{event.anchor} names no finished anchor above it")
            value, count, height = self._anchors[event.anchor]
            self._charge(place, count, depth + height)
            return value
        assert isinstance(event, events.ScalarEvent | events.CollectionStartEvent)
        if event.tag is not None and event.tag not in _TAGS:
            raise ValueError(f"{place}: the tag {event.tag!r} is not allowed; write a plain value")
        before, deepest, self._deepest = self._count, self._deepest, 0
        self._charge(place, 1, depth + isinstance(event, events.CollectionStartEvent))
        if isinstance(event, events.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._children()]
        elif isinstance(event, events.CollectionStartEvent):
            value = self._section(depth + 1)
        elif UNDECODED in event.value:
            raise ValueError(f"{place}: {SAVE_AS_UTF8}")
        else:
            is_text = event.tag.endswith(":str") if event.tag else bool(event.style)
            value = event.value if is_text else scalar(event.value)
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before, self._deepest - depth
        self._deepest = max(self._deepest, deepest)
        return value

    def _children(self) -> Iterator[events.Event]:
        while not isinstance(event := next(self._events), events.CollectionEndEvent):
            yield event

    def _section(self, depth: int) -> Section:
        own: dict[str, Entry] = {}
        for event in self._children():
            place = self._place(event.start_mark.line)
            if not isinstance(event, events.ScalarEvent):
                raise ValueError(f"{place}: a key must be a name")
            self._value(event, depth)
            key, value = event.value.strip(), self._value(next(self._events), depth)
            if value is None and key[:1].isdigit():
                raise ValueError(
                    f"{place}: a comma splits a number before {key!r}; write 0.5 and 1_000, and "
                    "put a list in [ ]"
                )
            if value is None and re.search("[:=]", key):
                raise ValueError(f"{place}: write {key!r} as 'key: value', with the space")
            if key in own:
                raise duplicate(Entry(key, value, place), own[key])
            own[key] = Entry(key, value, place, self._layer)
        if merge := own.pop("<<", None):
            for source in merge.value if isinstance(merge.value, list) else [merge.value]:
                if not isinstance(source, Section):
                    raise ValueError(f"{merge.place}: << takes a mapping, or a list of them")
                own |= {e.key: replace(e, place=merge.place) for e in source if e.key not in own}
        return Section(own.values())

    def _syntax_error(self, error: Exception) -> ValueError:
        mark, opened = getattr(error, "problem_mark", None), getattr(error, "context_mark", None)
        line = mark.line if mark else self._text.count("\n", 0, getattr(error, "position", 0))
        cause = getattr(error, "problem", None) or str(error).partition("\n")[0]
        if "'\\t'" in cause:
            cause = "a tab; use spaces"
        elif "escape" in cause or "hexdec" in cause:
            cause = "a backslash inside double quotes; use single quotes, or / in a path"
        elif "mapping values" in cause:
            cause = "check the indentation, and that each key here and above ends in ': '"
        elif opened and opened.line != line:
            cause += f" {getattr(error, 'context', '')} that starts on line {opened.line + 1}"
        return ValueError(f"{self._place(line)}: not valid YAML: {cause}")


def duplicate(second: Entry, first: Entry) -> ValueError:
    """The error for a key that is given twice."""
    where = first.place.rpartition(", ")[2]
    return ValueError(f"{second.place}: {second.key!r} is given twice (also in {where}); keep one")
