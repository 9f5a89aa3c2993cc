"""Two modes for a user's kernel: one rewrites its norms and roots, one measures its memory."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchmv._device import traced
from torchmv._operators.tanh import tanh

# The names of each norm's first arguments.
_NORMS: dict[object, tuple[str, ...]] = {
    Tensor.norm: ("input", "p", "dim", "keepdim"),
    torch.norm: ("input", "p", "dim", "keepdim"),
    torch.linalg.norm: ("A", "ord", "dim", "keepdim"),
    torch.linalg.vector_norm: ("x", "ord", "dim", "keepdim"),
}


class _Mode(TorchFunctionMode):
    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        return self.call(func, args, kwargs or {})

    def call(self, func: Callable[..., object], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError


class Rewrites(_Mode):
    """Writes a few operations in another way, with the same values.

    A kernel gets its points with the coordinates outermost in memory. That makes nearly every
    operation several times faster, but torch's norm twenty times slower, so it is written out.

    Each particle meets itself at distance 0, where a root's infinite slope times the zero slope of
    r² would be NaN. So a root gets the slope 0 there, as torch's norm has.

    Args:
        twins: Whether tanh is replaced by its native twin, which rounds otherwise.
    """

    def __init__(self, twins: bool) -> None:
        super().__init__()
        self._twins = twins

    def call(self, func: Callable[..., object], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if not args or not isinstance(x := args[0], Tensor):
            return func(*args, **kwargs)
        name, power = getattr(func, "__name__", ""), args[1] if len(args) == 2 else None
        if name == "sqrt" and not kwargs:
            return _root(x, torch.sqrt)
        if name in ("pow", "__pow__") and isinstance(power, float) and 0 < power < 1 and not kwargs:
            return _root(x, lambda x: x**power)
        if torch.compiler.is_compiling():  # The compiler chooses its own layout.
            return func(*args, **kwargs)
        if self._twins and func in (torch.tanh, Tensor.tanh) and not kwargs:
            return tanh(x)
        if func in _NORMS and _is_strided(x):
            options = dict(zip(_NORMS[func][1:], args[1:], strict=False)) | kwargs
            order, dim = options.pop(_NORMS[func][1], None), options.pop("dim", None)
            keep = options.pop("keepdim", False)
            if dim in (-1, x.ndim - 1) and all(value is None for value in options.values()):
                return _norm(x, order, keep)
        if func is functional.normalize and _is_strided(x) and kwargs["dim"] in (-1, x.ndim - 1):
            return x / _norm(x, kwargs["p"], keep=True).clamp(min=kwargs["eps"])
        if func is functional.linear and _is_strided(x):  # Only a matrix gets its bias in one pass.
            rows: Any = func(x.flatten(0, -2), *args[1:], **kwargs)
            return rows.unflatten(0, x.shape[:-1])
        if func in (functional.pairwise_distance, functional.cosine_similarity):
            args = [a.contiguous() if isinstance(a, Tensor) else a for a in args]
        return func(*args, **kwargs)


class Footprint(_Mode):
    """Counts the bytes a pair in all the tensors that a kernel makes, and in the largest.

    The number of `pairs` is a prime, so that tensors which do not grow with it can be told apart.
    It also notes whether any of them is `traced`, as in a kernel that differentiates a potential.
    """

    def __init__(self, pairs: int) -> None:
        super().__init__()
        self.pairs, self.traced = pairs, False
        self.total = self.largest = 0

    def call(self, func: Callable[..., object], args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        for array in result if isinstance(result, tuple | list) else [result]:
            if isinstance(array, Tensor) and array.numel() % self.pairs == 0:
                size = array.numel() // self.pairs * array.element_size()
                self.total, self.largest = self.total + size, max(self.largest, size)
                self.traced |= traced(array)
        return result


def _is_strided(x: Tensor) -> bool:
    return x.ndim > 1 and x.shape[-1] > 1 and x.stride(-1) != 1 and x.is_floating_point()


def _root(x: Tensor, root: Callable[[Tensor], Tensor]) -> Tensor:
    if not traced(x):
        return root(x)
    # Adding and multiplying by a mask is several times faster than torch.where.
    nonzero = x.detach().sgn().abs()
    return root(x + (1 - nonzero)) * nonzero


def _norm(x: Tensor, order: float | str | None, keep: bool) -> Tensor:
    if order in (None, 2, "fro"):
        return _root(x.square().sum(-1, keepdim=keep), torch.sqrt)
    if order == 1:
        return x.abs().sum(-1, keepdim=keep)
    norm: Tensor = torch.linalg.vector_norm(x.contiguous(), order, -1, keep)
    return norm
