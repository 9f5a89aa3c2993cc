"""The one place where the bytes of a config or a table become text."""

import codecs
import difflib
import unicodedata
from collections.abc import Iterable
from pathlib import Path

# Stands for each byte that is not UTF-8. A legacy code page cannot be told from its bytes, so a
# reader lets such bytes pass in comments and titles, and refuses them wherever they would count.
UNDECODED = "\ufffd"
SAVE_AS_UTF8 = "the file is not UTF-8 or UTF-16; save it as UTF-8"

# The little-endian mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, limit: int | None = None) -> str:
    """Return a file's text with line feeds for line ends, refusing more than `limit` bytes."""
    with path.open("rb") as file:
        data = file.read(-1 if limit is None else limit + 1)
    if limit is not None and len(data) > limit:
        raise ValueError(f"{path}: the file is larger than the limit of {limit:,} bytes")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "replace" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path}: the file starts as {encoding.upper()} but is damaged at byte {error.start}; "
            "save it again"
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: a zero byte; the file is binary or damaged")
    # Joining files leaves byte-order marks inside, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero that pads each ASCII character.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 >= 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def fold(name: str) -> str:
    """A name in the form in which names are compared: without case, and with _ for - or a space."""
    return "_".join(unicodedata.normalize("NFKC", name).casefold().replace("-", "_").split())


def suggest(name: str, known: Iterable[str]) -> str:
    """End a message about an unknown name with the nearest known one, or else with all."""
    names = {option.casefold(): option for option in known}
    if UNDECODED in name or any(UNDECODED in option for option in names):
        return SAVE_AS_UTF8
    if close := difflib.get_close_matches(name.casefold(), names, n=1, cutoff=0.7):
        return f"did you mean {names[close[0]]!r}?"
    return f"choose from {', '.join(names.values())}" if names else "there are none to choose from"
