"""The two Chebyshev passes by way of a fine even grid.

Each polynomial is replaced by the cubic spline nearest to it. A particle then meets 4**d nodes in
place of size**d polynomials, and the polynomials meet only the grid, one axis at a time.
"""

import math

import torch
from torch import Tensor

from torchmv._device import tabulated
from torchmv._law import Law, masses_of, shard_of
from torchmv._operators.axis import along
from torchmv._operators.families import CHEBYSHEV, midpoints
from torchmv._operators.mesh import Grid, define_gather, gather, spread

_CUBIC = 4


def cells_for(size: int, tol: float) -> int:
    """The cells an axis with which splines add little to the error of a series that meets `tol`."""
    return math.ceil(3 * size * max(1, 1e-4 / tol) ** (1 / _CUBIC))


def moments(size: int, cells: int, law: Law, frame: Tensor, values: Tensor | None) -> Tensor:
    """E[φ_k(U) v] over all ranks, as (*batch, size**d, V), for values (*batch, N, V)."""
    y, masses = law.particles, masses_of(law)[..., None]
    nodal = spread(_grid(frame, cells), y, masses if values is None else masses * values)
    gamma, splines = nodal.flatten(-y.shape[-1]).mT, tabulated(_splines, size, cells, like=y)
    for axis in range(y.shape[-1]):
        gamma = along(axis, splines.mT, gamma)
    return shard_of(law).sum(gamma)


def series(size: int, cells: int, x: Tensor, frame: Tensor, c: Tensor) -> Tensor:
    """Σ_k c_k φ_k(u_i), as (*batch, n, C), for c (*batch, size**d, C)."""
    grid, splines = _grid(frame, cells), tabulated(_splines, size, cells, like=x)
    nodal = c.mT[..., None]
    for axis in range(x.shape[-1]):
        nodal = along(axis, splines, nodal)
    return gather(grid, x, nodal.reshape(*nodal.shape[:-2], *grid.nodes))


def _grid(frame: Tensor, cells: int) -> Grid:
    (centre, half), dim = frame.chunk(2, -2), frame.shape[-1]
    return Grid(centre - half, cells / 2 / half, [cells + _CUBIC - 1] * dim, [False] * dim, _CUBIC)


def _splines(size: int, cells: int) -> Tensor:
    """The B-spline coefficients (nodes, size) of each polynomial, by least squares on [−1, 1]."""
    u = midpoints(4 * cells, 1.0)[0]
    grid = _grid(u.new_tensor([[0.0], [1.0]]), cells)
    b = define_gather(grid, u[:, None], u.new_ones(grid.nodes).diag())
    return torch.linalg.solve(b.T @ b, b.T @ CHEBYSHEV.matrix(u, size).T)
