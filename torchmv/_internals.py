"""All that eager solves ask of torch's private parts.

Each function has a fallback, so that an eager solve still works if torch changes such a part.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

if TYPE_CHECKING:
    from torch.utils.tensorboard.writer import FileWriter, SummaryWriter

F = TypeVar("F", bound=Callable[..., object])

_TRANSFORMS_ACTIVE = getattr(torch._C, "_are_functorch_transforms_active", None)
_COUNT_MODES = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 0)
_IS_TRACING = getattr(torch._C, "_is_tracing", None) or vars(torch.jit)["is_tracing"]
_PRECISION = getattr(torch._C, "_get_fp32_precision_getter", None)
_HAS_STORAGE = getattr(torch._C, "_has_storage", lambda x: torch.func.debug_unwrap(x) is x)
_IS_LAZY_ZERO = getattr(Tensor, "_is_zerotensor", lambda x: not x.untyped_storage().data_ptr())


def transformed() -> bool:
    """Whether a transform of `torch.func` is under way."""
    if _TRANSFORMS_ACTIVE is not None:
        return _TRANSFORMS_ACTIVE()
    # `grad` and `jvp` wrap every new tensor. `vmap` does not, and goes unseen here.
    fresh = torch.empty((), device="cpu")
    return torch.func.debug_unwrap(fresh) is not fresh


def traced_by_mode() -> bool:
    """Whether a dispatch mode, such as fake tensors, or `torch.jit.trace` sees each operation."""
    return _COUNT_MODES() > 0 or _IS_TRACING()


def has_memory(x: Tensor) -> bool:
    """Whether x's numbers are at its address.

    Those of a wrapper are not, nor those of a lazy negation, nor the lazy zeros that autograd
    passes back from `sgn`.
    """
    return _HAS_STORAGE(x) and not x.is_neg() and not _IS_LAZY_ZERO(x)


def has_tangent(tensors: tuple[Tensor | None, ...]) -> bool:
    """Whether forward-mode AD follows one of these tensors."""
    if getattr(forward_ad, "_current_level", 0) < 0:
        return False
    return any(x is not None and forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def matmul_precision(backend: str) -> str:
    """`torch.backends.<backend>.matmul.fp32_precision`, which takes as long as a small product."""
    if _PRECISION is None:
        return getattr(torch.backends, backend).matmul.fp32_precision
    return _PRECISION(backend, "matmul")


def versions(tensors: Iterable[Tensor]) -> list[int]:
    """For each tensor, a number that rises whenever it, or a view of it, is changed in place."""
    if transformed():
        tensors = map(torch.func.debug_unwrap, tensors)
    return [0 if x.is_inference() else getattr(x, "_version", 0) for x in tensors]


def untransformed() -> AbstractContextManager[None]:
    """Make real tensors, even under `torch.func` or a dispatch mode such as fake tensors."""
    return _untransformed() if transformed() or traced_by_mode() else nullcontext()


@contextmanager
def _untransformed() -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(torch._C._DisableFuncTorch())
            stack.enter_context(torch.utils._python_dispatch._disable_current_modes())
        except AttributeError:
            pass
        yield


def graph_is_retained() -> bool:
    """Whether the backward pass under way was called with `retain_graph=True`."""
    try:
        return torch._C._autograd._get_current_graph_task_keep_graph()
    except AttributeError:
        return True


def constant_in_graphs(function: F) -> F:
    """`torch.compiler.assume_constant_result`, without the second that importing it takes."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def tensor_tables(module: nn.Module) -> tuple[dict[str, Tensor | None], dict[str, Tensor | None]]:
    """The dictionaries in which a module keeps its own parameters and its own buffers."""
    return vars(module).get("_parameters", {}), vars(module).get("_buffers", {})


def event_writer(summary_writer: "SummaryWriter") -> "FileWriter":
    """The writer of raw TensorBoard events. Its public attribute is None once it is closed."""
    return summary_writer.file_writer or summary_writer._get_file_writer()
