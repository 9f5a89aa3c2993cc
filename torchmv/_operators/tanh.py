"""A twin of `torch.tanh`, for the kernels of users.

torch leaves tanh to MKL, which on AMD's CPUs takes longer over it than over the rest of a network.
"""

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchmv._operators.build import Library, library
from torchmv._operators.dispatch import eligible, recorded

# On fewer numbers, the twin gains less than its call costs.
_LEAST = 1 << 14


def tanh(x: Tensor) -> Tensor:
    """`torch.tanh`, outside a compiled graph."""
    covered = x.numel() >= _LEAST and x.is_floating_point() and eligible(x)
    if not covered or not (native := library("tanh", x.dtype)):
        return torch.tanh(x)
    return (_Tanh.apply if recorded(x) else _native_tanh)(native, x)


def _native_tanh(native: Library, x: Tensor) -> Tensor:
    # The result keeps the order of x's axes in memory, and has no gaps or repeats.
    result = torch.empty_like(x)
    native.call(
        "tangents", x if x.stride() == result.stride() else result.copy_(x), x.numel(), result
    )
    return result


class _Context(FunctionCtx):
    saved_tensors: tuple[Tensor]


class _Tanh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, native: Library, x: Tensor) -> Tensor:
        ctx.save_for_backward(result := _native_tanh(native, x))
        return result

    @staticmethod
    def backward(ctx: _Context, grad: Tensor) -> tuple[None, Tensor]:
        return None, torch.ops.aten.tanh_backward(grad, *ctx.saved_tensors)
