"""The random batch method."""

import math

import torch
from torch import Tensor

from torchmv._arguments import flag, function, whole
from torchmv._compile import refuse_export
from torchmv._device import by_rows, quantile_rows, running_sums
from torchmv._interactions.approximation import EXAMPLE
from torchmv._interactions.interaction import Interaction, fits_a_graph, refuse_ranks
from torchmv._methods.method import Formula
from torchmv._methods.pairs import (
    Kernel,
    laid_out,
    on_views,
    product_shape,
    tile_of,
    watched,
    widen,
)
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

    Examples:
        >>> x = torch.randn(1000, 50)
        >>> mv.RandomBatch(lambda x, y: torch.tanh(y - x), 8)(x, mv.Law(x)).shape
        torch.Size([1000, 50])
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
        return Formula(self._sampled, fits_a_graph(self, query, self.size))

    def _sampled(self, query: Query) -> Tensor:
        if query.key is None:
            refuse_export("the partners of RandomBatch", "Give the solve a seed, or use mv.Direct.")
        x, y, weights = watched(self.kernel, query.x), laid_out(query.y), query.law.weights
        key, place = query.key or (
            keys(fresh_seed(), range(1), {Stream.BATCHES: 1}, x.device)[0, 0],
            0,
        )
        key, axes, count = derive(key, place), x.ndim, x.shape[-2]
        running = None
        if weights is not None:  # A CPU's cumsum adds in float64, and so needs no blocks.
            running = weights.detach().cumsum(-1) if x.is_cpu else running_sums(weights.detach())

        def part(rows: slice) -> Tensor:
            points = x[..., rows, :]
            chosen = self._partners(key, rows.start or 0, points, y.shape[-2], running)
            partners = _rows(y, chosen)
            k = on_views(self.kernel, laid_out(points).unsqueeze(-2).expand_as(partners), partners)
            rank = len(product_shape(k.shape[axes:], query.value_shape))
            k = widen(k, axes, rank)
            if query.values is not None:
                values = _rows(query.values, chosen).reshape(*k.shape[:axes], *query.value_shape)
                k = k * widen(values, axes, rank)
            if weights is not None and weights.requires_grad:
                # A factor of 1, whose gradient is that of the probability of the draw.
                own = widen(_rows(weights[..., None], chosen)[..., 0], axes, rank)
                own = torch.where(own > 0, own, 1)  # A system with no mass draws weights of 0.
                k = k * (own / own.detach())
            return k.sum(axes - 1) / self.size

        room = tile_of(self.kernel, x, y, count * self.size).pairs
        field = by_rows(part, count, max(1, room // self.size), axes - 2)
        if running is None:
            return field
        return field * widen(running[..., -1:] > 0, axes - 1, field.ndim - axes + 1)  # No mass.

    def _partners(
        self, key: Tensor, first: int, points: Tensor, sources: int, running: Tensor | None
    ) -> Tensor:
        """The partners (*batch, n, size) of the points from `first` on, among `sources`.

        `running` holds the running sums of the sources' weights, if they have any.
        """
        *batch, count, _ = points.shape
        slots = torch.arange(math.prod(batch) * self.size, dtype=torch.int32, device=key.device)
        index = torch.arange(first, first + count, dtype=torch.int32, device=key.device)
        word = threefry(key, index[:, None], slots.view(*batch, 1, self.size))[0]
        if running is None:
            return ((word & 0x7FFFFFFF).long() * sources) >> 31
        return quantile_rows(running, uniform(word.flatten(-2), points.dtype)).view_as(word)


def _rows(array: Tensor, chosen: Tensor) -> Tensor:
    """Rows (*batch, n, size) of an array (*batch, N, k), laid out in memory as the array is."""
    *batch, count, width = array.shape
    if array.stride(-2) == 1:
        places = chosen.flatten(-2).unsqueeze(-2).expand(*batch, width, -1)
        return array.mT.gather(-1, places).mT.unflatten(-2, chosen.shape[-2:])
    starts = torch.arange(math.prod(batch), device=array.device).view(*batch, 1, 1) * count
    return (
        array.flatten(0, -2).index_select(0, (chosen + starts).flatten()).view(*chosen.shape, width)
    )
