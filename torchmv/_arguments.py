"""Checks of users' arguments, each with a message that names the value."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn

from torchmv._device import peak

# One number for all axes, or one for each.
PerAxis = float | tuple[float, ...]


def number(name: str, value: object) -> float:
    """Return `value` as a float, which may be infinite."""
    if isinstance(value, Tensor) and value.numel() == 1:
        if value.requires_grad:
            raise TypeError(f"No gradient reaches {name}; pass a number, not {value!r}.")
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        error = ValueError if isinstance(value, float) else TypeError
        raise error(f"{name} must be a number, got {value!r}.")
    return float(value)


def finite(name: str, value: object, low: float = -math.inf) -> float:
    """Return `value` as a finite float of at least `low`."""
    if math.isinf(result := number(name, value)):
        raise ValueError(f"{name} must be finite, got {result}.")
    if result < low:
        raise ValueError(f"{name} must be at least {low:g}, got {result:g}.")
    return result


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above 0."""
    if (result := finite(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {result:g}.")
    return result


def whole(name: str, value: object, low: int = 0) -> int:
    """Return `value` as an integer of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, got {value}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Return `value`, which must be True or False."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return value


def function(name: str, value: object, example: str) -> Any:
    """Return `value`, which must be callable."""
    if not callable(value):
        raise TypeError(f"{name} must be a function or a module, such as {example}; got {value!r}.")
    return value


def per_axis(name: str, value: object, check: Callable[[str, object], float] = finite) -> PerAxis:
    """Return a number, or a tuple of them, after passing each through `check`."""
    if hasattr(value, "tolist") and not getattr(value, "requires_grad", False):
        value = value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str) and value:
        return tuple(check(name, entry) for entry in value)
    return check(name, value)


def each_axis(name: str, value: PerAxis, dim: int) -> tuple[float, ...]:
    """Return one number for each of `dim` axes."""
    if not isinstance(value, tuple):
        return (value,) * dim
    if len(value) != dim:
        raise ValueError(
            f"{name} has {len(value)} entries, {value}, but the points have {dim} coordinates. "
            "Give one number, or one for each coordinate."
        )
    return value


def interval(low: PerAxis, high: PerAxis) -> None:
    """Require low < high on every axis."""
    dim = max(len(end) if isinstance(end, tuple) else 1 for end in (low, high))
    ends = zip(each_axis("low", low, dim), each_axis("high", high, dim), strict=True)
    if any(a >= b for a, b in ends):
        raise ValueError(f"low must be below high, got low={low} and high={high}.")


def cloud(name: str, x: object, *, empty: bool = False) -> Tensor:
    """Return `x`, which must be a floating-point tensor (*batch, N, d)."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} must be a tensor (*batch, N, d), got {type(x).__name__}. "
            f"Pass torch.as_tensor({name})."
        )
    if x.is_complex():
        raise TypeError(
            f"{name} must be real, got {x.dtype}. Make the two parts coordinates, as in "
            f"torch.view_as_real({name}).flatten(-2)."
        )
    if not x.is_floating_point():
        raise TypeError(f"{name} must be float32 or float64, got {x.dtype}. Pass {name}.float().")
    if x.ndim < 2:
        raise ValueError(
            f"{name} must have shape (*batch, N, d), got {tuple(x.shape)}. "
            f"For points on a line, pass {name}.reshape(-1, 1)."
        )
    if x.numel() == 0 and not (empty and x.shape[-2] == 0):
        raise ValueError(
            f"{name} holds no particles: its shape (*batch, N, d) is {tuple(x.shape)}. "
            "Every size must be at least 1."
        )
    return x


def real(name: str, x: Tensor) -> Tensor:
    """Return `x`, which must not be complex, since a cast would drop its imaginary part."""
    if x.is_complex():
        raise TypeError(f"{name} must be real, got {x.dtype}. Split it with torch.view_as_real.")
    return x


def hold(module: nn.Module, name: str, value: object, label: str | None = None) -> None:
    """Store a finite number, parameter or tensor so that `.to()` and `state_dict` see a tensor."""
    if not isinstance(value, Tensor):
        setattr(module, name, finite(label or name, value))
    elif peak(~real(label or name, value).isfinite()):
        raise ValueError(f"{label or name} must be finite, got {value}.")
    elif isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        floating = value if value.is_floating_point() else value.to(torch.get_default_dtype())
        module.register_buffer(name, floating)


def widened(x: Tensor) -> Tensor:
    """Return `x` in float32 unless it is float32, float64 or complex already."""
    if x.is_complex():
        return x
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `target` without enlarging it."""
    if shape == target:
        return True
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)
