"""Softmax attention as a mean-field interaction."""

from contextlib import nullcontext

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import pad, scaled_dot_product_attention

from torchmv._arguments import fits, hold
from torchmv._interactions.interaction import Interaction
from torchmv._internals import transformed
from torchmv._law import Law, shard_of
from torchmv._methods.method import Formula
from torchmv._methods.query import Query


class Attention(Interaction):
    """E[exp(s x·Y) v] / E[exp(s x·Y)], exactly and in O(N) memory, by torch's fused attention.

    The points x are the queries, and the law's particles are the keys. The values v are those
    particles too, unless `values` (*batch, N, *v) is given. The result has shape (*batch, n, *v).
    Heads are an axis of the batch. A system with no mass gives 0.

    Args:
        scale: s, of any sign. None is 1/√d. It may be a tensor or a parameter that broadcasts to
            (*batch, n, 1), such as one of shape (heads, 1, 1).

    Examples:
        >>> x = torch.tensor([[0.0], [2.0]])
        >>> mv.Attention(scale=0.0)(x, mv.Law(x))
        tensor([[1.],
                [1.]])
    """

    scale: Tensor | float | None

    def __init__(self, scale: Tensor | float | None = None) -> None:
        super().__init__()
        if scale is None:
            self.scale = None
        else:
            hold(self, "scale", scale)

    def average(self, x: Tensor, law: Law, values: Tensor) -> Tensor:
        """The same as a call, since attention is an average already."""
        return self.forward(x, law, values)

    def _method(self, query: Query) -> Formula:
        return Formula(self._attend)

    def _attend(self, query: Query) -> Tensor:
        x, shard, weights = query.x, shard_of(query.law), query.law.weights
        y = shard.join(query.y, -2)
        values = y if query.values is None else shard.join(query.values, -2)
        scale = x.shape[-1] ** -0.5 if self.scale is None else self.scale
        if isinstance(scale, Tensor) and not fits(scale.shape, (*x.shape[:-1], 1)):
            raise ValueError(
                f"scale must broadcast to {(*x.shape[:-1], 1)} for points {tuple(x.shape)}, got "
                f"{tuple(scale.shape)}. One number a system or a head has shape (*batch, 1, 1)."
            )
        if isinstance(scale, Tensor) or scale <= 0:  # The fused kernels take positive numbers.
            x, scale = x * (scale.to(x) if isinstance(scale, Tensor) else scale), 1.0
        # A shift of the keys leaves the softmax alone, and this one keeps a far cloud's digits.
        keys = y - y.detach().mean(-2, keepdim=True)
        if weights is None:
            field = _fused(x, keys, values, scale, None)
        else:
            field = _weighted(x, keys, values, scale, shard.join(weights, -1))
        return field if query.values is None else field.reshape(*x.shape[:-1], *query.value_shape)


def _weighted(x: Tensor, keys: Tensor, values: Tensor, scale: float, weights: Tensor) -> Tensor:
    """Attention with the logarithms of the weights (*batch, N) added to the scores."""
    present = weights != 0
    logs, has_mass = torch.where(present, weights, 1).log(), present.any(-1, keepdim=True)
    if logs.requires_grad:
        # A mask with a gradient would take O(N²) memory. A further coordinate, all 0, carries it.
        x = pad(x, (0, 1), value=1 / scale)
        keys = torch.cat([keys, (logs - logs.detach())[..., None]], -1)
    mask = torch.where(present | ~has_mass, logs.detach(), -torch.inf)
    return _fused(x, keys, values, scale, mask[..., None, :]) * has_mass[..., None]


def _fused(x: Tensor, keys: Tensor, values: Tensor, scale: float, mask: Tensor | None) -> Tensor:
    """Attention on arrays in the form that the fused kernels need, since others cost O(N²) memory.

    That is four axes, the last of them contiguous and of one width, which a GPU wants aligned.
    """
    width = max(x.shape[-1], values.shape[-1])
    width += 0 if x.is_cpu else -width % 8

    def shaped(array: Tensor) -> Tensor:
        if array.shape[-1] < width:
            array = pad(array, (0, width - array.shape[-1]))
        if array.stride(-1) != 1:
            array = array.clone(memory_format=torch.contiguous_format)
        return array.reshape(-1, 1, *array.shape[-2:])

    mask = None if mask is None else mask.reshape(-1, 1, *mask.shape[-2:])
    # The fused kernels lack the derivatives and the batching rules that torch.func asks for.
    with sdpa_kernel(SDPBackend.MATH) if transformed() else nullcontext():
        field = scaled_dot_product_attention(
            shaped(x), shaped(keys), shaped(values), mask, scale=scale
        )
    field = field.reshape(*x.shape[:-1], width)
    return field if width == values.shape[-1] else field[..., : values.shape[-1]]
