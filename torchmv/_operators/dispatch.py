"""Chooses between an operator's definition and its native twin, and hides twins from the compiler.

An operator has this form, inside a `torch.autograd.Function` if it has a gradient:

    def double(x):
        return _native_double(x) if eligible(x) else _define_double(x)

    @opaque(lambda x: x.new_empty(x.shape))
    def _native_double(x: Tensor) -> Tensor:
        if (native := library("double", x.dtype)) is None:
            return _define_double(x).contiguous()
        result = x.new_empty(x.shape)
        native.call("twice", x.contiguous(), x.numel(), result)
        return result
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

from torchmv._internals import has_memory, has_tangent, traced_by_mode, transformed
from torchmv._operators.build import has_twins

P = ParamSpec("P")
R = TypeVar("R")

_PLAIN = (Tensor, torch.nn.Parameter)
_DTYPES = (torch.float32, torch.int32, torch.float64, torch.int64, torch.bool)
_REGISTRY = torch.library.Library("torchmv", "FRAGMENT")


def eligible(*tensors: Tensor | None) -> bool:
    """Whether these are plain CPU tensors, whose memory a native twin may read.

    Whatever has to see each operation gets the definition: `torch.func`, forward-mode AD, tracers
    and dispatch modes. Reverse-mode AD is the caller's to handle.
    """
    if transformed():
        return False
    if torch.compiler.is_compiling():
        return not torch.compiler.is_exporting() and all(
            x is None or (has_twins(x.device.type) and x.dtype in _DTYPES) for x in tensors
        )
    return not traced_by_mode() and readable(*tensors)


def readable(*tensors: Tensor | None) -> bool:
    """The tests of `eligible` on the tensors alone.

    The caller has ruled out transforms, dispatch modes and the compiler.
    """
    for x in tensors:
        if x is not None and not (
            type(x) in _PLAIN and x.is_cpu and x.dtype in _DTYPES and has_memory(x)
        ):
            return False
    return not has_tangent(tensors)


def reverse_only(*tensors: Tensor | None) -> bool:
    """Whether a `torch.autograd.Function` with only a backward pass may take these tensors."""
    return not transformed() and (torch.compiler.is_compiling() or not has_tangent(tensors))


def recorded(*tensors: Tensor | None) -> bool:
    """Whether autograd records an operation on these tensors."""
    if torch.is_grad_enabled():
        for x in tensors:
            if x is not None and x.requires_grad:
                return True
    return False


def opaque(fake: Callable[..., object]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Make a function one custom operator under `torch.compile`. Eager calls skip the dispatcher.

    The function is annotated as `torch.library` requires, changes no argument, and returns new
    tensors. `fake` takes the same arguments, and returns empty tensors with the results' shapes
    and strides.
    """

    def register(function: Callable[P, R]) -> Callable[P, R]:
        name = f"{function.__module__.rpartition('.')[2]}_{function.__name__.lstrip('_')}"
        _REGISTRY.define(name + torch.library.infer_schema(function, mutates_args=()))
        _REGISTRY.impl(name, function, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torchmv::{name}", fake, lib=_REGISTRY)
        custom = getattr(torch.ops.torchmv, name).default

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            return (custom if torch.compiler.is_compiling() else function)(*args, **kwargs)

        return call

    return register
