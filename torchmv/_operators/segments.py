"""Index arithmetic for runs of unequal length, such as the particles of a tree's boxes."""

import torch
from torch import Tensor


def expand(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For runs of these lengths laid end to end, each entry's run and its place in that run."""
    run = torch.repeat_interleave(counts)
    starts = counts.cumsum(0) - counts
    return run, torch.arange(len(run), device=counts.device) - starts.index_select(0, run)


def tiles(starts: Tensor, counts: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cut runs into tiles of at most `width`: each tile's run, its start and its length."""
    run, place = expand((counts + (width - 1)) // width)
    return run, starts[run] + place * width, (counts[run] - place * width).clamp(max=width)


def members(starts: Tensor, counts: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The indices (tiles, width) in each tile, padded with its last, and which are no padding."""
    place = torch.arange(width, device=starts.device)
    return starts[:, None] + place.minimum(counts[:, None] - 1), place < counts[:, None]


def add_at(total: Tensor, index: Tensor, terms: Tensor) -> Tensor:
    """Add terms[i] to total[index[i]] in place, in an order that is the same in every run."""
    if total.is_cpu:
        return total.index_add_(0, index, terms)
    return total.index_put_((index,), terms, accumulate=True)
