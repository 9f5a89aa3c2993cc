"""Linear systems over all the particles, known only by their products with vectors."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv._device import peak
from torchmv._shard import Shard

Map = Callable[[Tensor], Tensor]
# The most directions that are kept. Each takes the memory of two states.
_RESTART = 30


def largest(x: Tensor, shard: Shard) -> Tensor:
    """The largest size of an entry in each system, (*batch, 1, 1); 1 if they are all 0."""
    size = shard.max(x.abs().amax((-2, -1), keepdim=True))
    return size + (size == 0)


def solve_linear(
    product: Map, b: Tensor, shard: Shard, tol: float, limit: int
) -> tuple[Tensor, float]:
    """The u with product(u) = b in each system of a batch, and the largest relative residual.

    The method is that of generalised conjugate residuals, which has the iterates of GMRES. It ends
    at the residual `tol`, or after `limit` products.
    """

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return shard.sum((u * v).sum((-2, -1), keepdim=True))

    scale = largest(b, shard)
    u, residual = torch.zeros_like(b), b / scale
    first = left = dot(residual, residual).clamp(min=1)
    # Directions p, whose products q are orthonormal.
    pairs: list[tuple[Tensor, Tensor]] = []
    for _ in range(limit):
        p = torch.where(left > tol**2 * first, residual / left.sqrt(), 0)
        q = product(p)
        for earlier_p, earlier_q in pairs:
            overlap = dot(q, earlier_q)
            p, q = p - overlap * earlier_p, q - overlap * earlier_q
        length = dot(q, q).sqrt()
        p, q = (torch.where(length > 0, v / length, 0) for v in (p, q))
        step = dot(residual, q)
        u, residual = u + step * p, residual - step * q
        left = dot(residual, residual)
        if not (error := peak((left / first).nan_to_num(0)) ** 0.5) > tol:
            break
        pairs = [*pairs, (p, q)] if len(pairs) < _RESTART else []
    return u * scale, error
