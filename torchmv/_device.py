"""What passes between the host and the device, and how work is cut up for each."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchmv._internals import (
    constant_in_graphs,
    has_tangent,
    matmul_precision,
    transformed,
    untransformed,
)


def traced(x: Tensor) -> bool:
    """Whether autograd, a transform or the compiler may follow what is done with x."""
    return x.requires_grad or transformed() or torch.compiler.is_compiling() or has_tangent((x,))


def is_plain(x: Tensor) -> bool:
    """Whether x is numbers in the host's memory, and nothing follows what is done with it."""
    return type(x) is Tensor and x.is_cpu and not traced(x)


def peak(x: Tensor) -> float:
    """The largest entry of `x`, over all that `vmap` maps as well. Waits for the device.

    It only ever steers a decision. A tensor without data gives 0, for "nothing is wrong".
    """
    if not is_plain(x):
        x = torch.func.debug_unwrap(x.detach())
        if x.untyped_storage().device.type == "meta":
            return 0.0
    return float(x.max() if x.ndim else x)


def constant(values: Hashable, like: Tensor) -> Tensor:
    """Numbers in (nested) tuples as a tensor like `like`, sent to the device only once."""
    if torch.compiler.is_compiling() or type(like) is not Tensor:
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return _kept(values, like.dtype, like.device)


@functools.lru_cache(maxsize=256)
def _kept(values: Hashable, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.func.debug_unwrap(torch.tensor(values, dtype=dtype, device=device))


def tabulated(make: Callable[..., Tensor], *arguments: int | str, like: Tensor) -> Tensor:
    """make(*arguments), an array on the CPU, as a tensor like `like`. It is made only once."""
    if torch.compiler.is_compiling() or type(like) is not Tensor:
        return torch.tensor(_listed(make, arguments), dtype=like.dtype, device=like.device)
    return _table(make, arguments, like.dtype, like.device)


@constant_in_graphs
def _listed(make: Callable[..., Tensor], arguments: tuple[int | str, ...]) -> object:
    with untransformed():
        return _table(make, arguments, torch.float64, torch.device("cpu")).tolist()


@functools.lru_cache(maxsize=256)
def _table(
    make: Callable[..., Tensor],
    arguments: tuple[int | str, ...],
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    with torch.inference_mode(False), untransformed():
        return make(*arguments).to(dtype).contiguous().to(device)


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
    if traced(part):
        return torch.cat([part, *map(f, rest)], axis)
    # Filled in place: pieces kept for a `cat` would double the memory and fragment the heap.
    whole = part.new_empty(
        [count if i == axis % part.ndim else n for i, n in enumerate(part.shape)]
    )
    for rows in (first, *rest):
        part = part if rows is first else f(rows)
        # With an axis of length 1, `copy_` may take its slow way for transposes.
        whole.narrow(axis, rows.start, part.shape[axis]).squeeze().copy_(part.squeeze())
    return whole


@functools.cache
def warm_heap() -> None:
    """Free one large block, after which glibc keeps smaller ones instead of returning them.

    Otherwise each temporary of each step faults its pages in again, which costs more than the
    arithmetic on it.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def after(x: Tensor, earlier: Tensor) -> Tensor:
    """x, as a value that a graph cannot use before `earlier` exists.

    A compiler would otherwise begin a later pass over x within an earlier one, and store the work.
    """
    return torch.where(earlier.flatten()[0].isnan(), x, x) if earlier.numel() else x


def by_axis(x: Tensor) -> Tensor:
    """Points (..., n, d) as (..., d, n) with adjacent rows. Plain `contiguous` is far slower."""
    return x.mT if x.shape[-1] == 1 or x.stride(-2) == 1 else torch.stack(x.unbind(-1), -2)


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Turn autocast off, whose rounding is far above any tolerance."""
    kind = "cpu" if like.is_cpu else like.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def summed(terms: Iterable[Tensor]) -> Tensor:
    """The sum of one or more tensors, added pairwise so that a long sum keeps its digits."""
    partial: list[Tensor] = []
    for count, term in enumerate(terms, 1):
        partial.append(term)
        while count % 2 == 0:
            partial.append(partial.pop() + partial.pop())
            count //= 2
    return functools.reduce(torch.add, reversed(partial))


def running_sums(x: Tensor) -> Tensor:
    """x.cumsum(-1), in short blocks. A GPU may add a long row in float32, one term at a time."""
    block, count = 128, x.shape[-1]
    if count <= block or x.dtype == torch.float64:
        return x.cumsum(-1)
    inner = torch.nn.functional.pad(x, (0, -count % block)).unflatten(-1, (-1, block)).cumsum(-1)
    before = torch.nn.functional.pad(running_sums(inner[..., :-1, -1]), (1, 0))
    return (inner + before[..., None]).flatten(-2)[..., :count].contiguous()


def outermost(x: Tensor, count: int, largest: bool = True) -> tuple[Tensor, Tensor]:
    """`topk` of each column of x (..., n, d): the values and their rows, each (..., d, count)."""
    total, dim = x.shape[-2:]
    if (width := math.isqrt(total // count)) < 16:
        values, rows = by_axis(x).topk(count, largest=largest)
        return values, rows
    # They lie in the blocks with the outermost peaks, which are many times faster to find. Block i
    # holds the rows i, i + blocks, i + 2 blocks, and so on.
    blocks = total // width
    table = x[..., : blocks * width, :].reshape(*x.shape[:-2], width, blocks * dim)
    peaks = (table.amax(-2) if largest else table.amin(-2)).unflatten(-1, (blocks, dim))
    best = peaks.mT.topk(count, largest=largest, sorted=False).indices
    rows = (best[..., None] + blocks * torch.arange(width, device=x.device)).flatten(-2)
    rest = torch.arange(blocks * width, total, device=x.device).expand(*rows.shape[:-1], -1)
    rows = torch.cat([rows, rest], -1)
    values, places = x.mT.gather(-1, rows).topk(count, largest=largest)
    return values, rows.gather(-1, places)


def quantile_rows(running: Tensor, levels: Tensor) -> Tensor:
    """The rows at which running sums (..., n) first reach these fractions of their total."""
    return torch.searchsorted(running, levels * running[..., -1:]).clamp(max=running.shape[-1] - 1)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b for (batches of) matrices, and its derivatives, to the full precision of the dtype.

    `torch.set_float32_matmul_precision` lets a plain product round its factors to three digits.
    """
    kind = "cpu" if a.is_cpu else a.device.type
    if kind == "cpu" and b.ndim > 2 and b.shape[-1] == 1 and a.shape[-2] > 1:
        return matmul(b.mT, a.mT).mT  # A batch of rows is up to ten times as fast as of columns.
    if a.dtype != torch.float32 or (_matmul_bits(kind) == 24 and kind != "mps"):
        return a @ b
    return (_Product if torch.compiler.is_compiling() else _DualProduct).apply(a, b)


@constant_in_graphs
def _matmul_bits(device: str) -> int:
    """The significant bits of a float32 factor that a matrix product is allowed to keep."""
    backend = "mkldnn" if device in ("cpu", "xpu") else "cuda"
    return {"tf32": 11, "bf16": 8}.get(matmul_precision(backend), 24)


def _split(x: Tensor, bits: int) -> list[Tensor]:
    """Terms that add up to float32 x, largest first, each with at most `bits` significant bits."""
    terms, last_place = [], 1 << (24 - bits)
    for _ in range(-(-22 // bits) - 1):
        terms.append(((x.view(torch.int32) + last_place // 2) & -last_place).view(torch.float32))
        x = x - terms[-1]
    return [*terms, x]


class _Product(torch.autograd.Function):
    """A product from factors that are split into terms which the hardware does not round."""

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        bits = _matmul_bits(a.device.type)
        left, right = _split(a, bits), _split(b, bits)
        # Apple's M1 and M2 get a product wrong if its inner axis has 32,767 entries or more.
        inner = pieces(a.shape[-1], 1 << 14) if a.is_mps else [slice(None)]
        return summed(
            left[i][..., part] @ right[j][..., part, :]
            for part in inner
            for i in range(len(left))
            for j in range(len(right) - i)
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (a, b), (of_a, of_b) = ctx.saved_tensors, ctx.needs_input_grad
        return (
            matmul(grad, b.mT).sum_to_size(a.shape) if of_a else None,
            matmul(a.mT, grad).sum_to_size(b.shape) if of_b else None,
        )

    @staticmethod
    def vmap(info: object, axes: tuple[int | None, ...], *factors: Tensor) -> tuple[Tensor, int]:
        """The mapped axis becomes the first batch axis. torch 2.10 cannot map `_split` itself."""
        a, b = (
            x[None] if axis is None else x.movedim(axis, 0)
            for x, axis in zip(factors, axes, strict=True)
        )
        return matmul(a[:, *[None] * (b.ndim - a.ndim)], b[:, *[None] * (a.ndim - b.ndim)]), 0


class _DualProduct(_Product):
    """The same with forward-mode derivatives, which the compiler refuses to trace."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, da: Tensor, db: Tensor) -> Tensor:
        a, b = ctx.saved_tensors
        return matmul(da, b) + matmul(a, db)
