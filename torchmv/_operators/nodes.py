"""Chebyshev's nodes on [−1, 1] and their Lagrange polynomials, in float64 on the CPU."""

import torch
from torch import Tensor

from torchmv._operators.families import CHEBYSHEV


def roots(size: int) -> Tensor:
    """The nodes, (size, 1)."""
    return CHEBYSHEV.gauss(size)[0][:, None]


def lagrange(size: int, columns: int) -> Tensor:
    """Row a holds the coefficients of node a's Lagrange polynomial, by discrete orthogonality."""
    nodes, weights = CHEBYSHEV.gauss(size)
    return torch.nn.functional.pad((CHEBYSHEV.matrix(nodes, size) * weights).T, (0, columns - size))


def lagrange_at(size: int, points: Tensor) -> Tensor:
    """The map (n, size) from values at the nodes to their interpolant at n points."""
    return (lagrange(size, size) @ CHEBYSHEV.matrix(points, size)).T
