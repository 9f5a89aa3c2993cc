"""The use of `torch.compile`, and our conduct under a caller's compiler or exporter.

An eager solve needs only `untraced`, `exporting`, `refuse_export` and `as_input`, which use
public parts of torch alone. The rest raises `CompileError` if a private part has changed.
"""

import functools
import importlib.util
import itertools
import operator
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from types import FunctionType
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

T = TypeVar("T")

# The most graphs of one function for one kind of arguments.
GRAPHS = 64
_COPIES = itertools.count()
_ARITHMETIC = (operator.add, operator.sub, operator.mul, operator.truediv)
_SCALAR_ARITHMETIC = (*_ARITHMETIC, operator.neg, torch.sym_float, float)
# An option that this version of torch lacks is left out.
_DYNAMO = {
    "recompile_limit": GRAPHS,
    "specialize_int": True,
    # torch 2.10 would otherwise run `lambda x, a=2.0: ...` with the graph of `lambda x, a=1.0: ...`
    "skip_guards_on_constant_func_defaults": False,
}
_INDUCTOR: dict[str, Any] = {
    # Inductor inlines up to this many operations, which for a recurrence takes exponential time.
    # Short pieces avoid that, and large fusions put them back into one kernel.
    "realize_opcount_threshold": 12,
    "max_fusion_size": 512,
    "cpp.max_horizontal_fusion_size": 512,
    # A sum over a spline's four nodes fuses with its terms only if it stays a loop.
    "unroll_reductions_threshold": 4,
    # On a GPU, the order of a sum would otherwise be that of whichever kernel was timed as fastest.
    "deterministic": True,
    # The header takes as long as three graphs to precompile, and a job has one to three.
    "cpp_cache_precompile_headers": False,
}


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


def inductor(module: GraphModule, examples: list[Any]) -> Callable[..., object]:
    """The default backend of `torch.compile`, with our settings."""
    from torch._inductor import compile, config

    known = config.get_config_copy()
    return compile(module, examples, {k: v for k, v in _INDUCTOR.items() if k in known})


class CompileError(Exception):
    """The compiler has given up. The message says why."""


class TooManyGraphsError(CompileError):
    """A function has needed `GRAPHS` graphs for one kind of arguments, and gets no more."""


@functools.cache
def compiled(f: Callable[..., T], *kind: Hashable) -> Callable[..., T]:
    """`f` as one graph, for arguments of one kind. It raises `CompileError` where that fails.

    `kind` must tell apart the shapes that f meets, so that each has kernels of its own. A Python
    float that changes between calls of one kind becomes an input, after one more compilation.
    """
    # Dynamo keeps its graphs, and its memory of what has changed, with a function's code.
    code = f.__code__.replace(co_name=f"{f.__name__}_{next(_COPIES)}")
    copy = FunctionType(code, f.__globals__, closure=f.__closure__)
    try:
        from torch._dynamo import config, exc

        settings = {name: value for name, value in _DYNAMO.items() if hasattr(config, name)}
        limit, failure = exc.FailOnRecompileLimitHit, exc.TorchDynamoException
        graph = torch.compile(copy, backend=_backend, fullgraph=True)
    except (ImportError, AttributeError, RuntimeError) as error:
        raise CompileError(f"the compiler of torch {torch.__version__} fails ({error})") from error

    def call(*args: object) -> T:
        try:
            with config.patch(settings):
                return graph(*args)
        except limit as error:
            raise TooManyGraphsError(
                "torch.compile has reached its limit of graphs for this model. Hold a number that "
                "changes from solve to solve in a tensor"
            ) from error
        except failure as error:
            cause = str(error).strip().partition("\n")[0]
            raise CompileError(f"torch.compile cannot make one graph of it ({cause})") from error

    return call


def _backend(module: GraphModule, examples: list[Any]) -> Callable[..., object]:
    for node in module.graph.nodes:
        if node.target == "item" and _is_float(node) and not _stays_an_input(node):
            # `float` makes Dynamo check the value before each call.
            value = float(node.meta["example_value"])
            for user in list(node.users):
                user.replace_input_with(node, value)
    module.recompile()
    return inductor(module, examples)


def _is_float(node: Node) -> bool:
    return isinstance(node.meta.get("example_value"), torch.SymFloat | float)


def _stays_an_input(node: Node) -> bool:
    """Whether a changing Python float goes only through arithmetic.

    After any other use, as in `torch.add(x, y, alpha=a)`, torch can take from its cache a graph
    that holds an earlier value.
    """
    value = node.meta["example_value"]
    if not isinstance(value, torch.SymFloat) or not value.node.expr.free_symbols:
        return False

    def is_safe(user: Node) -> bool:
        if _is_float(user):
            power = user.target is operator.pow and isinstance(user.args[1], int)
            return (power or user.target in _SCALAR_ARITHMETIC) and _stays_an_input(user)
        return user.target in _ARITHMETIC and not user.kwargs

    return all(map(is_safe, node.users))


def as_input(value: Tensor | float, like: Tensor) -> Tensor | float:
    """In a graph, a number as a tensor, whose changes need no new graph."""
    if isinstance(value, Tensor) or not torch.compiler.is_compiling():
        return value
    return like.new_ones(()) * value


def obstacle(device: torch.device) -> str | None:
    """Why Inductor cannot make kernels for this device, if that is known beforehand."""
    if device.type in ("cuda", "xpu") and importlib.util.find_spec("triton") is None:
        return "Triton is not installed"
    if device.type == "cuda" and torch.cuda.get_device_capability(device) < (7, 0):
        return "Triton needs a GPU of compute capability 7.0 or more"
    if device.type != "cpu":
        return None
    try:
        from torch._inductor.cpp_builder import get_cpp_compiler

        get_cpp_compiler()
    except ImportError:
        return None
    except RuntimeError:
        return "there is no C++ compiler (install GCC, Clang or MSVC)"
    return None


def present_dispatch() -> Callable[[], AbstractContextManager[object]]:
    """A context that dispatches operations as this thread does now.

    A graph calls its custom operators below autograd, where a kernel could not differentiate a
    potential.
    """
    try:
        included = torch._C._dispatch_tls_local_include_set()
        excluded = torch._C._dispatch_tls_local_exclude_set()
        return functools.partial(torch._C._ForceDispatchKeyGuard, included, excluded)
    except AttributeError as error:
        raise CompileError(f"torch {torch.__version__} lacks a part of it ({error})") from error
