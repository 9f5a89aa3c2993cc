"""The derivatives of a tree's sums, which are sums of the same kind on the same layout.

With z = x − y, write S(φ, v, r) = Σ_j φ(|z|²) z^⊗r v_j. Its derivative by x is 2 S(φ′, v, r + 1),
plus S(φ, v, r − 1) for each factor z. Nothing is stored for a pair, so the memory is O(N).
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmv._methods.tree.layout import Layout
from torchmv._operators.tree_pairs import Table


@dataclass(frozen=True)
class Sums:
    """S with gradients.

    Attributes:
        layout: The pairs of blocks.
        pieces: A table, whose coefficients each call replaces.
        x: The targets (d, n). The layout has their values, and gradients flow to this tensor.
        y: The sources (d, m), likewise.
    """

    layout: Layout
    pieces: Table
    x: Tensor
    y: Tensor

    def __call__(
        self, tables: list[Tensor], values: Tensor, rank: int, known: Tensor | None = None
    ) -> Tensor:
        """S (channels, d^rank, n), for values (channels, m). `known` is S if it is at hand.

        `tables` holds the coefficients of φ, and perhaps of its first derivatives.
        """
        result: Tensor = _Sums.apply(self, rank, known, self.x, self.y, values, *tables)
        return result

    def table(self, coefficients: Tensor) -> Table:
        return Table(self.pieces.edges, coefficients, self.pieces.bits)

    def slopes(self, tables: list[Tensor], values: Tensor, rank: int) -> Tensor:
        """∂S/∂x, of shape (channels, d^rank, d, n)."""
        (d, n), channels = self.x.shape, len(values)
        total = 2 * self(tables[1:] or [self._derivative(tables[0])], values, rank + 1)
        total = total.view(channels, *[d] * (rank + 1), n)
        if rank:
            lower = self(tables, values, rank - 1).view(channels, *[d] * (rank - 1), 1, 1, n)
            delta = lower * torch.eye(d, dtype=total.dtype, device=total.device)[..., None]
            total = sum((delta.movedim(rank, factor) for factor in range(1, rank + 1)), total)
        return total.reshape(channels, d**rank, d, n)

    def pull(
        self,
        tables: list[Tensor],
        values: Tensor,
        rank: int,
        grad: Tensor,
        needed: tuple[bool, ...],
    ) -> list[Tensor | None]:
        """The gradients of Σ grad · S by x, y and the values, as far as they are `needed`."""
        found: list[Tensor | None] = [None] * 3
        if needed[0]:
            found[0] = (self.slopes(tables, values, rank) * grad[:, :, None]).sum((0, 1))
        if not any(needed[1:3]):
            return found
        # Seen from the sources, z changes its sign, and each component of `grad` is a channel.
        back = Sums(self.layout.transposed, self.pieces, self.y, self.x)
        channels = (-1) ** rank * grad.flatten(0, 1)

        def trace(sums: Tensor) -> Tensor:
            return sums.unflatten(0, grad.shape[:2]).diagonal(0, 1, 2).sum(-1)

        if needed[1]:
            found[1] = (trace(back.slopes(tables, channels, rank)) * values[:, None]).sum(0)
        if needed[2]:
            found[2] = trace(back(tables, channels, rank))
        return found

    def _derivative(self, coefficients: Tensor) -> Tensor:
        powers = torch.arange(len(coefficients), device=coefficients.device)[:, None]
        return (coefficients * powers / self.pieces.edges.diff()).roll(-1, 0)


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sums: Sums, rank: int, known: Tensor | None, *inputs: Tensor) -> Tensor:
        ctx.sums, ctx.rank = sums, rank
        ctx.save_for_backward(*inputs)
        if known is not None:
            return known.clone()
        return sums.layout.sums(sums.table(inputs[3]), inputs[2], rank)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, y, values, *tables), needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        sums = replace(ctx.sums, x=x, y=y)
        of_table = None
        if needed[3]:
            of_table = _Moments.apply(sums, ctx.rank, tables[0].detach(), x, y, values, grad)
        found = sums.pull(tables, values, ctx.rank, grad, needed)
        return None, None, None, *found, of_table, *[None] * (len(tables) - 1)


class _Moments(torch.autograd.Function):
    """The gradient of Σ weights · S by the coefficients of φ, in which S is linear."""

    @staticmethod
    def forward(ctx: Any, sums: Sums, rank: int, coefficients: Tensor, *inputs: Tensor) -> Tensor:
        ctx.sums, ctx.rank = sums, rank
        ctx.save_for_backward(*inputs)
        return sums.layout.moments(sums.table(coefficients), inputs[2], rank, inputs[3])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, y, values, weights), needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        sums = replace(ctx.sums, x=x, y=y)
        found = sums.pull([grad], values, ctx.rank, weights, needed)
        return None, None, None, *found, sums([grad], values, ctx.rank) if needed[3] else None
