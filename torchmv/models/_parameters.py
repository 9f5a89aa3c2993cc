"""How the models check, store and read their parameters."""

import math
from numbers import Real

import torch
from torch import Tensor, nn

from torchmv._arguments import hold
from torchmv._sde import like

Scalar = float | Tensor


def hold_scalar(
    model: nn.Module, name: str, value: Scalar, low: float = -math.inf, high: float = math.inf
) -> None:
    """Store a number, or a tensor (*batch, 1, 1), whose values must lie in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real | Tensor):
        raise TypeError(f"{name} must be a number or a tensor, got {value!r}")
    values = torch.as_tensor(value, dtype=None if isinstance(value, Tensor) else torch.float64)
    if any(size != 1 for size in values.shape[-2:]):
        raise ValueError(
            f"{name} must be a number or have shape (*batch, 1, 1), got {tuple(values.shape)}; "
            f"for one value a system, pass {name}[..., None, None]"
        )
    hold(model, name, value)
    if len(outside := values[(values < low) | (values > high)]):
        bounds = f"be at least {low:g}" if high == math.inf else f"lie in [{low:g}, {high:g}]"
        raise ValueError(f"{name} must {bounds}, got {outside[0].item():g}")


def over_pairs(value: Scalar, x: Tensor) -> Scalar:
    """Return a parameter (*batch, 1, 1) fit for a kernel's argument x (*batch, n, m, d)."""
    value = like(value, x)
    return value[..., None] if isinstance(value, Tensor) else value


def numbers(*values: Scalar) -> list[float] | None:
    """Return parameters as floats, or None if any of them is a sweep."""
    if any(isinstance(value, Tensor) and value.numel() > 1 for value in values):
        return None
    return [float(value.detach() if isinstance(value, Tensor) else value) for value in values]
