"""The use of `torch.compile`, and operations written so that it makes good loops of them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def inductor(module: Any, examples: list[Any]) -> Any:
    """The default backend of `torch.compile`, with our settings."""
    from torch._inductor import compile, config

    options: dict[str, Any] = {
        "cpp.enable_floating_point_contract_flag": "fast",
        # Inductor inlines up to this many operations, which for a recurrence takes exponential
        # time. Short pieces avoid that, and large fusions put them back into one loop.
        "realize_opcount_threshold": 12,
        "max_fusion_size": 512,
        "cpp.max_horizontal_fusion_size": 512,
        # The header takes as long as three graphs to precompile, and a job has one to three.
        "cpp_cache_precompile_headers": False,
    }
    if config.cpp.vec_isa_ok is None and torch.backends.cpu.get_cpu_capability() == "AVX512":
        # Inductor spends seconds to learn whether torch was built for the widest vectors. It was.
        options["cpp.vec_isa_ok"] = True
    return compile(module, examples, options)


@functools.cache
def compiled(f: Callable[..., T], backend: Any = inductor) -> Callable[..., T]:
    """`f` as one graph for each model and shape that it meets."""
    settings: Any = {
        "options": {"guard_filter_fn": lambda guards: [_may_change(g.name) for g in guards]},
        "recompile_limit": 256,
    }
    return torch.compile(f, backend=backend, fullgraph=True, dynamic=False, **settings)


def _may_change(name: str) -> bool:
    """Our own functions and constants never do, and checking them is much of a small step."""
    return not name.startswith("G['__import_torchmv_dot_") or ".running" in name


def untraced(f: Callable[..., T], *args: Any) -> T:
    """Call `f`, which decides on the host, outside any `torch.compile` of the caller's."""
    # Not a decorator, which would import the compiler for those who never use it.
    return (torch.compiler.disable(f) if torch.compiler.is_compiling() else f)(*args)


def stored(x: Tensor) -> Tensor:
    """x, which a graph must compute once instead of again for each particle that reads it."""
    return x.as_strided(x.shape, x.stride()) if torch.compiler.is_compiling() else x


def packed(x: Tensor) -> Tensor:
    """x with the strides of a new tensor, on axes of length 1 too, where a graph checks them."""
    return x.reshape(-1).view(x.shape)


def fma(a: Tensor, rate: float, x: Tensor, b: Tensor) -> Tensor:
    """a + rate · x · b, for a recurrence in b: one call, or compiled, one link in its chain."""
    if torch.compiler.is_compiling():
        return a + (rate * x) * b
    return torch.addcmul(a, x, b, value=rate)


def block_width(count: int) -> int:
    """The length of the blocks in which a graph should sum `count` numbers.

    Inductor's C++ guards a sum of more than 4,096 against rounding, at several times the cost.
    """
    return next((width for width in range(4096, 511, -16) if count % width == 0), min(count, 4096))


def total(x: Tensor) -> Tensor:
    """Sum over the last axis."""
    if not torch.compiler.is_compiling() or x.shape[-1] % (width := block_width(x.shape[-1])):
        return x.sum(-1)
    return x.unflatten(-1, (-1, width)).sum(-1).sum(-1)
