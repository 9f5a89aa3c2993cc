"""The tree's native operators against their definitions, and what the definitions must keep."""

import math

import pytest
import torch
from support import close_to, cloud

from torchmv._methods.profile import RadialKernel
from torchmv._methods.tree.layout import Layout
from torchmv._methods.tree.sampling import Accuracy
from torchmv._methods.tree.table import tabulate
from torchmv._operators import tree_boxes, tree_pairs, tree_transfers
from torchmv._operators.segments import expand
from torchmv._operators.tree_boxes import Reach

SYSTEMS, COUNT, ORDER = 2, 150, 2
KINDS = [(2, torch.float64), (3, torch.float32)]


def tree(dim, dtype, seed=0, split=tree_boxes.split):
    """Points over several scales, of which some coincide."""
    points = cloud(dim, SYSTEMS * COUNT, seed=seed) * (2 * cloud(SYSTEMS * COUNT, seed=9)).exp()
    points[:, :20] = points[:, 20:21]
    return split(points.to(dtype), SYSTEMS, 12)


def paired(targets, sources, pair_boxes=tree_boxes.pair_boxes, most=10**5):
    edges = torch.cat([torch.zeros(1), 2.0 ** torch.arange(-20, 20)]).to(sources.low.dtype)
    reach = Reach(edges, torch.stack([edges.sqrt(), 2 * edges.sqrt()]), math.inf)
    classes = (sources.counts < 30).long()
    return pair_boxes(targets, sources, SYSTEMS, reach, classes, ORDER ** len(sources.points), most)


@pytest.mark.parametrize(("dim", "dtype"), KINDS)
def test_both_ways_build_the_same_tree_and_pairs(dim, dtype):
    targets, sources = tree(dim, dtype, 1), tree(dim, dtype)
    for found, expected in zip(sources, tree(dim, dtype, 0, tree_boxes.define_split), strict=True):
        assert torch.equal(found, expected)
    lists = []
    for pair_boxes in (tree_boxes.pair_boxes, tree_boxes.define_pair_boxes):
        pairs = paired(targets, sources, pair_boxes)
        assert (pairs.targets.diff() >= 0).all()
        lists.append(sorted(zip(pairs.targets.tolist(), pairs.sources.tolist(), strict=True)))
        assert paired(targets, sources, pair_boxes, most=len(pairs.near) - 1) is None
    assert lists[0] == lists[1]


@pytest.mark.parametrize("seed", range(3))
def test_pairs_of_boxes_hold_each_pair_of_a_system_once_within_their_bounds(seed):
    targets, sources = tree(2, torch.float64, seed), tree(2, torch.float64)
    pairs = paired(targets, sources)
    t, s = pairs.targets // 2, pairs.sources // 2
    pair, place = expand(targets.counts[t] * sources.counts[s])
    i = targets.starts[t[pair]] + place // sources.counts[s[pair]]
    j = sources.starts[s[pair]] + place % sources.counts[s[pair]]
    assert len(pair) == len((i * SYSTEMS * COUNT + j).unique()) == SYSTEMS * COUNT**2
    assert torch.equal(targets.order[i] // COUNT, sources.order[j] // COUNT)
    squares = (targets.points[:, i] - sources.points[:, j]).square().sum(0)
    assert ((pairs.near[pair] <= squares) & (squares <= pairs.far[pair])).all()


@pytest.mark.parametrize(
    ("dim", "dtype", "rank", "bits"),
    [(2, torch.float64, 0, 0), (2, torch.float64, 2, 0), (3, torch.float32, 1, 1)],
)
def test_sums_over_pairs_match_their_definitions(dim, dtype, rank, bits):
    boxes = tree(dim, dtype)
    layout = Layout.of(boxes, boxes, paired(boxes, boxes), ORDER)
    blocks, pairs, span = layout.sources.blocks, layout.pairs, layout.span(rank)
    assert span[0] == pytest.approx(float(tree_pairs.define_closest(blocks, blocks, *pairs[:2])))
    kernel = RadialKernel(lambda r: (1 + (r < 0.7)) / (1 + r * r))
    table = tabulate(kernel, *span, Accuracy(1e-4, 1e-9), bits, boxes.points)
    values = cloud(1, blocks.offsets.shape[1], dtype=dtype)
    arguments = blocks, blocks, pairs, table, values, rank
    sums = tree_pairs.pair_sums(*arguments)
    close_to(sums, tree_pairs.define_pair_sums(*arguments), 32)
    weights = cloud(*sums.shape, seed=1, dtype=dtype)
    moments = tree_pairs.pair_moments(*arguments, weights)
    close_to(moments, tree_pairs.define_pair_moments(*arguments, weights), 128)


def sums_by_both(profile, dim, dtype, rank):
    """The table of a profile, and its sums by the twin, by the definition and by the pieces."""
    boxes = tree(dim, dtype)
    layout = Layout.of(boxes, boxes, paired(boxes, boxes), ORDER)
    blocks, kernel = layout.sources.blocks, RadialKernel(profile, vector=bool(rank))
    table = tabulate(kernel, *layout.span(rank), Accuracy(1e-5, 1e-30), 0, boxes.points)
    values = cloud(1, blocks.offsets.shape[1], dtype=dtype)
    ways = [(tree_pairs.pair_sums, table), (tree_pairs.define_pair_sums, table)]
    ways.append((tree_pairs.pair_sums, table._replace(power=None)))
    return table, [sums(blocks, blocks, layout.pairs, t, values, rank) for sums, t in ways]


@pytest.mark.parametrize("softening", [0, 0.03])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("dim", "dtype", "rank"), [(2, torch.float64, 0), (3, torch.float32, 1)])
def test_an_inverse_power_is_summed_by_its_formula(dim, dtype, rank, degree, softening):
    table, (native, defined, by_pieces) = sums_by_both(
        lambda r: -2.5 * (r * r + softening) ** (-degree / 2), dim, dtype, rank
    )
    assert table.power == pytest.approx((degree, -2.5, softening), rel=1e-5, abs=1e-9)
    close_to(native, defined, 32)
    assert (native - by_pieces).norm() < 1e-4 * native.norm()


@pytest.mark.parametrize(
    "profile",
    [
        lambda r: r**-3.0001,
        lambda r: r.clamp(min=0.1) ** -3,
        lambda r: (r < 2) / r**3,
        lambda r: (1 + 1e-4 * ((r - 1).abs() < 0.1)) / r**3,
        lambda r: (r - 1).sign() / r**3,
        lambda r: torch.exp(-1e-5 * r) / r,
        torch.ones_like,
        torch.zeros_like,
    ],
)
def test_what_only_resembles_an_inverse_power_keeps_its_table(profile):
    table, (native, defined, _) = sums_by_both(profile, 3, torch.float32, 1)
    assert table.power is None
    close_to(native, defined, 32)


def test_a_formula_that_would_overflow_is_not_used():
    kernel, like = RadialKernel(lambda r: 1e-20 / r / r / r), torch.zeros(3, 1)
    for least, is_used in [(1e-20, True), (1e-32, False)]:
        table = tabulate(kernel, least, 1.0, Accuracy(1e-4, 1e-30), 0, like)
        assert (table.power is not None) == is_used


@pytest.mark.parametrize(("dim", "dtype"), KINDS)
def test_transfers_match_their_definitions_and_keep_polynomials(dim, dtype):
    b = tree(dim, dtype)
    grids = tree_transfers.Grids(b.points, b.low, b.high - b.low, b.starts, b.counts, 3)
    values = cloud(2, SYSTEMS * COUNT, dtype=dtype)
    moved = tree_transfers.anterpolate(grids, values)
    close_to(moved, tree_transfers.define_anterpolate(grids, values), 64)
    expected = tree_transfers.define_interpolate(grids, moved)
    close_to(tree_transfers.interpolate(grids, moved), expected, 64)
    nodes = b.low[0, 0] + grids.size[0, 0] * tree_transfers.unit_grid(3, b.points)[0]
    moments = moved[:, 0] @ nodes**2, values[:, :COUNT] @ b.points[0, :COUNT] ** 2
    torch.testing.assert_close(*moments, rtol=1e-3, atol=0)
