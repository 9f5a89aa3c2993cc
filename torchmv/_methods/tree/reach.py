"""How large a box may be at each distance, found by interpolating the profile along lines.

This takes the place of a fixed opening angle. A softened kernel allows grids on boxes that touch,
a narrow one has a cutoff, and a jump or a wave allows only small boxes at its own distance.
"""

import math

import torch
from torch import Tensor

from torchmv._methods.profile import RadialKernel
from torchmv._methods.tree.sampling import Accuracy, chebyshev, halves, harmonic_size, sample
from torchmv._operators.tree_boxes import Reach

_BINS_AN_OCTAVE = 4
_MOST_BINS = 1024
# Sides are tried from a bin's width on, each twice the last.
_SIDES = 6
# How many times an error counts that is met one box further from the source.
_FURTHER = 8


def reach_of(
    kernel: RadialKernel,
    order: int,
    span: tuple[float, float],
    accuracy: Accuracy,
    absolute: Tensor,
    negligible: float,
    like: Tensor,
) -> Reach:
    """The reach of grids with `order` nodes an axis.

    Args:
        kernel: The kernel of distance.
        order: The nodes on an axis.
        span: The side of the smallest box that has a grid, and the largest distance.
        accuracy: An error that is good enough for every box.
        absolute: For each class of source boxes, an error of the kernel that is good enough too.
        negligible: Pairs may be left out beyond the last distance at which |k| exceeds this.
        like: Gives the cloud's dtype and device.
    """
    count = max(1, math.ceil(_BINS_AN_OCTAVE * (math.log2(span[1]) - math.log2(span[0]))))
    steps = torch.arange(-1, count + 1, dtype=torch.float64, device="cpu")
    edges = torch.exp2(steps / _BINS_AN_OCTAVE + math.log2(span[0]))
    edges[0] = 0
    low, width = edges[:-1], edges.diff()
    kept: list[tuple[Tensor, ...]] = []
    while True:
        sides = width[:, None] * 2 ** steps.new_tensor(range(_SIDES))
        error, sizes = _errors(kernel, order, low, sides, like)
        # A box may have all its mass at the near end, where a growing kernel is smallest.
        nearest = sizes[..., 0].clamp(min=accuracy.floor)
        allowed = accuracy.relative * harmonic_size(sizes, accuracy.floor).minimum(nearest)
        allowed = allowed.maximum(4 * _FURTHER * torch.finfo(like.dtype).eps * sizes.amax(-1))
        excess = (error / allowed.maximum(absolute[:, None, None])).nan_to_num(torch.inf, torch.inf)
        largest = sizes[:, 0].amax(-1)
        # A bin that fails on its own width may hold a jump, which halving confines.
        failed = (excess[0, :, 0] > 1) & (width > span[0]) & (low > 0) & largest.isfinite()
        parts = low, sides, excess.transpose(0, 1), largest
        count += (more := int(failed.sum()))
        if not more or count > _MOST_BINS + len(edges):
            kept.append(parts)
            break
        kept.append(tuple(part[~failed] for part in parts))
        low, width = halves(low[failed], width[failed])
    low, sides, excess, largest = map(torch.cat, zip(*kept, strict=True))
    low, by_distance = low.sort()
    longest = _longest(sides[by_distance], excess[by_distance].transpose(0, 1), order)
    matters = (~(largest[by_distance] <= negligible)).nonzero()
    beyond = int(matters[-1]) + 1 if len(matters) else 1
    cutoff = float(low[beyond]) ** 2 if beyond < len(low) else math.inf
    squares, longest = (part.to(like.dtype).to(like.device) for part in (low**2, longest))
    return Reach(squares, longest, cutoff)


def _errors(
    kernel: RadialKernel, order: int, r: Tensor, sides: Tensor, like: Tensor
) -> tuple[Tensor, Tensor]:
    """The RMS error (bins, sides) of interpolation at distance r, and |k| (bins, sides, samples).

    One line leads away from a source, and another passes it at right angles. An error that is as
    large a box further on adds up over many boxes, so that one counts several times.
    """
    points, transform = chebyshev(2 * order + 1)
    r = r[:, None, None]
    along, across = r + sides[..., None] * points, sides[..., None] * (points - points[order])
    # The line a box further on is oblique, because |z| and z / |z| are polynomials along a ray.
    aside = across / math.sqrt(2)
    ahead = r + 1.5 * sides[..., None] + aside
    distances = torch.stack([along, torch.hypot(ahead, aside), torch.hypot(r, across)])
    near, further, beside = sample(kernel, distances, like)
    further = _FURTHER * further
    lines = [near, beside, further]
    if kernel.vector:
        lines = [near * along, beside * r, beside * across, further * ahead, further * aside]
    tails = torch.stack(lines) @ transform[:, order:]
    unit = tails.abs().amax((0, -1), keepdim=True).clamp(min=1e-300)
    squares = (tails / unit).square().sum(-1) / 2
    close, far = (part.sum(0) for part in squares.tensor_split([3 if kernel.vector else 2]))
    # The slower the error falls with distance, the more boxes share it.
    sharing = (far / close).nan_to_num(0).clamp(max=4)
    return unit[0, ..., 0] * (close + (1 + sharing) * far).sqrt(), lines[0].abs()


def _longest(sides: Tensor, excess: Tensor, order: int) -> Tensor:
    """The longest side (classes, bins) up to which all errors are within bounds."""
    excess = excess.cummax(-1).values
    # The error grows as side^order, which fills the gap up to the next side that was tried.
    stretch = (-excess.log() / order).exp().clamp(max=2)
    longest = (sides * stretch * (excess <= 1)).amax(-1)
    # Where all sides pass from distance 0 on, the kernel is smooth, and the longest serves for all.
    smooth = (excess[..., -1] <= 1).cummin(-1).values
    return longest.where(~smooth, (longest * smooth).amax(-1, keepdim=True))
