"""Operations written so that `torch.compile` makes good loops of them."""

import torch
from torch import Tensor


def stored(x: Tensor) -> Tensor:
    """x, which a graph must compute once instead of again for each particle that reads it."""
    return x.as_strided(x.shape, x.stride()) if torch.compiler.is_compiling() else x


def packed(x: Tensor) -> Tensor:
    """x with the strides of a new tensor, on axes of length 1 too, where a graph checks them."""
    return x.reshape(-1).view(x.shape)


def fma(a: Tensor, rate: float, x: Tensor, b: Tensor) -> Tensor:
    """a + rate · x · b, for a recurrence in b: one call, or compiled, one link in its chain."""
    if torch.compiler.is_compiling():
        return a + (rate * x) * b
    return torch.addcmul(a, x, b, value=rate)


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
