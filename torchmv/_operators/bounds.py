"""The smallest box round each system."""

import math

import torch
from torch import Tensor

from torchmv._device import by_axis
from torchmv._operators.build import library
from torchmv._operators.dispatch import eligible, opaque


def bounds(x: Tensor) -> Tensor:
    """The lowest corner above the highest, (*batch, 2, d), for x (*batch, n, d). No gradient."""
    x = x.detach() if x.requires_grad else x
    return _opaque_bounds(x) if eligible(x) else define_bounds(x)


def define_bounds(x: Tensor) -> Tensor:
    if torch.compiler.is_compiling():  # One reduction, in place of two and a copy.
        signs = torch.arange(-1, 2, 2, dtype=x.dtype, device=x.device)[:, None]
        return (x.detach().unsqueeze(-2) * signs).amax(-3) * signs
    x = by_axis(x.detach())
    return torch.stack([x.amin(-1), x.amax(-1)], -2)


def _empty(x: Tensor) -> Tensor:
    return x.new_empty((*x.shape[:-2], 2, x.shape[-1]))


@opaque(_empty)
def _opaque_bounds(x: Tensor) -> Tensor:
    *batch, count, dim = x.shape
    if dim > 3 or not x.numel() or (native := library("bounds", x.dtype, f"DIM={dim}")) is None:
        return define_bounds(x)
    result = _empty(x)
    native.call("bounds", x.contiguous(), math.prod(batch), count, result)
    return result
