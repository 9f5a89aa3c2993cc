"""How the particles of one system are dealt out among processes."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Shard:
    """Rank r holds `counts[r]` particles, after those of the ranks before it.

    With a group, every method is collective. Without one, each returns its argument.
    """

    counts: tuple[int, ...]
    rank: int = 0
    group: "dist.ProcessGroup | None" = None

    @staticmethod
    def of(x: Tensor, group: object) -> "Shard":
        """The shard of a rank that holds x (*batch, N, d)."""
        if group is None:
            return Shard((x.shape[-2],))
        if not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                f"group must be a process group, such as torch.distributed.group.WORLD; "
                f"got {group!r}."
            )
        if group.size() == 1:
            return Shard((x.shape[-2],))
        mine = [x.shape[-2], x.shape[:-2].numel(), x.shape[-1], x.element_size()]
        ones = Shard((1,) * group.size(), group.rank(), group)
        rows = ones.join(torch.tensor([mine], device=x.device), 0).tolist()
        counts = tuple(row[0] for row in rows)
        if 0 in counts or any(row[1:] != rows[0][1:] for row in rows):
            raise ValueError(
                "Each rank needs at least one particle, and the same batch, dimension and dtype. "
                f"By rank, (particles, systems, dimension, bytes a number) is {rows}."
            )
        return Shard(counts, group.rank(), group)

    @property
    def total(self) -> int:
        return sum(self.counts)

    @property
    def offset(self) -> int:
        return sum(self.counts[: self.rank])

    def evenly(self, count: int) -> "Shard":
        """The same ranks, holding `count` particles each."""
        return Shard((count,) * len(self.counts), self.rank, self.group)

    def sum(self, x: Tensor) -> Tensor:
        """The sum over ranks. Gradients are those of the sum of the ranks' losses."""
        return x if self.group is None else _Sum.apply(x, self.group)

    def max(self, x: Tensor) -> Tensor:
        """The maximum over ranks, without gradients."""
        return x if self.group is None else _reduce(x.detach(), dist.ReduceOp.MAX, self.group)

    def join(self, x: Tensor, axis: int) -> Tensor:
        """The rows that all ranks hold along `axis`, in rank order."""
        if self.group is None:
            return x
        after = self.total - self.offset - self.counts[self.rank]
        padded = torch.nn.functional.pad(x.movedim(axis, -1), (self.offset, after))
        return self.sum(padded).movedim(-1, axis)


def _reduce(x: Tensor, op: "dist.ReduceOp.RedOpType", group: "dist.ProcessGroup") -> Tensor:
    x = x.clone(memory_format=torch.contiguous_format)
    dist.all_reduce(x, op, group)
    return x


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, group: "dist.ProcessGroup") -> Tensor:
        ctx.group = group
        return _reduce(x, dist.ReduceOp.SUM, group)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Sum.apply(grad, ctx.group), None
