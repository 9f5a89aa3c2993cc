"""The particles of all ranks, brought to one host."""

import torch
import torch.distributed as dist
from torch import Tensor

from torchmv._law import Law, shard_of
from torchmv._monitoring.ranks import on_rank_zero

# Numbers in one message, which is all the room that gathering takes on a device.
_MESSAGE = 1 << 22


def gather(law: Law) -> Tensor | None:
    """All particles, (*batch, N_total, d), on rank 0's CPU; None on other ranks. Collective."""
    x, shard = law.particles.detach(), shard_of(law)
    if shard.group is None:
        return x.cpu()

    *batch, _, dim = x.shape
    whole = torch.empty(0, dtype=x.dtype, device="cpu")
    on_rank_zero(law, "hold the whole cloud", lambda: whole.resize_(*batch, shard.total, dim))

    # Gloo sends from the host only, and NCCL from the device only.
    wire = torch.device("cpu") if "gloo" in dist.get_backend(shard.group) else x.device
    rows = max(1, _MESSAGE // (x.shape[:-2].numel() * dim))
    if shard.rank > 0:
        for piece in x.split(rows, dim=-2):
            dist.send(piece.to(wire).contiguous(), group=shard.group, group_dst=0)
        return None

    places = whole.split(list(shard.counts), dim=-2)
    places[0].copy_(x)
    for rank, place in enumerate(places[1:], start=1):
        for piece in place.split(rows, dim=-2):
            message = torch.empty(piece.shape, dtype=x.dtype, device=wire)
            dist.recv(message, group=shard.group, group_src=rank)
            piece.copy_(message)
    return whole
