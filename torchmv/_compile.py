"""The use of `torch.compile`, and our conduct under a caller's compiler or exporter.

An eager solve needs only `untraced` and `refuse_export`, which use public parts of torch alone.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch

T = TypeVar("T")


def untraced(f: Callable[..., T], *args: object) -> T:
    """Call `f`, which decides on the host, outside any `torch.compile` of the caller's."""
    # Not a decorator, which would import the compiler for those who never use it.
    if not torch.compiler.is_dynamo_compiling():
        return f(*args)
    return torch.compiler.disable(f, reason="torchmv checks its error on the host.")(*args)


def exporting() -> bool:
    """Whether the operations are being recorded as a program that will run without our Python."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()  # type: ignore[attr-defined]


def refuse_export(what: str, remedy: str) -> None:
    """Raise if `what`, which must be decided anew in each call, would be frozen by an export."""
    if exporting():
        raise RuntimeError(f"torch.export and torch.jit.trace would freeze {what}. {remedy}")


def inductor(module: torch.fx.GraphModule, examples: list[Any]) -> Callable[..., Any]:
    """The default backend of `torch.compile`, with our settings."""
    from torch._inductor import compile, config

    options: dict[str, Any] = {
        # Inductor inlines up to this many operations, which for a recurrence takes exponential
        # time. Short pieces avoid that, and large fusions put them back into one loop.
        "realize_opcount_threshold": 12,
        "max_fusion_size": 512,
        "cpp.max_horizontal_fusion_size": 512,
        # The header takes as long as three graphs to precompile, and a job has one to three.
        "cpp_cache_precompile_headers": False,
    }
    known = config.get_config_copy()
    return compile(module, examples, {k: v for k, v in options.items() if k in known})


@functools.cache
def compiled(f: Callable[..., T]) -> Callable[..., T]:
    """`f` as one graph for each model and shape that it meets."""

    def backend(module: torch.fx.GraphModule, examples: list[Any]) -> Callable[..., Any]:
        return inductor(module, examples)

    limit: dict[str, Any] = {"recompile_limit": 256}
    return torch.compile(f, backend=backend, fullgraph=True, dynamic=False, **limit)


def failures() -> tuple[type[Exception], ...]:
    """The exceptions by which the compiler gives up."""
    from torch._dynamo import exc

    return exc.TorchDynamoException, exc.FailOnRecompileLimitHit


def has_cpp_compiler() -> bool:
    """Whether Inductor can build its loops for a CPU."""
    from torch._inductor import cpp_builder

    try:
        cpp_builder.get_cpp_compiler()
    except RuntimeError:
        return False
    return True


def present_dispatch() -> Callable[[], AbstractContextManager[object]]:
    """A context that dispatches operations as this thread does now.

    A graph calls its custom operators below autograd, where a kernel could not differentiate a
    potential.
    """
    keys = torch._C._dispatch_tls_local_include_set(), torch._C._dispatch_tls_local_exclude_set()
    return functools.partial(torch._C._ForceDispatchKeyGuard, *keys)
