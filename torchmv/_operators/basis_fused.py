"""The passes of `basis.py`, arranged so that `torch.compile` makes one kernel of each.

The eager definitions multiply matrices of all functions at a tile of particles. A compiler would
store those, since it fuses only arrays of one shape. So here the functions of all axes but the
first are counted by one index, the lane, and every array has an entry for each lane and particle.
A lane runs the recurrences in registers. That repeats arithmetic, but reads only the particles.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmv._device import after, constant
from torchmv._operators.families import Family

# The longest recurrence, and the most channels of a series, that a graph unrolls. The time to
# compile grows faster than either.
UNROLLED, CHANNELS = 48, 8
# Particles in one partial sum: for one lane, and at most. Inductor would cut up a longer sum
# itself, and then store its terms.
_BLOCK, _LONGEST = 1024, 8192


def fused_sums(
    family: Family, size: int, x: Tensor, frame: Tensor, values: Tensor | None
) -> Tensor:
    """Σ_j φ_k(u_j) v_j, as (*batch, size**d, V)."""
    *batch, count, dim = x.shape
    lanes = size ** (dim - 1)
    block = min(count, _BLOCK * lanes, _LONGEST)

    def in_blocks(array: Tensor) -> Tensor:
        """(*batch, n, k), filled up with zeros, as (*batch, blocks, 1, k, block)."""
        return pad(array, (0, 0, 0, -count % block)).unflatten(-2, (-1, 1, block)).mT

    v = in_blocks(torch.ones_like(x[..., :1]) if values is None else values)
    shape = (*batch, -(-count // block), lanes, v.shape[-2], block)
    first, *rest = (in_blocks(u[..., None]).expand(shape) for u in _coordinates(x, frame))
    v = v * _of_lanes(family, size, rest, torch.arange(lanes, device=x.device)[:, None, None])
    partial = torch.stack([(term * v).sum(-1) for term in family.terms(first, size)])
    total = partial.sum(-3).movedim(0, -3).flatten(-3, -2)
    return total * _scales(family, size, x)


def fused_series(family: Family, size: int, x: Tensor, frame: Tensor, c: Tensor) -> Tensor:
    """Σ_k c_k φ_k(u_i), as (*batch, n, C)."""
    lanes, frame = size ** (x.shape[-1] - 1), after(frame, c)
    first, *rest = (u[..., None].expand(*u.shape, lanes) for u in _coordinates(x, frame))
    factor = _of_lanes(family, size, rest, torch.arange(lanes, device=x.device))
    terms, channels = list(family.terms(first, size)), []
    for channel in (c * _scales(family, size, x)).unbind(-1):
        rows = channel.unflatten(-1, (size, 1, lanes)).unbind(-3)
        total = terms[0] * rows[0]
        for term, row in zip(terms[1:], rows[1:], strict=True):
            total = total + term * row
        channels.append((total * factor).sum(-1))
    return torch.stack(channels, -1)


def _coordinates(x: Tensor, frame: Tensor) -> tuple[Tensor, ...]:
    return ((x - frame[..., :1, :]) / frame[..., 1:, :]).unbind(-1)


def _of_lanes(family: Family, size: int, axes: list[Tensor], lane: Tensor) -> Tensor | float:
    """The product of each lane's own term on each of these axes. The last counts fastest."""
    product: Tensor | float = 1.0
    for u in reversed(axes):
        degree, lane = lane % size, lane // size
        chosen = torch.zeros_like(u)
        for k, term in enumerate(family.terms(u, size)):
            chosen = torch.where(degree == k, term, chosen)
        product = product * chosen
    return product


def _scales(family: Family, size: int, x: Tensor) -> Tensor:
    """What the recurrences leave out of each function, as (size**d, 1)."""
    line = scales = constant(family.scales(size), x)
    for _ in range(x.shape[-1] - 1):
        scales = (scales[:, None] * line).flatten()
    return scales[:, None]
