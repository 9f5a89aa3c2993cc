"""The error that `tol` bounds, from mean squares that neither overflow nor underflow."""

import torch
from torch import Tensor

from torchmv._law import shard_of
from torchmv._methods.query import Query, worst


def goal_of(query: Query) -> float:
    """The error to plan for. Half of `tol` leaves the cloud room to move between checks."""
    return max(query.tol / 2, 4 * torch.finfo(query.x.dtype).eps)


def units(query: Query, field: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes (*batch, 1, 1) of a field (*batch, n, C) and of its kernel, to divide them by."""
    unit = _largest(query, field)
    return unit, unit if query.values is None else unit / _largest(query, query.values)


def relative(query: Query, error: Tensor, kernel: Tensor) -> float:
    """The worst system's error, from the mean squares (*batch,) of error and kernel in `units`."""
    if query.values is not None:
        squares = (query.values / _largest(query, query.values)).square().mean(-1)
        kernel = kernel * query.law.mean(lambda _: squares)[..., 0]
    return worst(query, torch.where(error == 0, 0, error / kernel)) ** 0.5


def _largest(query: Query, array: Tensor) -> Tensor:
    largest = shard_of(query.law).max(array.abs().amax((-2, -1), keepdim=True))
    return torch.where(largest > 1e-35, largest, 1)
