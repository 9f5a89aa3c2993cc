"""The error that `tol` bounds, from mean squares that neither overflow nor underflow."""

import torch
from torch import Tensor

from torchmv._law import shard_of
from torchmv._methods.query import Query, worst
from torchmv._shard import Shard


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
        kernel = kernel * (value_size(query) / _largest(query, query.values)[..., 0])[..., 0] ** 2
    return worst(query, torch.where(error == 0, 0, error / kernel)) ** 0.5


def value_size(query: Query) -> Tensor:
    """The RMS of the values, (*batch, 1), or 1 if there are none or all are 0."""
    if query.values is None:
        return query.x.new_ones(*query.x.shape[:-2], 1)
    values = query.values[..., :-1] if query.measure == "ratio" else query.values
    unit = _largest(query, values)
    size = query.law.mean(lambda _: (values / unit).square().mean(-1)).sqrt() * unit[..., 0]
    return torch.where(size > 0, size, 1)


def ratio_of(field: Tensor, values: Tensor, shard: Shard) -> Tensor:
    """The average (*batch, n, V) from the field (*batch, n, V + 1) of values that end with a 1.

    It is 0 where the mass has underflowed. A mass that is mostly error could give any number, so
    the result is held within twice the largest value, which no true average comes near.
    """
    if field.shape[-1] != values.shape[-1]:
        raise ValueError(
            "average needs a kernel with one number for each pair, but this one gives "
            f"{field.shape[-1] // values.shape[-1]}. For E[k v] with such a kernel, call "
            "the interaction itself with values=."
        )
    total, mass = field[..., :-1], field[..., -1:]
    bound = 2 * shard.max(values.detach().abs().amax((-2, -1), keepdim=True)).to(field.dtype)
    empty = mass < torch.finfo(mass.dtype).tiny / torch.finfo(mass.dtype).eps
    return torch.where(empty, 0, total / torch.where(empty, 1, mass)).clamp(-bound, bound)


def _largest(query: Query, array: Tensor) -> Tensor:
    largest = shard_of(query.law).max(array.abs().amax((-2, -1), keepdim=True))
    return torch.where(largest > 1e-35, largest, 1)
