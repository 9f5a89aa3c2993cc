"""The random batch method."""

import math

import torch
from torch import Tensor

from torchmv._arguments import flag, function, whole
from torchmv._compile import refuse_export
from torchmv._device import by_rows, tile
from torchmv._interactions.approximation import EXAMPLE
from torchmv._interactions.interaction import Interaction, refuse_ranks
from torchmv._methods.method import TRACED, Formula
from torchmv._methods.pairs import Kernel, on_views, product_shape, widen
from torchmv._methods.query import Query
from torchmv._operators.noise import threefry, uniform
from torchmv._random import Stream, derive, fresh_seed, keys


class RandomBatch(Interaction):
    """For each point, the mean over `size` partners drawn from the law with replacement.

    It is unbiased in any dimension, costs O(N · size), and errs by about 1 / √size. In a solve
    the draws follow its seed; elsewhere, torch's global generator.

    Args:
        kernel: From two views (*batch, n, m, d) to (*batch, n, m, *out).
        size: Partners for each point.
        check: False turns off the measurement of its error in a solve.
    """

    def __init__(self, kernel: Kernel, size: int, *, check: bool = True) -> None:
        super().__init__()
        self.kernel, self.size = function("kernel", kernel, EXAMPLE), whole("size", size, 1)
        self.check = flag("check", check)

    def _tolerance(self) -> float:
        # Its error is noise that the user chose, and that averages out over the steps.
        return math.inf

    def _checked(self) -> bool:
        return self.check

    def _method(self, query: Query) -> Formula:
        refuse_ranks(self, query)
        return Formula(self._sampled, query.x.shape[:-1].numel() * self.size <= TRACED)

    def _sampled(self, query: Query) -> Tensor:
        if query.key is None:
            refuse_export("the partners of RandomBatch", "Give the solve a seed, or use mv.Direct.")
        x, y, weights, device = query.x, query.y, query.law.weights, query.x.device
        *batch, count, dim = x.shape
        key, place = query.key or (
            keys(fresh_seed(), range(1), {Stream.BATCHES: 1}, device)[0, 0],
            0,
        )
        key, axes = derive(key, place), x.ndim
        slots = torch.arange(math.prod(batch) * self.size, dtype=torch.int32, device=device)
        running = None if weights is None else weights.detach().cumsum(-1)

        def part(rows: slice) -> Tensor:
            points = x[..., rows, :]
            first = rows.start or 0
            index = torch.arange(first, first + points.shape[-2], dtype=torch.int32, device=device)
            word = threefry(key, index[:, None], slots.view(*batch, 1, self.size))[0].flatten(-2)
            if running is None:
                chosen = ((word & 0x7FFFFFFF).long() * y.shape[-2]) >> 31
            else:
                chosen = torch.searchsorted(running, uniform(word, x.dtype) * running[..., -1:])
                chosen = chosen.clamp(max=y.shape[-2] - 1)

            def drawn(array: Tensor) -> Tensor:
                return array.take_along_dim(chosen[..., None], -2).unflatten(-2, (-1, self.size))

            partners = drawn(y)
            k = on_views(self.kernel, points.unsqueeze(-2).expand_as(partners), partners)
            rank = len(product_shape(k.shape[axes:], query.value_shape))
            k = widen(k, axes, rank)
            if query.values is not None:
                values = drawn(query.values).reshape(*k.shape[:axes], *query.value_shape)
                k = k * widen(values, axes, rank)
            if weights is not None and weights.requires_grad:
                # A factor of 1, whose gradient is that of the probability of the draw.
                own = widen(drawn(weights[..., None])[..., 0], axes, rank)
                k = k * (own / own.detach())
            return k.mean(axes - 1)

        rows = max(1, 4 * tile(x) // (slots.numel() * dim))
        field = by_rows(part, count, rows, axes - 2)
        if running is None:
            return field
        return field * widen(running[..., -1:] > 0, axes - 1, field.ndim - axes + 1)  # No mass.
