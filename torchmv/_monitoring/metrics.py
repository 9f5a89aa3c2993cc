"""Numbers that describe a law. All are collective when the law is shared."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torchmv._arguments import each_axis, number, per_axis
from torchmv._bases import Basis, Fourier
from torchmv._boundaries import Periodic
from torchmv._density import Density, density
from torchmv._law import Law, bounds_of, shard_of
from torchmv._sde import SDE

# For each axis, the interval on which it wraps round, or None if it is open.
Circles = Sequence[tuple[float, float] | None]


def moments(law: Law) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each coordinate, each (*batch, d).

    The second pass corrects the first, so a narrow cloud far from the origin keeps its digits.
    """
    rough = law.mean()
    centred = law.map(lambda y: y - rough)
    shift = centred.mean()
    variance = (centred.mean(torch.square) - shift.square()).clamp(min=0)
    return (rough + shift).squeeze(-2), variance.squeeze(-2)


def order_parameter(law: Law, axis: int, period: float) -> Tensor:
    """|E exp(2πi Y / period)| of one coordinate, (*batch,): 0 in disorder, 1 in synchrony."""
    angles = law.map(lambda y: y[..., axis : axis + 1] * (2 * math.pi / period))
    return torch.hypot(angles.mean(torch.cos), angles.mean(torch.sin))[..., 0, 0]


def circles_of(sde: SDE, dim: int) -> Circles:
    """Where each of the `dim` coordinates of a model wraps round."""
    if not isinstance(sde.boundary, Periodic):
        period = math.inf if sde.period is None else per_axis("period", sde.period, number)
        return [(-p / 2, p / 2) if p < math.inf else None for p in each_axis("period", period, dim)]
    lows, highs = each_axis("low", sde.boundary.low, dim), each_axis("high", sde.boundary.high, dim)
    ends = zip(lows, highs, strict=True)
    return [(low, high) if math.isfinite(high - low) else None for low, high in ends]


def estimate(law: Law, circles: Circles, basis: Basis | None = None) -> Density | None:
    """The projection density, on `basis` or on one that suits the axes.

    None if no basis is given and none suits: on some axis the cloud has no width, or one whose
    square the dtype cannot hold, as just before a blow-up.
    """
    if basis is None:
        low, high = bounds_of(law)
        narrow = (high - low).square() / shard_of(law).total == 0
        wide = (4 * torch.maximum(-low, high).square() * shard_of(law).total).isinf()
        if (narrow | wide).any():
            return None
        if all(circles):
            basis = Fourier(period=tuple(high - low for low, high in filter(None, circles)))
    return density(law, basis)


def if_defined(
    reference: Callable[[Tensor], Tensor | None], points: Tensor
) -> Callable[[Tensor], Tensor] | None:
    """A reference density, unless it answers None at these points, and so everywhere."""
    return None if reference(points) is None else cast(Callable[[Tensor], Tensor], reference)


def continued(law: Law, pdf: Density) -> Density:
    """`pdf` with some degrees more than the data chose, which show where γ sinks into noise."""
    return density(law, replace(pdf.basis, order=max((pdf.basis.order or 0) + 4, 8)))


def spectrum(pdf: Density, dim: int) -> Tensor:
    """The norm of the γ of each degree, (*batch, order + 1), on the CPU.

    A product's degree is that of its highest factor; a sine and its cosine count as one.
    """
    gamma = pdf.coefficients.detach().cpu()
    line = torch.arange(round(gamma.shape[-1] ** (1 / dim)), device="cpu")
    if isinstance(pdf.basis, Fourier):
        line = (line + 1) // 2
    degrees = torch.stack(torch.meshgrid([line] * dim, indexing="ij")).amax(0).flatten()
    energy = gamma.new_zeros(*gamma.shape[:-1], int(line[-1]) + 1)
    return energy.index_add_(-1, degrees, gamma.square()).sqrt()


def tail(norms: Tensor) -> Tensor:
    """The part of a spectrum's norm that lies in its last two degrees, (*batch,).

    Two, because a symmetric law has no odd ones. A basis that misses the cloud gives 1.
    """
    return (norms[..., -2:].norm(dim=-1) / norms.norm(dim=-1)).nan_to_num(nan=1.0)
