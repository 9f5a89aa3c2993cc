"""Checks and conversions of the arguments that all exact solutions take."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def finite(name: str, value: float) -> float:
    """Return `value` as a finite float."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return number


def non_negative(name: str, value: float) -> float:
    """Return `value` as a finite float that is at least 0."""
    number = finite(name, value)
    if number < 0:
        raise ValueError(f"{name} must be at least 0, got {value!r}")
    return number


def positive(name: str, value: float) -> float:
    """Return `value` as a finite float above 0."""
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return number


def require_spread(t: float, spread: float) -> None:
    """Refuse to give the density of a law that has no spread."""
    if spread == 0:
        raise ValueError(f"the law at t = {t:g} is a point, which has no density")


def evaluate(f: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Apply f, (n,) -> (n,) in float64 on the CPU, to points (n, 1) of any dtype and device."""
    if not isinstance(points, Tensor) or not points.is_floating_point():
        kind = getattr(points, "dtype", type(points).__name__)
        raise TypeError(f"points must be a floating-point tensor, got {kind}")
    if points.ndim != 2 or points.shape[1] != 1:
        raise ValueError(f"points must have shape (n, 1), got {tuple(points.shape)}")
    values = f(points.detach().cpu().to(torch.float64)[:, 0])
    return values.to(points.dtype).to(points.device)
