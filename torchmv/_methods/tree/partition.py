"""The pairs of blocks and the table that meet a plan's tolerance on given clouds."""

import math
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from torchmv._methods.profile import RadialKernel
from torchmv._methods.tree.clouds import Clouds
from torchmv._methods.tree.layout import Layout
from torchmv._methods.tree.reach import reach_of
from torchmv._methods.tree.sampling import Accuracy
from torchmv._methods.tree.table import tabulate
from torchmv._operators.tree_boxes import Reach, pair_boxes
from torchmv._operators.tree_pairs import Table

# Errors in units of the plan's tolerance: of the table; of the pairs beyond the cutoff; of a grid,
# beside the kernel; and of a grid, beside the typical field. Those of grids are estimated at the
# nearest point of a box, and have either sign, so the field's error is several times smaller.
_TABLE, _NEGLIGIBLE, _RELATIVE, _ABSOLUTE = 0.4, 0.05, 3.0, 2.0
# The most pairs of blocks for each point, which keeps the memory O(N).
_PAIRS_A_POINT = 4


class TreePlan(TypedDict):
    # The nodes on each axis of a grid, or 0 to sum all pairs.
    order: int
    # The most points in a leaf.
    leaf: int
    tol: float


class Partition(NamedTuple):
    layout: Layout
    table: Table


def partition_of(
    kernel: RadialKernel, clouds: Clouds, plan: TreePlan, floor: float, trainable: bool = False
) -> Partition | None:
    """The partition, or None if leaves of this size would give too many pairs of blocks.

    Args:
        kernel: The kernel of distance.
        clouds: The targets and the sources.
        plan: The plan.
        floor: An error is small if it is so beside this size of the field, or beside the kernel.
        trainable: Whether it must also serve the profile's derivatives by its parameters.
    """
    order, tol, like = plan["order"], plan["tol"], clouds.sources.points
    d, points = len(like), like.shape[1] + clouds.targets.points.shape[1]
    if order:
        count = max(1, (like.shape[1] // clouds.systems // order**d).bit_length())
        # A box with a small share of the mass may have a large error in the kernel. Heavy boxes are
        # few, so it costs little to hold them to less.
        absolute = [_ABSOLUTE * tol * floor * 2 ** min(k, 1.5 * k - 3) for k in range(count)]
        reach = reach_of(
            kernel,
            order,
            clouds.span(min(order**d, plan["leaf"])),
            Accuracy(_RELATIVE * tol, floor / 12),
            torch.tensor(absolute, dtype=torch.float64, device="cpu"),
            _NEGLIGIBLE * tol * floor,
            like,
        )
        classes = clouds.classes(count)
        if trainable:
            # A profile may vanish where its derivative does not, like a network that starts at 0.
            usual = 8 * tol ** (1 / order) * reach.edges.sqrt()
            reach = Reach(reach.edges, reach.sides.minimum(usual), math.inf)
    else:
        reach = Reach(like.new_zeros(1), like.new_full((1, 1), -1), math.inf)
        classes = torch.zeros_like(clouds.sources.counts)
    most = _PAIRS_A_POINT * points + 2**16
    trees = clouds.targets, clouds.sources
    if (pairs := pair_boxes(*trees, clouds.systems, reach, classes, order**d, most)) is None:
        return None
    layout = Layout.of(*trees, pairs, max(order, 1))
    bits = _bits(like) if order and not trainable else 0
    span = layout.span(int(kernel.vector))
    table = tabulate(kernel, *span, Accuracy(_TABLE * tol, floor), bits, like)
    if table.power is not None and table.power.degree % 2 and _has_avx512(like):
        table = table._replace(power=None)  # There a square root is slow, and a shuffle is not.
    return Partition(layout, table)


def _bits(points: Tensor) -> int:
    """How often to halve the table's octaves.

    Short pieces need fewer terms. But native code holds only two vectors of pieces at a time, and
    the fewer the dimensions, the more octaves a pair of boxes spans. Without AVX-512, a shuffle of
    two vectors costs more than the terms that it saves.
    """
    return max(0, len(points) - 1 - (points.element_size() == 8)) if _has_avx512(points) else 0


def _has_avx512(points: Tensor) -> bool:
    return points.is_cpu and torch.backends.cpu.get_cpu_capability() == "AVX512"
