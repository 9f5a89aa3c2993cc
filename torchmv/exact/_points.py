"""How an exact law is evaluated at a user's points."""

from collections.abc import Callable

import torch
from torch import Tensor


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
