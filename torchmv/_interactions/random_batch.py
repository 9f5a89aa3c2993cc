"""The random batch method."""

import math

import torch
from torch import Tensor

from torchmv._arguments import function, whole
from torchmv._device import by_rows, full_precision, tile
from torchmv._interactions import probes
from torchmv._interactions.call import Call
from torchmv._interactions.direct import EXAMPLE
from torchmv._interactions.interaction import TRACED, Interaction
from torchmv._interactions.pairs import Kernel, on_views, product_shape, widen
from torchmv._law import Law
from torchmv._random import Stream, derive, fresh_seed, keys, threefry, uniform


class RandomBatch(Interaction):
    """For each point, the mean over `size` partners drawn from the law with replacement.

    It is unbiased in any dimension, costs O(N · size), and errs by about 1 / √size. In a solve
    the draws follow its seed; elsewhere, torch's global generator.

    Args:
        kernel: From two views (*batch, n, m, d) to (*batch, n, m, *out).
        size: Partners for each point.
    """

    _shareable = False

    def __init__(self, kernel: Kernel, size: int) -> None:
        super().__init__()
        self.kernel, self.size = function("kernel", kernel, EXAMPLE), whole("size", size, 1)

    @torch.no_grad()
    def error(self, x: Tensor, law: Law, values: Tensor | None = None) -> float:
        with full_precision(x):
            return probes.measure(self._call(x, law, values), 256)

    def _audit(self, call: Call, refine: bool = True) -> tuple[float | None, bool]:
        # Its error is noise that the user chose, and that averages out over the steps.
        return probes.measure(call, 32, quick=True), False

    def _field(self, call: Call) -> Tensor:
        x, y, weights, device = call.x, call.y, call.law.weights, call.x.device
        *batch, count, dim = x.shape
        key, place = call.key or (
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
            rank = len(product_shape(k.shape[axes:], call.value_shape))
            k = widen(k, axes, rank)
            if call.values is not None:
                values = drawn(call.values).reshape(*k.shape[:axes], *call.value_shape)
                k = k * widen(values, axes, rank)
            if weights is not None and weights.requires_grad:
                # A factor of 1, whose gradient is that of the probability of the draw.
                own = widen(drawn(weights[..., None])[..., 0], axes, rank)
                k = k * (own / own.detach())
            return k.mean(axes - 1)

        rows = max(1, 4 * tile(x) // (slots.numel() * dim))
        return by_rows(part, count, rows, axes - 2)

    def _may_detour(self) -> bool:
        return True

    def _traceable(self, call: Call) -> bool:
        return call.x.shape[:-1].numel() * self.size <= TRACED
