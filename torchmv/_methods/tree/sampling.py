"""What the table and the reach share: samples of a profile on intervals, and their accuracy.

The profile is evaluated on the cloud's device and in its dtype. The few samples then go to the
host, where all decisions are made in float64.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._internals import untransformed
from torchmv._methods.profile import RadialKernel

# torch shares longer arrays among its threads, and may round the ends of the shares differently.
_SERIAL = 1 << 14


class Accuracy(NamedTuple):
    """The errors that an approximation of the kernel may have."""

    # On one pair, relative to |k| or to `floor` if that is larger.
    relative: float
    # A lower estimate of the median of E|k(x, Y)| over the points.
    floor: float


def sample(kernel: RadialKernel, r: Tensor, like: Tensor) -> Tensor:
    """f(r) in float64 on the host."""
    parts = r.to(like.dtype).to(like.device).flatten().split(_SERIAL)
    return torch.cat([kernel.of_distances(part) for part in parts]).cpu().double().view(r.shape)


@functools.cache
def chebyshev(count: int) -> tuple[Tensor, Tensor]:
    """Points of [0, 1] with both ends, and the map from values there to Chebyshev coefficients."""
    with torch.inference_mode(False), untransformed():
        k = torch.arange(count, dtype=torch.float64, device="cpu")
        angles = math.pi * (1 - k / (count - 1))
        return (1 + angles.cos()) / 2, torch.linalg.inv(torch.cos(k[:, None] * angles))


def harmonic_size(sizes: Tensor, floor: float) -> Tensor:
    """What to divide an error by, for the RMS of its ratio to max(|k|, floor) on the last axis."""
    sizes = sizes.clamp(min=floor)
    least = sizes.amin(-1, keepdim=True)
    return least[..., 0] / (least / sizes).square().mean(-1).sqrt()


def halves(low: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """All the intervals' lower halves, and then their upper halves."""
    return torch.cat([low, low + width / 2]), width.repeat(2) / 2
