"""Sums of a tabulated profile over a list of pairs of blocks of points.

A block is the particles of a leaf or the grid of a box, so one operator serves a tree's near pairs
and its transfers from grid to grid. The kernel is φ(|z|²) times `rank` factors of z = x − y. None
of these functions is differentiable: their derivatives are sums of the same kind, which
`_methods/tree/sums.py` puts together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._device import tile
from torchmv._operators.build import Library, library
from torchmv._operators.dispatch import eligible
from torchmv._operators.segments import add_at, members, tiles
from torchmv._operators.tree_boxes import Pairs

# The definition cuts each pair of blocks into tiles of this many points a side.
_WIDTH = 32
# The twin of `pair_moments` adds up this many partial sums, on any number of threads.
_PARTS = 64


class Blocks(NamedTuple):
    """Disjoint runs of points. A point is its block's anchor plus its own offset.

    Particles have the anchor 0. In a difference, the anchors are added to the sources if the target
    has an anchor, and else to the targets. So no grid is rounded to the size of its coordinates.
    """

    offsets: Tensor  # (d, points)
    anchors: Tensor  # (blocks, d)
    starts: Tensor  # (blocks,)
    counts: Tensor  # (blocks,)


class Power(NamedTuple):
    """φ(s) = factor / (s + softening)^(degree / 2), for a degree of 1, 2 or 3."""

    degree: int
    factor: float
    softening: float

    def at(self, squares: Tensor) -> Tensor:
        soft = squares + self.softening
        divisor = soft.sqrt() * soft ** (self.degree // 2) if self.degree % 2 else soft
        return self.factor / divisor


class Table(NamedTuple):
    """φ(s) as one polynomial for each piece, in t = (s − centre) / width.

    Piece 0 starts at 0 and serves coincident points. The others are the 2^bits equal parts of the
    octaves between powers of 2, or come from those by bisection.
    """

    edges: Tensor  # (pieces + 1,)
    coefficients: Tensor  # (terms, pieces), from the constant term up
    bits: int
    # A formula that `pair_sums` takes in place of all pieces but the first, since it is faster.
    power: Power | None = None


def pair_sums(
    targets: Blocks, sources: Blocks, pairs: Pairs, table: Table, values: Tensor, rank: int
) -> Tensor:
    """Σ_j φ(|z|²) z^⊗rank values[c, j] at each target, of shape (channels, d^rank, targets)."""
    (d, n), channels = targets.offsets.shape, len(values)
    native = _twin(values, d, rank, min(channels, 3))
    if native is None:
        return define_pair_sums(targets, sources, pairs, table, values, rank)
    sums = values.new_zeros(channels, d**rank, n)
    arguments = _arguments(targets, sources, pairs, table, values)
    native.call("pair_sums", *arguments, *(table.power or (0, 0.0, 0.0)), sums)
    return sums


def pair_moments(
    targets: Blocks,
    sources: Blocks,
    pairs: Pairs,
    table: Table,
    values: Tensor,
    rank: int,
    weights: Tensor,
) -> Tensor:
    """The derivative of Σ weights · pair_sums by the table's coefficients."""
    native = _twin(values, len(targets.offsets), rank, 1)
    if native is None:
        return define_pair_moments(targets, sources, pairs, table, values, rank, weights)
    parts = values.new_zeros(_PARTS, *table.coefficients.T.shape, dtype=torch.float64)
    arguments = _arguments(targets, sources, pairs, table, values)
    native.call("pair_moments", *arguments, weights.contiguous(), _PARTS, parts)
    return parts.cumsum(0)[-1].T.to(values.dtype)


def closest(targets: Blocks, sources: Blocks, rows: Tensor, columns: Tensor, rank: int) -> Tensor:
    """The least positive |z|² between the blocks rows[p] and columns[p], or infinity.

    `rows` is sorted. `rank` only picks the library that the sums will need as well.
    """
    native = _twin(targets.offsets, len(targets.offsets), rank, 1)
    if native is None:
        return define_closest(targets, sources, rows, columns)
    least = targets.offsets.new_empty(len(targets.starts))
    listed = _row_starts(targets, rows), columns.contiguous()
    native.call("closest", *_unpacked(targets), *_unpacked(sources), *listed, least)
    return least.min()


def define_pair_sums(
    targets: Blocks, sources: Blocks, pairs: Pairs, table: Table, values: Tensor, rank: int
) -> Tensor:
    (d, n), channels = targets.offsets.shape, len(values)
    sums = values.new_zeros(n, channels, d**rank)
    for batch in _tiles(targets, sources, pairs.targets, pairs.sources):
        kernel = _with_factors(_profile(table, batch.squares), batch.z, rank)
        # Not a matrix product, which TF32 would round.
        terms = [(kernel * (v[batch.j] * batch.real_j)[:, None]).sum(-1) for v in values]
        terms_by_target = (torch.stack(terms) * batch.real_i).flatten(2).permute(2, 0, 1)
        add_at(sums, batch.i.flatten(), terms_by_target)
    return sums.permute(1, 2, 0).contiguous()


def define_pair_moments(
    targets: Blocks,
    sources: Blocks,
    pairs: Pairs,
    table: Table,
    values: Tensor,
    rank: int,
    weights: Tensor,
) -> Tensor:
    moments = torch.zeros_like(table.coefficients)
    count = moments.shape[1]
    for batch in _tiles(targets, sources, pairs.targets, pairs.sources):
        piece, t = _locate(table, batch.squares)
        factors = _with_factors((batch.real_i[..., None] & batch.real_j[:, None]), batch.z, rank)
        term = torch.zeros_like(t)
        for g, v in zip(weights, values, strict=True):
            term += (factors * g[:, batch.i, None]).sum(0) * v[batch.j][:, None]
        # Each tile has its own bins, so that no sum in float32 grows long.
        bins = piece + count * torch.arange(len(piece), device=t.device)[:, None, None]
        for moment in moments:
            binned = add_at(t.new_zeros(len(piece) * count), bins.flatten(), term.flatten())
            moment += binned.view(-1, count).sum(0)
            term *= t
    return moments


def define_closest(targets: Blocks, sources: Blocks, rows: Tensor, columns: Tensor) -> Tensor:
    least = targets.offsets.new_full((), torch.inf)
    for batch in _tiles(targets, sources, rows, columns):
        least = least.minimum(batch.squares.where(batch.squares > 0, torch.inf).min())
    return least


class _Tiles(NamedTuple):
    """A batch of tiles: their targets i and sources j, which of them are no padding, and x − y."""

    i: Tensor  # (tiles, width)
    real_i: Tensor
    j: Tensor
    real_j: Tensor
    z: Tensor  # (d, tiles, width, width)
    squares: Tensor  # (tiles, width, width)


def _tiles(targets: Blocks, sources: Blocks, rows: Tensor, columns: Tensor) -> Iterator[_Tiles]:
    pair, first_i, count_i = tiles(targets.starts[rows], targets.counts[rows], _WIDTH)
    strip, first_j, count_j = tiles(
        sources.starts[columns[pair]], sources.counts[columns[pair]], _WIDTH
    )
    shifts = (targets.anchors[rows] - sources.anchors[columns]).T
    anchored = (targets.anchors[rows] != 0).any(1)
    target_shifts, source_shifts = shifts * ~anchored, shifts * anchored
    size = max(1, tile(shifts) // (4 * _WIDTH**2))
    for start in range(0, len(strip), size):
        some = slice(start, start + size)
        i, real_i = members(first_i[strip[some]], count_i[strip[some]], _WIDTH)
        j, real_j = members(first_j[some], count_j[some], _WIDTH)
        x = targets.offsets[:, i] + target_shifts[:, pair[strip[some]], None]
        y = sources.offsets[:, j] - source_shifts[:, pair[strip[some]], None]
        z = x[..., None] - y[:, :, None]
        yield _Tiles(i, real_i, j, real_j, z, z.square().sum(0))


def _profile(table: Table, squares: Tensor) -> Tensor:
    """φ at these squared distances."""
    if table.power is not None:
        return table.power.at(squares).where(squares >= table.edges[1], table.coefficients[0, 0])
    piece, t = _locate(table, squares)
    profile = table.coefficients[-1].take(piece)
    for row in table.coefficients[:-1].flip(0):
        profile = torch.addcmul(row.take(piece), profile, t)
    return profile


def _locate(table: Table, squares: Tensor) -> tuple[Tensor, Tensor]:
    """The piece of each squared distance, and its t there."""
    piece = torch.bucketize(squares, table.edges[1:-1], right=True)
    return piece, (squares - table.edges.take(piece)) / table.edges.diff().take(piece) - 0.5


def _with_factors(profile: Tensor, z: Tensor, rank: int) -> Tensor:
    """profile · z^⊗rank, with the d^rank components in front."""
    kernel = profile[None]
    for _ in range(rank):
        kernel = (kernel[:, None] * z).flatten(0, 1)
    return kernel


def _twin(like: Tensor, d: int, rank: int, channels: int) -> Library | None:
    """Rank 2 is that of a force's first derivatives. Higher ones are left to the definition."""
    if rank > 2 or not eligible(like):
        return None
    return library("tree_pairs", like.dtype, f"DIM={d}", f"RANK={rank}", f"CHANNELS={channels}")


def _unpacked(blocks: Blocks) -> tuple[Tensor | int, ...]:
    return *(part.contiguous() for part in blocks), blocks.offsets.shape[1], len(blocks.starts)


def _row_starts(targets: Blocks, rows: Tensor) -> Tensor:
    return torch.searchsorted(rows, torch.arange(len(targets.starts) + 1, device=rows.device))


def _arguments(
    targets: Blocks, sources: Blocks, pairs: Pairs, table: Table, values: Tensor
) -> tuple[Tensor | int, ...]:
    terms, pieces = table.coefficients.shape
    return (
        *_unpacked(targets),
        *_unpacked(sources),
        _row_starts(targets, pairs.targets),
        *(part.contiguous() for part in pairs[1:]),
        *(table.edges.contiguous(), pieces, table.coefficients.contiguous(), terms, table.bits),
        *(values.contiguous(), len(values)),
    )
