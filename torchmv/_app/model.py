"""Build the model that a config names, with its arguments checked against the signature."""

import inspect
import random
import re
from collections.abc import Callable, Collection

import numpy as np
import torch

from torchmv._app import schema
from torchmv._app.config import Source
from torchmv._app.document import Section, plain
from torchmv._app.imports import Importer
from torchmv._files.text import fold, suggest
from torchmv._sde import SDE
from torchmv.models import _NAMES

_NO_INIT = torch.nn.Module.__init__
_NUMERIC = {"int", "float", "torch", "Tensor", "Scalar", "None", "Optional", "typing"}


def build_model(source: Source, importer: Importer, seed: int) -> tuple[SDE, dict[str, object]]:
    """The model, and its section of the resolved config: its name and all plain arguments."""
    # A model with random parameters must come out the same on every rank and at every resume.
    seed_generators(seed)
    kind, name = _find(source, importer)
    arguments = arguments_for(kind, source, "model")
    try:
        sde = kind(**arguments)
    except Exception as error:
        blamed = [key for key in re.findall(r"\w+", str(error)) if f"model.{key}" in source.entries]
        place = source.place(f"model.{blamed[0]}" if blamed else "model")
        cause = "" if isinstance(error, ValueError | TypeError) else f"{type(error).__name__}: "
        raise ValueError(f"{place}: model {name}: {cause}{error}") from error
    return sde, {"name": name, **arguments}


def seed_generators(seed: int) -> None:
    """Seed the global generators that a user's code may draw from."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.manual_seed(seed)


def _find(source: Source, importer: Importer) -> tuple[type[SDE], str]:
    name = source.name("model")
    if schema.is_import_path(name):
        kind, name = importer.load("model.name", name)
        if not (isinstance(kind, type) and issubclass(kind, SDE)):
            raise source.error("model.name", f"{name} is not a subclass of torchmv.SDE")
        return kind, name
    for known, kind in _NAMES.items():
        if fold(name) in (known, fold(kind.__name__)):
            return kind, known
    hint = suggest(name, _NAMES)
    raise ValueError(
        f"{source.place('model.name')}: unknown model {name!r}; {hint} "
        "(name a class of your own as module.Class)"
    )


def arguments_for(
    target: Callable[..., object],
    source: Source,
    section: str,
    positional: int = 0,
    reserved: Collection[str] = (),
) -> dict[str, object]:
    """The keyword arguments that a section gives a class or a function, with plain defaults.

    The first `positional` parameters are the caller's, and the keys `reserved` the section's own.
    """
    inherited = isinstance(target, type) and inspect.getattr_static(target, "__init__") is _NO_INIT
    try:
        every = [] if inherited else list(inspect.signature(target).parameters.values())
    except ValueError:  # A function that is written in C may have no signature.
        every = []
    own = ("name", *reserved)
    named = (p for p in every[positional:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    parameters = {p.name: p for p in named if p.name not in own}
    entries = Section(entry for entry in source.section(section) if fold(entry.key) not in own)
    known = list(parameters)
    if any(p.kind is p.VAR_KEYWORD for p in every):
        known += [entry.key for entry in entries if fold(entry.key) not in map(fold, parameters)]
    given = {k: plain(value) for k, value in source.match(entries, known, f"{section}.").items()}

    arguments = {}
    for key, parameter in parameters.items():
        if key in given:
            try:
                arguments[key] = _convert(given.pop(key), parameter)
            except ValueError as error:
                raise source.error(f"{section}.{key}", str(error)) from None
        elif parameter.default is parameter.empty:
            name = getattr(target, "__name__", target)
            raise source.error(f"{section}.{key}", f"is missing, and {name} has no default")
        elif _is_plain(parameter.default):
            arguments[key] = parameter.default
    return arguments | given


def _convert(value: object, parameter: inspect.Parameter) -> object:
    """A value as the type that the annotation, or else the default, shows. Others pass as is."""
    hint = type(parameter.default) if parameter.annotation is parameter.empty else None
    text = inspect.formatannotation(hint or parameter.annotation)
    words = set(re.findall(r"\w+", text)) - {"collections", "abc", "Union"}
    if value is None and (parameter.default is None or words & {"None", "Optional"}):
        return None
    words -= {"None", "Optional", "typing"}
    if words == {"bool"}:
        return schema.flag(value)
    if words == {"int"} and not hint:  # A default of 1 does not say that 0.5 is wrong.
        return schema.whole(value)
    if words & {"int", "float", "Scalar"} and words <= _NUMERIC:
        return schema.number(value)
    if "float" in words and words - _NUMERIC in ({"Sequence"}, {"list"}):
        if "float" not in re.sub(r"\[.*?\]", "", text) and not isinstance(value, list):
            value = [value]
        if isinstance(value, list):
            value = [schema.number(item) for item in value]
    if isinstance(parameter.default, tuple) and isinstance(value, list):
        return tuple(value)
    return value


def _is_plain(value: object) -> bool:
    """Whether a config can hold a default, so that it comes back as it is."""
    is_plain_list = type(value) in (list, tuple)
    items = value if is_plain_list and isinstance(value, list | tuple) else [value]
    return all(type(item) in (bool, int, float, str, type(None)) and item == item for item in items)
