"""Lagrange interpolation between particles and the grids of the boxes that hold them.

The nodes are those of Gauss and Legendre. They give a smaller RMS error than Chebyshev's, and the
leading error of a box of evenly spread sources sums to zero on them.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._device import constant, tile
from torchmv._operators.build import Library, library
from torchmv._operators.dispatch import eligible
from torchmv._operators.segments import add_at, members, tiles

# The definition cuts each box's particles into tiles of this many.
_WIDTH = 128


class Grids(NamedTuple):
    """Boxes with `order` nodes an axis. Each holds a run of the particles, and they may nest."""

    particles: Tensor  # (d, particles)
    low: Tensor  # (grids, d)
    size: Tensor  # (grids, d)
    starts: Tensor  # (grids,)
    counts: Tensor  # (grids,)
    order: int


@functools.cache
def rule(order: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The nodes in [0, 1], and the leading coefficient of each one's Lagrange polynomial."""
    nodes = []
    for i in range(order):
        x = -math.cos(math.pi * (i + 0.75) / (order + 0.5))
        for _ in range(8):  # Newton's method on the Legendre polynomial.
            before, value = 1.0, x
            for n in range(1, order):
                before, value = value, ((2 * n + 1) * x * value - n * before) / (n + 1)
            x -= value * (x * x - 1) / (order * (x * value - before))
        nodes.append((x + 1) / 2)
    return tuple(nodes), tuple(1 / math.prod(a - b for b in nodes if b != a) for a in nodes)


def unit_grid(order: int, like: Tensor) -> Tensor:
    """The nodes (d, order^d) of the unit cube, for `like` of shape (d, ·)."""
    axes = torch.meshgrid([constant(rule(order)[0], like)] * len(like), indexing="ij")
    return torch.stack(axes).flatten(1)


def anterpolate(grids: Grids, values: Tensor) -> Tensor:
    """Values (channels, particles) moved to the nodes: (channels, grids, order^d)."""
    if (native := _twin(grids, values)) is None:
        return define_anterpolate(grids, values)
    moved = values.new_empty(len(values), len(grids.starts), grids.order ** len(grids.particles))
    native.call("anterpolate", *_arguments(grids, values), moved)
    return moved


def interpolate(grids: Grids, fields: Tensor) -> Tensor:
    """The transpose: at each particle, the sum of the interpolants of the boxes that hold it."""
    if (native := _twin(grids, fields)) is None:
        return define_interpolate(grids, fields)
    total = fields.new_zeros(len(fields), grids.particles.shape[1])
    native.call("interpolate", *_arguments(grids, fields), total)
    return total


def define_anterpolate(grids: Grids, values: Tensor) -> Tensor:
    moved = values.new_zeros(len(grids.starts), len(values), grids.order ** len(grids.particles))
    for grid, i, basis in _tiles(grids):
        add_at(moved, grid, torch.stack([(basis * v[i, None]).sum(1) for v in values], 1))
    return moved.transpose(0, 1).contiguous()


def define_interpolate(grids: Grids, fields: Tensor) -> Tensor:
    total = fields.new_zeros(grids.particles.shape[1], len(fields))
    for grid, i, basis in _tiles(grids):
        terms = torch.stack([(basis * field[grid, None]).sum(2) for field in fields], -1)
        add_at(total, i.flatten(), terms.flatten(0, 1))
    return total.T.contiguous()


def _tiles(grids: Grids) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Batches of tiles: each one's grid, particles, and basis (tiles, width, order^d)."""
    nodes, weights = (constant(numbers, grids.low) for numbers in rule(grids.order))
    itself = torch.eye(grids.order, dtype=torch.bool, device=nodes.device)
    runs, starts, counts = tiles(grids.starts, grids.counts, _WIDTH)
    size = max(1, tile(nodes) // (_WIDTH * grids.order ** max(2, len(grids.particles))))
    for start in range(0, len(runs), size):
        some = slice(start, start + size)
        grid, (i, real) = runs[some], members(starts[some], counts[some], _WIDTH)
        basis = real[..., None].to(nodes.dtype)
        for x, low, side in zip(
            grids.particles, grids.low[grid].T, grids.size[grid].T, strict=True
        ):
            u = (x[i] - low[:, None]) / side.where(side > 0, 1)[:, None]
            axis = (u[..., None, None] - nodes).masked_fill(itself, 1).prod(-1) * weights
            basis = (basis[..., None] * axis[..., None, :]).flatten(2)
        yield grid, i, basis


def _twin(grids: Grids, like: Tensor) -> Library | None:
    if not eligible(like):
        return None
    return library("tree_transfers", like.dtype, f"DIM={len(grids.particles)}")


def _arguments(grids: Grids, data: Tensor) -> tuple[Tensor | int, ...]:
    return (
        *(grids.particles.contiguous(), grids.particles.shape[1]),
        *(part.contiguous() for part in (grids.low, grids.size, grids.starts, grids.counts)),
        len(grids.starts),
        *(constant(numbers, data) for numbers in rule(grids.order)),
        *(grids.order, data.contiguous(), len(data)),
    )
