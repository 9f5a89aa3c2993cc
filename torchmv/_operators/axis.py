"""A matrix applied along one axis of a table of coefficients, as in a change of basis.

A small product takes torch far longer to set up than to compute, so it has a native twin.
"""

import math

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchmv._device import matmul
from torchmv._operators.build import Library, has_twins, library
from torchmv._operators.dispatch import eligible, recorded

# The most multiplications that the twin takes.
_SMALL = 1 << 18


def along(axis: int, operator: Tensor, array: Tensor) -> Tensor:
    """Apply (*batch, J, K) on one axis of an array (*batch, J**axis · K · ..., C)."""
    return _along(operator.shape[-2] ** axis, operator, array)


def _along(before: int, operator: Tensor, array: Tensor) -> Tensor:
    """The same for an array (*batch, before · K · ..., C)."""
    small = operator.ndim == 2 and 0 < array.numel() * operator.shape[0] <= _SMALL
    if (
        small
        and not torch.compiler.is_compiling()
        and eligible(operator, array)
        and not recorded(operator)
        and operator.dtype == array.dtype
        and (native := library("axis", array.dtype))
    ):
        return (_Along.apply if recorded(array) else _native_along)(native, before, operator, array)
    return define_along(before, operator, array)


def define_along(before: int, operator: Tensor, array: Tensor) -> Tensor:
    rows, columns = operator.shape[-2:]
    *batch, length, channels = array.shape
    if torch.compiler.is_compiling() and not has_twins(array.device.type):
        # A sum fuses with its neighbours, and a product of matrices does not.
        lines = array.reshape(*batch, before, 1, columns, -1)
        return (operator[..., None, :, :, None] * lines).sum(-2).reshape(*batch, -1, channels)
    if length == columns and not batch:
        return matmul(operator, array)
    if operator.ndim == 2 and channels == 1 and length == before * columns:
        # One product, in place of many thin ones.
        return matmul(array.reshape(-1, columns), operator.mT).reshape(*batch, before * rows, 1)
    lines = array.reshape(*batch, before, columns, -1)
    return matmul(operator.unsqueeze(-3), lines).reshape(*batch, -1, channels)


def _native_along(native: Library, before: int, operator: Tensor, array: Tensor) -> Tensor:
    (rows, columns), (*batch, length, channels) = operator.shape, array.shape
    after, rest = divmod(length, before * columns)
    assert not rest
    result = array.new_empty(*batch, before * rows * after, channels)
    lines = array.contiguous(), math.prod(batch) * before, after * channels
    native.call("along", operator, rows, columns, *operator.stride(), *lines, result)
    return result


class _Context(FunctionCtx):
    before: int
    saved_tensors: tuple[Tensor]


class _Along(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: _Context, native: Library, before: int, operator: Tensor, array: Tensor
    ) -> Tensor:
        ctx.before = before
        ctx.save_for_backward(operator)
        return _native_along(native, before, operator, array)

    @staticmethod
    def backward(ctx: _Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, _along(ctx.before, ctx.saved_tensors[0].mT, grad)
