"""Kernels that depend on x − y alone."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmv._arguments import each_axis, function, number, per_axis
from torchmv._device import constant
from torchmv._interactions.approximation import Measured, require_few_dimensions, require_reach
from torchmv._methods.mesh import Mesh
from torchmv._methods.query import Query


class Convolution(Measured):
    """E[Q(x − Y)] on a grid and by the FFT, in 1 to 3 dimensions.

    It serves profiles that are rough, compactly supported, or narrow beside the cloud. The grid
    follows each system's cloud, and its fineness follows `tol`.

    Args:
        profile: Q, from differences (*batch, n, m, d) to (*batch, n, m, *out).
        tol: The bound on the field's RMS error, relative to the profile's RMS over pairs.
        period: A number, or one for each axis, with inf for an open axis. Along a periodic axis,
            Q gets the difference to the nearest image.
        check: False turns off the comparison with exact sums, and its warning.

    Examples:
        >>> x = torch.linspace(-1, 1, 10_001)[:, None]
        >>> nearness = mv.Convolution(lambda z: torch.exp(-z.abs()))
        >>> nearness(x, mv.Law(x))[5000]  # About 1 − 1/e, at x = 0.
        tensor([0.632...])
    """

    def __init__(
        self,
        profile: Callable[[Tensor], Tensor],
        *,
        tol: float = 1e-4,
        period: float | Sequence[float] | None = None,
        check: bool = True,
    ) -> None:
        super().__init__(tol, check)
        self.profile = function("profile", profile, "lambda z: torch.exp(-z.abs())")
        self.period = None if period is None else per_axis("period", period, _length)

    def kernel(self, x: Tensor, y: Tensor) -> Tensor:
        """Q(x − y), as exact sums use it."""
        z = x - y
        if self.period is None:
            return self.profile(z)
        periods = each_axis("period", self.period, z.shape[-1])
        shifts = constant(tuple(p if math.isfinite(p) else 0.0 for p in periods), z)
        return self.profile(z - shifts * torch.round(z.detach() / constant(periods, z)))

    def _method(self, query: Query) -> Mesh:
        require_few_dimensions(self, query)
        require_reach(query)
        return Mesh(each_axis("period", self.period or math.inf, query.x.shape[-1]))


def _length(name: str, value: object) -> float:
    if (length := number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {length:g}.")
    return length
