"""The empirical distribution function as an interaction."""

import torch
from torch import Tensor

from torchmv._arguments import finite
from torchmv._interactions.call import Call
from torchmv._interactions.interaction import Interaction
from torchmv._interactions.pairs import product_shape


class Rank(Interaction):
    """P(Y < x) + tie · P(Y = x) on the line, exact, in O(N log N), of shape (*batch, n, 1).

    With `values` it is the partial expectation E[1{Y ≤ x} v]. Its gradient in x is 0.

    Args:
        tie: How much a tie counts, from 0 to 1.
    """

    _shareable = False

    def __init__(self, tie: float = 1.0) -> None:
        super().__init__()
        self.tie = finite("tie", tie, 0)
        if self.tie > 1:
            raise ValueError(f"tie must be at most 1, got {tie}.")

    def _admit(self, call: Call) -> None:
        if call.x.shape[-1] != 1:
            raise ValueError(
                f"Rank orders points on a line, but x has shape {tuple(call.x.shape)}. Choose a "
                "coordinate, as in rank(x[..., :1], law.map(lambda y: y[..., :1]))."
            )

    def _field(self, call: Call) -> Tensor:
        x = call.x.detach()[..., 0].contiguous()
        line, order = call.y.detach()[..., 0].contiguous().sort()
        totals = None
        if call.values is not None or call.law.weights is not None:
            totals = call.masses().take_along_dim(order[..., None], -2).cumsum(-2)
            totals = torch.nn.functional.pad(totals, (0, 0, 1, 0))

        def below(right: bool) -> Tensor:
            counts = torch.searchsorted(line, x, right=right)[..., None]
            if totals is None:
                return counts.to(x.dtype) / line.shape[-1]
            return totals.take_along_dim(counts, -2)

        field = below(True) if self.tie == 1 else torch.lerp(below(False), below(True), self.tie)
        # Sorting would give NaN a rank.
        field = field + 0 * (x + line[..., -1:])[..., None]
        return field.reshape(*x.shape, *product_shape((1,), call.value_shape))
