"""A description of a model that tells whether it is still the one that was saved."""

import dataclasses
import hashlib
from collections.abc import Mapping
from itertools import chain

import torch
from torch import Tensor, nn


def fingerprint(model: nn.Module, context: object = None) -> dict[str, str]:
    """A short text for each class, parameter, buffer and plain public attribute, by name.

    Code, and the values that functions close over, cannot be seen.
    """
    found = {} if context is None else {"context": str(_describe(_unnested(context)))}
    for prefix, module in model.named_modules(prefix="sde"):
        found[prefix] = type(module).__name__
        own = chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False))
        public = ((k, v) for k, v in vars(module).items() if k[0] != "_" and k != "training")
        # These two are often set in the body of a class.
        settings = (
            (k, getattr(module, k, None)) for k in ("sde_type", "boundary") if module is model
        )
        for name, value in chain(own, public, settings):
            if (text := _describe(value)) is not None:
                found[f"{prefix}.{name}"] = text
    return found


def differences(saved: dict[str, str], current: dict[str, str]) -> list[str]:
    """A phrase for each saved entry that has another value now, and for a context that is new."""
    if saved and "context" in current:
        saved = {"context": "absent"} | saved
    return [
        f"{name} was {text} and is {current.get(name, 'absent')}"
        for name, text in saved.items()
        if current.get(name) != text
    ]


def _unnested(value: object) -> object:
    """A nest with its mappings, dataclasses and modules as lists of pairs."""
    if isinstance(value, nn.Module):
        value = fingerprint(value)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = _attributes(value)
    if isinstance(value, Mapping):
        return [(str(key), _unnested(value[key])) for key in sorted(value, key=str)]
    return [_unnested(item) for item in value] if isinstance(value, tuple | list) else value


def _attributes(value: object) -> dict[str, object]:
    """The attributes of a dataclass, with or without slots."""
    if hasattr(value, "__dict__"):
        return vars(value)
    assert dataclasses.is_dataclass(value)
    return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}


def _describe(value: object) -> str | None:
    if isinstance(value, Tensor):
        data = value.detach().cpu().to_dense().contiguous()
        if data.numel() == 1:
            return repr(data.item())
        digest = hashlib.sha256(data.flatten().view(torch.uint8).numpy().data).hexdigest()
        return f"a tensor {tuple(data.shape)} with digest {digest[:16]}"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, int | str):
        return repr(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return f"{type(value).__name__}{_describe(tuple(_attributes(value).values()))}"
    if isinstance(value, tuple | list):
        return f"({', '.join(str(_describe(item)) for item in value)})"
    return None
