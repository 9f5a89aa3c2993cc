"""The empirical distribution function as an interaction."""

import torch
from torch import Tensor

from torchmv._arguments import finite
from torchmv._device import running_sums
from torchmv._interactions.interaction import Interaction, refuse_ranks
from torchmv._methods.method import Formula
from torchmv._methods.pairs import product_shape
from torchmv._methods.query import Query


class Rank(Interaction):
    """P(Y < x) + tie · P(Y = x) on the line, exact, in O(N log N), of shape (*batch, n, 1).

    With `values` it is the partial expectation E[1{Y ≤ x} v]. Its gradient in x is 0.

    Args:
        tie: How much a tie counts, from 0 to 1.

    Examples:
        >>> x = torch.tensor([[3.0], [1.0], [2.0], [2.0]])
        >>> mv.Rank()(x, mv.Law(x))[:, 0]
        tensor([1.0000, 0.2500, 0.7500, 0.7500])
    """

    def __init__(self, tie: float = 1.0) -> None:
        super().__init__()
        self.tie = finite("tie", tie, 0)
        if self.tie > 1:
            raise ValueError(f"tie must be at most 1, got {tie}.")

    def _method(self, query: Query) -> Formula:
        refuse_ranks(self, query)
        if query.x.shape[-1] != 1:
            raise ValueError(
                f"Rank orders points on a line, but x has shape {tuple(query.x.shape)}. Choose a "
                "coordinate, as in rank(x[..., :1], law.map(lambda y: y[..., :1]))."
            )
        return Formula(self._ranks)

    def _ranks(self, query: Query) -> Tensor:
        x = query.x.detach()[..., 0].contiguous()
        line, order = query.y.detach()[..., 0].contiguous().sort()
        totals = None
        if query.values is not None or query.law.weights is not None:
            masses = query.masses().mT.take_along_dim(order.unsqueeze(-2), -1)
            totals = torch.nn.functional.pad(running_sums(masses), (1, 0)).mT

        def below(right: bool) -> Tensor:
            counts = torch.searchsorted(line, x, right=right)[..., None]
            if totals is None:
                return counts.to(x.dtype) / line.shape[-1]
            return totals.take_along_dim(counts, -2)

        field = below(True) if self.tie == 1 else torch.lerp(below(False), below(True), self.tie)
        # Sorting would give NaN a rank.
        field = field + 0 * (x + line[..., -1:])[..., None]
        return field.reshape(*x.shape, *product_shape((1,), query.value_shape))
