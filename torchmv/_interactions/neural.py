"""A learnable kernel."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torchmv._arguments import flag, whole


class NeuralKernel(nn.Module):
    """A network from a pair of points in R^dim to a vector in R^dim.

    Its activation is tanh, since projection needs a smooth kernel.

    Args:
        dim: The dimension of the points.
        hidden: The width of each hidden layer.
        invariant: Whether it sees only y − x. Otherwise it sees x as well.

    Examples:
        >>> force, x = mv.Direct(mv.NeuralKernel(2)), torch.randn(100, 2)
        >>> force(x, mv.Law(x)).shape
        torch.Size([100, 2])
    """

    def __init__(
        self, dim: int, hidden: Sequence[int] = (32, 32), *, invariant: bool = True
    ) -> None:
        super().__init__()
        if not isinstance(hidden, Sequence):
            raise TypeError(f"hidden must be a list of widths, such as (32, 32); got {hidden!r}.")
        self.dim, self.invariant = whole("dim", dim, 1), flag("invariant", invariant)
        widths = [dim if invariant else 2 * dim, *(whole("hidden", w, 1) for w in hidden), dim]
        layers = [m for a, b in pairwise(widths) for m in (nn.Linear(a, b), nn.Tanh())]
        self.network = nn.Sequential(*layers[:-1])

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """k(x, y), of shape (..., dim), for points (..., dim)."""
        if x.shape[-1] != self.dim:
            raise ValueError(
                f"This NeuralKernel has dim={self.dim}, but the points have {x.shape[-1]} "
                "coordinates. Build it with that dim."
            )
        weight = next(self.parameters(), x)
        if x.dtype != weight.dtype and not torch.is_autocast_enabled(x.device.type):
            raise TypeError(
                f"The points are {x.dtype}, but this NeuralKernel's parameters are {weight.dtype}. "
                f"Convert the cloud with .to({weight.dtype}), or the model with .to({x.dtype})."
            )
        z = y - x
        return self.network(z if self.invariant else torch.cat([x.expand_as(z), z], -1))
