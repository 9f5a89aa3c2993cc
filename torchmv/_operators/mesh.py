"""Spreading masses to an even grid, and gathering values from it, with B-splines.

The two are adjoint, so the gradient of each is made of the same two operators. A grid's values have
the shape (*batch, channels, *nodes).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmv._device import after, by_axis, by_rows, constant, pieces, summed, tile
from torchmv._operators.build import library
from torchmv._operators.dispatch import eligible, opaque, recorded

# A float32 node that added up more terms than this, one after the other, would lose digits.
_CROWD = 128


class Grid(NamedTuple):
    """Even cells on 1 to 3 axes. A point in cell c has weight at the `order` nodes from c on.

    So an open axis has `order` − 1 more nodes than cells, and beyond its ends the polynomials of
    the outermost cells continue. A periodic axis has as many nodes as cells.
    """

    # The lower corner of cell 0, and the cells in a unit of length: (*batch, 1, d), no gradient.
    origin: Tensor
    scale: Tensor
    nodes: list[int]
    periodic: list[bool]
    # 4 for cubic splines, 6 for quintic ones.
    order: int

    def cells(self) -> list[int]:
        extra = self.order - 1
        return [n if p else n - extra for n, p in zip(self.nodes, self.periodic, strict=True)]


def spread(grid: Grid, x: Tensor, masses: Tensor) -> Tensor:
    """Σ_j m_j B_p(x_j) at each node p, for x (*batch, n, d) and masses (*batch, n, channels)."""
    if not eligible(x, masses, grid.origin, grid.scale):
        return define_spread(grid, x, masses)
    if recorded(x, masses):
        return _Twin.apply(x, masses, True, *grid)
    return _native_spread(x, masses, *grid)


def gather(grid: Grid, x: Tensor, values: Tensor) -> Tensor:
    """Σ_p v_p B_p(x_i) at each point, (*batch, n, channels)."""
    if not eligible(x, values, grid.origin, grid.scale):
        return define_gather(grid, x, values)
    if recorded(x, values):
        return _Twin.apply(x, values, False, *grid)
    return _native_gather(x, values, *grid, -1)


def spline_pieces(order: int, slope: bool = False) -> tuple[tuple[float, ...], ...]:
    """Entry [q][k] is the coefficient of s^q in the weight of node c + k, for a point at c + s.

    With `slope`, it is that of the weight's derivative.
    """

    # The B-spline is a sum of truncated powers (t − j)₊^(order − 1), at t = s + order − 1 − k.
    def coefficient(q: int, k: int) -> float:
        last = order - 1 - k
        terms = [
            (-1) ** j * math.comb(order, j) * (last - j) ** (order - 1 - q) for j in range(last + 1)
        ]
        return math.comb(order - 1, q) * sum(terms) / math.factorial(order - 1)

    table = [[coefficient(q, k) for k in range(order)] for q in range(order)]
    if slope:
        table = [[q * c for c in table[q]] for q in range(1, order)] + [[0.0] * order]
    return tuple(tuple(row) for row in table)


_PIECES = {
    (order, slope): spline_pieces(order, slope) for order in (4, 6) for slope in (False, True)
}


def _on_axis(grid: Grid, axis: int, u: Tensor, taps: Tensor, slope: bool) -> tuple[Tensor, Tensor]:
    """The nodes and weights of positions u, in cells. `taps` counts the nodes along any axis."""
    # A point that is not finite gets some cell, and weights that are not finite.
    cell, cells = u.detach().floor().nan_to_num(0, 0, 0), grid.cells()[axis]
    if grid.periodic[axis]:
        line = (cell.long() + taps).remainder(cells)
    else:
        cell = cell.clamp(0, cells - 1)
        line = cell.long() + taps
    *lower, weight = constant(_PIECES[grid.order, slope], u).view(-1, *taps.shape).unbind()
    offset = u - cell
    for coefficient in reversed(lower):
        weight = torch.addcmul(coefficient, weight, offset)
    return line, weight


def _fused_stencils(grid: Grid, x: Tensor, channels: int, along: int = -1) -> tuple[Tensor, Tensor]:
    """`_stencils` as (*batch, n, channels, order, ..., order).

    Every array on the way has that shape too, so that a compiler stores none of them.
    """
    dim, taps = x.shape[-1], torch.arange(grid.order, device=x.device)
    shape = (*x.shape[:-1], channels, *[grid.order] * dim)

    def column(array: Tensor, axis: int) -> Tensor:
        return array[..., axis, *[None] * (dim + 1)].expand(shape)

    index, weights = taps[0], x.new_ones(())
    for axis in range(dim):
        u = (column(x, axis) - column(grid.origin, axis)) * column(grid.scale, axis)
        line, weight = _on_axis(
            grid, axis, u, taps.view(-1, *[1] * (dim - 1 - axis)), axis == along
        )
        index, weights = index * grid.nodes[axis] + line, weights * weight
    return index, weights


def _grid_numbers(x: Tensor, channels: int) -> Tensor:
    """The number of each system's and channel's grid, which broadcasts to a fused stencil."""
    numbers = torch.arange(x.shape[:-2].numel() * channels, device=x.device)
    return numbers.view(*x.shape[:-2], 1, channels, *[1] * x.shape[-1])


def _copies(grid: Grid, count: int, grids: int) -> int:
    """The copies of the grid on which so many points take turns, so that no node is crowded.

    They also spare a GPU's atomic additions from waiting for each other.
    """
    room = min(2 * grid.order ** len(grid.nodes) * count, max(count, (1 << 24) // max(1, grids)))
    return max(1, min(count // _CROWD, room // math.prod(grid.nodes)))


def _stencils(grid: Grid, x: Tensor, along: int = -1) -> tuple[Tensor, Tensor]:
    """The nodes round each point and their weights, both (*batch, order**d, n).

    If `along` is an axis, the weights are differentiated by the position on it, in cells.
    """
    taps, positions = (
        torch.arange(grid.order, device=x.device)[:, None],
        by_axis(x) - grid.origin.mT,
    )
    positions = positions * grid.scale.mT
    index, weights = taps[:1], x.new_ones(1, 1)
    for axis in range(x.shape[-1]):
        u = positions[..., axis : axis + 1, :]
        line, weight = _on_axis(grid, axis, u, taps, axis == along)
        if axis:
            line = (index.unsqueeze(-2) * grid.nodes[axis] + line.unsqueeze(-3)).flatten(-3, -2)
            weight = (weights.unsqueeze(-2) * weight.unsqueeze(-3)).flatten(-3, -2)
        index, weights = line, weight
    return index, weights


def _rows(grid: Grid, x: Tensor, grids: int, copied: int) -> int:
    """Points in a tile, whose stencils are no smaller than the `copied` nodes that it allocates."""
    return max(64, max(2 * tile(x) // max(1, grids), copied) // grid.order ** x.shape[-1])


def define_spread(grid: Grid, x: Tensor, masses: Tensor) -> Tensor:
    """The definition of `spread`."""
    if torch.compiler.is_dynamo_compiling():
        return fused_spread(grid, x, masses)
    shape, nodes = (*x.shape[:-2], masses.shape[-1]), math.prod(grid.nodes)

    def part(rows: slice) -> Tensor:
        index, weights = _stencils(grid, x[..., rows, :])
        count = index.shape[-1]
        copies = _copies(grid, count, math.prod(shape))
        index = index + torch.arange(count, device=x.device) % copies * nodes
        terms = (weights.unsqueeze(-3) * masses[..., rows, :].mT.unsqueeze(-2)).flatten(-2)
        places = index.flatten(-2).unsqueeze(-2).expand_as(terms)
        sums = x.new_zeros(*shape, copies * nodes).scatter_add(-1, places, terms)
        return sums.unflatten(-1, (copies, nodes)).sum(-2)

    tiles = pieces(x.shape[-2], _rows(grid, x, math.prod(shape), nodes))
    return summed(part(rows) for rows in tiles).unflatten(-1, grid.nodes)


def define_gather(grid: Grid, x: Tensor, values: Tensor, along: int = -1) -> Tensor:
    """The definition of `gather`, or of its slope along one axis, for a distance in cells."""
    if torch.compiler.is_dynamo_compiling():
        return fused_gather(grid, x, values, along)
    values = values.flatten(-x.shape[-1])

    def part(rows: slice) -> Tensor:
        index, weights = _stencils(grid, x[..., rows, :], along)
        places = index.flatten(-2).unsqueeze(-2).expand(*values.shape[:-1], -1)
        near = values.gather(-1, places).unflatten(-1, index.shape[-2:])
        return (near * weights.unsqueeze(-3)).sum(-2).mT

    # The gradient of each tile is a whole grid.
    copied = values.shape[-1] if values.requires_grad else 0
    return by_rows(part, x.shape[-2], _rows(grid, x, values.shape[:-1].numel(), copied), -2)


def fused_spread(grid: Grid, x: Tensor, masses: Tensor) -> Tensor:
    """`define_spread` as one kernel of a graph, and the sum of the grid's copies."""
    (*batch, count, dim), channels = x.shape, masses.shape[-1]
    index, weights = _fused_stencils(grid, x, channels)
    grids, nodes = math.prod(batch) * channels, math.prod(grid.nodes)
    copies = _copies(grid, count, grids)
    turn = torch.arange(count, device=x.device).view(-1, *[1] * (dim + 1)) % copies
    places = (_grid_numbers(x, channels) * copies + turn) * nodes + index
    terms = weights * masses[..., *[None] * dim]
    sums = x.new_zeros(grids * copies * nodes).index_put((places,), terms, accumulate=True)
    return sums.view(*batch, channels, copies, *grid.nodes).sum(-dim - 1)


def fused_gather(grid: Grid, x: Tensor, values: Tensor, along: int = -1) -> Tensor:
    """`define_gather` as one kernel of a graph."""
    dim, channels = x.shape[-1], values.shape[-x.shape[-1] - 1]
    grid = grid._replace(origin=after(grid.origin, values))
    index, weights = _fused_stencils(grid, x, channels, along)
    flat = values.expand(*x.shape[:-2], channels, *grid.nodes).flatten()
    near = flat[_grid_numbers(x, channels) * math.prod(grid.nodes) + index]
    return (near * weights).sum(list(range(-dim, 0)))


def _position_gradient(grid: Grid, x: Tensor, values: Tensor, factors: Tensor) -> Tensor:
    """The gradient in x of Σ factors · gather(x, values)."""
    slopes = (_native_gather(x, values, *grid, axis) for axis in range(x.shape[-1]))
    return torch.stack([(slope * factors).sum(-1) for slope in slopes], -1) * grid.scale


class _Twin(torch.autograd.Function):
    """A native pass and its gradient. `spreads` says which of the two passes it is."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, data: Tensor, spreads: bool, *grid: Any) -> Tensor:
        ctx.save_for_backward(x, data, *grid[:2])
        ctx.spreads, ctx.layout = spreads, grid[2:]
        arguments = (x, data, *grid) if spreads else (x, data, *grid, -1)
        run: Callable[..., Tensor] = _native_spread if spreads else _native_gather
        return run(*arguments)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, data, *place = ctx.saved_tensors
        grid, (of_x, of_data) = Grid(*place, *ctx.layout), ctx.needs_input_grad[:2]
        if torch.is_grad_enabled() or not eligible(grad):
            definition = functools.partial(define_spread if ctx.spreads else define_gather, grid)
            return *torch.func.vjp(definition, x, data)[1](grad), *[None] * 6
        values, masses = (grad, data) if ctx.spreads else (data, grad)
        adjoint = gather if ctx.spreads else spread
        return (
            _position_gradient(grid, x, values, masses) if of_x else None,
            adjoint(grid, x, grad) if of_data else None,
            *[None] * 6,
        )


def _as(array: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    return array if array.dtype == dtype and array.shape == shape else array.to(dtype).expand(shape)


def _strided(array: Tensor) -> tuple[Tensor | int, ...]:
    """An array (*batch, n, k) with one batch axis, and its three strides."""
    if array.ndim == 2:
        return array, 0, *array.stride()
    array = array.reshape(array.shape[:-2].numel(), *array.shape[-2:])
    return array, *array.stride()


def _described(grid: Grid, x: Tensor, along: int) -> tuple[Tensor, ...]:
    """The grid as the C++ takes it."""
    shape = (*x.shape[:-2], 1, x.shape[-1])
    place = [_as(array, x.dtype, shape).contiguous() for array in (grid.origin, grid.scale)]
    splines = tuple(_PIECES[grid.order, axis == along] for axis in range(x.shape[-1]))
    return *place, _integers(*grid.cells(), *grid.periodic), constant(splines, x)


@functools.lru_cache(maxsize=256)
def _integers(*values: int) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device="cpu")


@opaque(lambda x, masses, _, __, nodes, *rest: x.new_empty(*x.shape[:-2], masses.shape[-1], *nodes))
def _native_spread(
    x: Tensor,
    masses: Tensor,
    origin: Tensor,
    scale: Tensor,
    nodes: list[int],
    periodic: list[bool],
    order: int,
) -> Tensor:
    grid, (*batch, count, dim) = Grid(origin, scale, nodes, periodic, order), x.shape
    if (native := library("mesh", x.dtype, f"DIM={dim}", f"ORDER={order}")) is None:
        return define_spread(grid, x, masses).contiguous()
    masses = _as(masses, x.dtype, (*batch, count, masses.shape[-1]))
    sums = x.new_empty(*batch, masses.shape[-1], *[cells + order - 1 for cells in grid.cells()])
    sizes = math.prod(batch), count, masses.shape[-1]
    native.call("spread", *_strided(x), *_strided(masses), *sizes, *_described(grid, x, -1), sums)
    for axis in range(-dim, 0):
        if periodic[axis]:  # The extra nodes are the first ones again.
            sums, extra = sums.split([nodes[axis], order - 1], axis)
            sums.narrow(axis, 0, order - 1).add_(extra)
    return sums.contiguous()


@opaque(lambda x, values, *rest: x.new_empty(*x.shape[:-1], values.shape[x.ndim - 2]))
def _native_gather(
    x: Tensor,
    values: Tensor,
    origin: Tensor,
    scale: Tensor,
    nodes: list[int],
    periodic: list[bool],
    order: int,
    along: int,
) -> Tensor:
    grid, (*batch, count, dim) = Grid(origin, scale, nodes, periodic, order), x.shape
    if (native := library("mesh", x.dtype, f"DIM={dim}", f"ORDER={order}")) is None:
        return define_gather(grid, x, values, along).contiguous()
    channels = values.shape[-dim - 1]
    values = _as(values, x.dtype, (*batch, channels, *nodes))
    for axis in range(-dim, 0):
        if periodic[axis]:
            values = torch.cat([values, values.narrow(axis, 0, order - 1)], axis)
    values, group = values.flatten(-dim), max(1, channels) if channels < 3 else 4
    if channels % group:
        values = torch.nn.functional.pad(values, (0, 0, 0, -channels % group))
    if group > 1:
        values = torch.stack(values.unflatten(-2, (-1, group)).unbind(-2), -1)
    field, sizes = x.new_empty(*batch, count, channels), (group, math.prod(batch), count, channels)
    native.call(
        "gather", *_strided(x), values.contiguous(), *sizes, *_described(grid, x, along), field
    )
    return field
