"""Where a kernel's core would cause error: at points with much mass close by, at any scale.

If a method misses a part R(r) of the kernel, its error at a point is the sum, over shells of
radius r, of R(r) times the mass in that shell. R is unknown, so each radius gets an equal share of
the probes. Within that share, a point's chance is its weight times the square of the mass in its
shell, which is its part in the mean square error.

The masses come from a space-filling curve. Consecutive blocks of 1, 2, 4, ... points along it are
neighbours, at the distance between their middle points.
"""

import functools
import random

import torch
from torch import Tensor

from torchmv._device import by_axis, constant

# Each shell is 4 times as wide as the one before. The innermost takes all that is closer still.
_SHELLS = 28
# The curve runs through at most this many coordinates, and takes at most so many bits from each.
_AXES, _BITS = 6, 20


def crowding(x: Tensor, weights: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
    """The order of points x (*batch, N, d) along the curve, and their chances in that order.

    Args:
        x: Targets and sources together.
        weights: (*batch, N), the weight of each as a target.
        masses: (*batch, N), the size of each as a source.
    """
    count, dim = x.shape[-2:]
    if count == 1:  # As one rank's shard may be.
        return torch.zeros_like(weights, dtype=torch.long), weights
    if dim > _AXES:  # Close points stay close in a projection.
        x = (x - x[..., :1, :]) @ constant(_directions(dim), x)
    order = _curve_order(x)
    axes = by_axis(x).take_along_dim(order.unsqueeze(-2), -1)
    both = torch.stack([weights, masses]).take_along_dim(order[None], -1)
    # In units of their mean, cubes stay within the dtype's range.
    both = both / both.mean(-1, keepdim=True).clamp(min=1e-35)
    levels = max(1, count.bit_length() - 4)
    blocks = [torch.nn.functional.pad(both, (0, -count % (1 << (levels - 1))))]
    for _ in range(levels - 1):
        blocks.append(blocks[-1][..., ::2] + blocks[-1][..., 1::2])
    lengths = [block.shape[-1] for block in blocks]
    middles = torch.cat(
        [torch.arange(n, device=x.device) * (1 << i) + (1 << i) // 2 for i, n in enumerate(lengths)]
    )

    # All levels lie end to end, and each block is paired with the next of its level.
    weight, mass = torch.cat(blocks, -1)
    gaps = axes[..., middles.clamp(max=count - 1)].diff().abs().amax(-2)
    widest = gaps.amax(-1, keepdim=True).clamp(min=1e-35)
    shells = (gaps / widest).log2().mul(-0.5).nan_to_num(0).clamp(0, _SHELLS - 1).long()
    paired = middles.diff() > 0
    from_next, from_last = mass[..., 1:].square() * paired, mass[..., :-1].square() * paired
    strengths = weight[..., :-1] * from_next + weight[..., 1:] * from_last
    totals = strengths.new_zeros(*x.shape[:-2], _SHELLS).scatter_add(-1, shells, strengths)
    shares = torch.where(totals > 1e-20, 1 / totals, 0).gather(-1, shells)
    pad = torch.nn.functional.pad
    densities = pad(from_next * shares, (0, 1)) + pad(from_last * shares, (1, 0))

    # A point has the density of every block that it is in.
    *finer, density = densities.split(lengths, -1)
    for own in reversed(finer):
        density = (own.unflatten(-1, (-1, 2)) + density[..., None]).flatten(-2)
    # The innermost shell of all is the point itself.
    itself = both[1].square()
    itself = itself / (itself * both[0]).sum(-1, keepdim=True).clamp(min=1e-35)
    return order, (density[..., :count] + itself) * both[0]


def _curve_order(x: Tensor) -> Tensor:
    """The order of points (*batch, N, d) along Morton's curve, on which neighbours are close."""
    count, dim = x.shape[-2:]
    if dim == 1:
        return x[..., 0].argsort(dim=-1, stable=True)
    x = x - x[..., :: -(-count // 63), :].median(-2, keepdim=True).values
    axes = by_axis(x)
    # The cells are even in the core of the cloud and grow geometrically outside, so that heavy
    # tails leave enough of them for the core.
    core = axes[..., :: -(-count // 63)].abs().amax(-2, keepdim=True).median(-1, True).values
    core = torch.maximum(core, 1e-9 * axes.abs().amax((-2, -1), keepdim=True)).clamp(min=1e-35)
    axes = (axes.abs() / core).log1p().copysign(axes)
    low, high = axes.amin((-2, -1), keepdim=True), axes.amax((-2, -1), keepdim=True)
    bits = _BITS if dim * _BITS <= 60 else _BITS // 2
    cells = ((axes - low) / (high - low)).nan_to_num(0).mul((1 << bits) - 1).long()
    spread = _spread_bits(dim, x.device)
    codes = spread[cells & 1023]
    if bits > 10:
        codes = codes | spread[cells >> 10] << (10 * dim)
    codes = codes << torch.arange(dim, device=x.device)[:, None]
    return codes.sum(-2).argsort(dim=-1, stable=True)


def _spread_bits(dim: int, device: torch.device) -> Tensor:
    """Each number of 10 bits, with its bits moved `dim` places apart."""
    places = torch.arange(10, device=device)
    return ((torch.arange(1024, device=device)[:, None] >> places & 1) << places * dim).sum(-1)


@functools.cache
def _directions(dim: int) -> tuple[tuple[float, ...], ...]:
    """Fixed directions in general position, (dim, _AXES)."""
    generator = random.Random(0)
    return tuple(tuple(generator.gauss() for _ in range(_AXES)) for _ in range(dim))
