"""What passes between the host and the device, and how work is cut up for each."""

import functools
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class _Running(threading.local):
    # The scope of the step that this thread is in, if any. A step never waits for the device.
    scope: Any = None


running = _Running()


def transformed() -> bool:
    """Whether a transform of `torch.func` is under way."""
    return torch._C._are_functorch_transforms_active()


def peak(x: Tensor) -> float:
    """The largest entry of `x`, over all that `vmap` maps as well. Waits for the device.

    It only ever steers a decision. A tensor without data gives 0, for "nothing is wrong".
    """
    x = torch.func.debug_unwrap(x.detach())
    if x.untyped_storage().device.type == "meta":
        return 0.0
    return float(x.max() if x.ndim else x)


def constant(values: Any, like: Tensor) -> Tensor:
    """Numbers in (nested) tuples as a tensor like `like`, sent to the device only once."""
    if torch.compiler.is_compiling() or type(like) is not Tensor:
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return _kept(values, like.dtype, like.device)


@functools.lru_cache(maxsize=256)
def _kept(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.func.debug_unwrap(torch.tensor(values, dtype=dtype, device=device))


def tile(like: Tensor) -> int:
    """Numbers in one temporary: what a CPU's cores keep in cache, or what fills a GPU."""
    if like.device.type != "cpu" or torch.compiler.is_compiling():
        return 1 << 25
    return (1 << 18) * max(1, torch.get_num_threads()) // like.element_size()


def pieces(count: int, size: int) -> list[slice]:
    """Cut `count` rows into even slices of at most `size`. The compiler does its own tiling."""
    if torch.compiler.is_compiling() or count <= size:
        return [slice(None)]
    parts = -(-count // max(size, 1))
    size = -(-count // parts)
    return [slice(start, start + size) for start in range(0, count, size)]


def by_rows(f: Callable[[slice], Tensor], count: int, size: int, axis: int) -> Tensor:
    """Join f(rows) along `axis`, over the slices of `pieces`."""
    first, *rest = pieces(count, size)
    part = f(first)
    if not rest:
        return part
    if part.requires_grad or transformed():
        return torch.cat([part, *map(f, rest)], axis)
    # Filled in place: pieces kept for a `cat` would double the memory and fragment the heap.
    whole = part.new_empty(
        [count if i == axis % part.ndim else n for i, n in enumerate(part.shape)]
    )
    for rows in (first, *rest):
        part = part if rows is first else f(rows)
        whole.narrow(axis, rows.start, part.shape[axis]).copy_(part)
    return whole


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


@functools.cache
def warm_heap() -> None:
    """Free one large block, after which glibc keeps smaller ones instead of returning them.

    Otherwise each temporary of each step faults its pages in again, which costs more than the
    arithmetic on it.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def by_axis(x: Tensor) -> Tensor:
    """Points (..., n, d) as (..., d, n) with adjacent rows. Plain `contiguous` is far slower."""
    return x.mT if x.shape[-1] == 1 or x.stride(-2) == 1 else torch.stack(x.unbind(-1), -2)


def packed(x: Tensor) -> Tensor:
    """x with the strides of a new tensor, on axes of length 1 too, where a graph checks them."""
    return x.reshape(-1).view(x.shape)


def fma(a: Tensor, rate: float, x: Tensor, b: Tensor) -> Tensor:
    """a + rate · x · b, for a recurrence in b: one call, or compiled, one link in its chain."""
    if torch.compiler.is_compiling():
        return a + (rate * x) * b
    return torch.addcmul(a, x, b, value=rate)


def exp(x: Tensor) -> Tensor:
    """exp for x from −80 to 80. In a CPU's loop, a library call would spill every register."""
    if not torch.compiler.is_compiling() or x.device.type != "cpu" or x.dtype != torch.float32:
        return x.exp()
    # x = n log 2 + r, with log 2 in two parts of which the first multiplies exactly.
    n = (x.detach() * 1.442695).round()
    r = x - n * 0.693359375 + n * 2.12194440e-4
    series = r * (1 / 5040) + 1 / 720
    for factorial in (120, 24, 6, 2, 1, 1):
        series = series * r + 1 / factorial
    return series * ((n.int() + 127) << 23).view(torch.float32)


def stored(x: Tensor) -> Tensor:
    """x, which a graph must compute once instead of again for each particle that reads it."""
    return x.as_strided(x.shape, x.stride()) if torch.compiler.is_compiling() else x


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Turn autocast off, whose rounding is far above any tolerance."""
    kind = like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


@functools.cache
def compiled(f: Callable[..., T]) -> Callable[..., T]:
    """`f` as one graph for each model and shape that it meets."""
    options: Any = {
        "cpp.enable_floating_point_contract_flag": "fast",
        # Inductor inlines up to this many operations, which for a recurrence takes exponential
        # time. Short pieces avoid that, and large fusions put them back into one loop.
        "realize_opcount_threshold": 12,
        "max_fusion_size": 512,
        "cpp.max_horizontal_fusion_size": 512,
        "guard_filter_fn": lambda guards: [_may_change(guard.name) for guard in guards],
    }
    return torch.compile(f, fullgraph=True, dynamic=False, options=options, recompile_limit=256)


def _may_change(name: str) -> bool:
    """Our own functions and constants never do, and checking them is much of a small step."""
    return not name.startswith("G['__import_torchmv_dot_") or ".running" in name


def untraced(f: Callable[..., T], *args: Any) -> T:
    """Call `f`, which decides on the host, outside any `torch.compile` of the caller's."""
    # Not a decorator, which would import the compiler for those who never use it.
    return (torch.compiler.disable(f) if torch.compiler.is_compiling() else f)(*args)
