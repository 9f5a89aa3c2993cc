"""Build the model that a config names, with its arguments checked against the signature."""

import inspect
import random
import re
from typing import Any

import numpy as np
import torch

from torchmv import models
from torchmv._app import schema
from torchmv._app.config import Source
from torchmv._app.document import Section, plain
from torchmv._app.imports import Importer, is_import_path
from torchmv._files.text import fold, suggest
from torchmv._sde import SDE

_NUMERIC = {"int", "float", "torch", "Tensor", "Scalar", "None", "Optional", "typing"}


def build_model(source: Source, importer: Importer, seed: int) -> tuple[SDE, dict[str, Any]]:
    """The model, and its section of the resolved config: its name and all plain arguments."""
    # A model with random parameters must come out the same on every rank and at every resume.
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.manual_seed(seed)
    kind, name = _find(source, importer)
    arguments = _arguments(kind, source)
    try:
        sde = kind(**arguments)
    except Exception as error:
        blamed = [key for key in re.findall(r"\w+", str(error)) if f"model.{key}" in source.entries]
        place = source.place(f"model.{blamed[0]}" if blamed else "model")
        cause = "" if isinstance(error, ValueError | TypeError) else f"{type(error).__name__}: "
        raise ValueError(f"{place}: model {name}: {cause}{error}") from error
    return sde, {"name": name, **arguments}


def _find(source: Source, importer: Importer) -> tuple[type[SDE], str]:
    name = source.name("model")
    if is_import_path(name):
        kind, name = importer.load("model.name", name)
        if not (isinstance(kind, type) and issubclass(kind, SDE)):
            raise source.error("model.name", f"{name} is not a subclass of torchmv.SDE")
        return kind, name
    for known, kind in models._NAMES.items():
        if fold(name) in (known, fold(kind.__name__)):
            return kind, known
    hint = suggest(name, models._NAMES)
    raise ValueError(
        f"{source.place('model.name')}: unknown model {name!r}; {hint} "
        "(name a class of your own as module.Class)"
    )


def _arguments(kind: type[SDE], source: Source) -> dict[str, Any]:
    inherited = kind.__init__ is torch.nn.Module.__init__
    every = [] if inherited else list(inspect.signature(kind).parameters.values())
    parameters = {p.name: p for p in every if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    parameters.pop("name", None)
    section = Section(entry for entry in source.section("model") if fold(entry.key) != "name")
    known = list(parameters)
    if any(p.kind is p.VAR_KEYWORD for p in every):
        known += [entry.key for entry in section if fold(entry.key) not in map(fold, parameters)]
    given = {key: plain(value) for key, value in source.match(section, known, "model.").items()}

    arguments = {}
    for key, parameter in parameters.items():
        if key in given:
            try:
                arguments[key] = _convert(given.pop(key), parameter)
            except ValueError as error:
                raise source.error(f"model.{key}", str(error)) from None
        elif parameter.default is parameter.empty:
            raise source.error(f"model.{key}", f"is missing, and {kind.__name__} has no default")
        elif _is_plain(parameter.default):
            arguments[key] = parameter.default
    return arguments | given


def _convert(value: Any, parameter: inspect.Parameter) -> Any:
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
    is_tuple = isinstance(parameter.default, tuple) and isinstance(value, list)
    return tuple(value) if is_tuple else value


def _is_plain(value: Any) -> bool:
    """Whether a config can hold a default, so that it comes back as it is."""
    items = value if type(value) in (list, tuple) else [value]
    return all(type(item) in (bool, int, float, str, type(None)) and item == item for item in items)
