"""Where to put the probes: importance sampling of the points at which a field is wanted.

The mean square error is a sum over the points, of which a check can afford a few dozen terms. They
are drawn from several distributions, each of which finds one kind of error, and are weighted so
that their sum estimates the whole whichever kind there is (Veach and Guibas's balance heuristic).
The draws are at even quantiles, so a check uses no random numbers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._device import by_axis, quantile_rows
from torchmv._methods.probes.crowding import crowding
from torchmv._methods.probes.sampling import remoteness
from torchmv._methods.query import LOW_DIMENSION
from torchmv._operators import probes as twins


class Probes(NamedTuple):
    """Some of the points, each array (*batch, P).

    Attributes:
        rows: Their rows.
        weights: The weight of the points that each stands for.
        sampled: The chance that each might have been left out: 0 if it stands only for itself.
    """

    rows: Tensor
    weights: Tensor
    sampled: Tensor


class Draws(NamedTuple):
    """`size` draws, with `chances` (*batch, n) that belong to the rows in `order`."""

    order: Tensor
    chances: Tensor
    size: int


def placed(x: Tensor, weights: Tensor, count: int, more: list[Draws]) -> Probes:
    """The probes that `spread` and `more` draws choose among points x (*batch, n, d)."""
    plain = not more and x.shape[-1] <= LOW_DIMENSION
    if plain and (found := twins.place(x, weights, _sizes(x, count))):
        return Probes(*found)
    return at_quantiles(weights, [*spread(x, weights, count), *more])


def spread(x: Tensor, weights: Tensor, count: int) -> list[Draws]:
    """Draws through the body of a cloud, through its tails, and at the ends of its axes."""
    in_body, in_tails, at_ends = _sizes(x, count)
    outer = tails(remoteness(x), weights, in_tails)
    draws = [Draws(outer.order, weights.gather(-1, outer.order), in_body), outer]
    if at_ends:
        axes = by_axis(x)
        ends = torch.cat([axes.argmin(-1), axes.argmax(-1)], -1)
        draws.append(Draws(ends, weights.new_ones(ends.shape), at_ends))
    return draws


def _sizes(x: Tensor, count: int) -> tuple[int, int, int]:
    """How many of `spread`'s draws go to the body, to the tails and to the ends."""
    dim = x.shape[-1]
    return count // 2, count - count // 2, 2 * dim if dim <= LOW_DIMENSION and count >= 16 else 0


def tails(scores: Tensor, weights: Tensor, count: int) -> Draws:
    """Draws that favour high scores: each factor in the weight that scores higher gets as many."""
    order = scores.argsort(dim=-1, descending=True, stable=True)
    ranked = weights.gather(-1, order)
    beyond = ranked.cumsum(-1)
    least = beyond[..., -1:] / (16 * weights.shape[-1]) + 1e-37
    return Draws(order, ranked / beyond.maximum(least), count)


def crowded(x: Tensor, weights: Tensor, y: Tensor | None, masses: Tensor, count: int) -> Draws:
    """Draws of the points x that have much of the mass at y nearby. None means that y is x."""
    own, pad = x.shape[-2], torch.nn.functional.pad
    if y is None:
        return Draws(*crowding(x, weights, masses), count)
    together = torch.cat([x, y], -2), pad(weights, (0, y.shape[-2])), pad(masses, (own, 0))
    order, chances = crowding(*together)
    return Draws(order.clamp(max=own - 1), chances, count)


def everywhere(weights: Tensor) -> Probes:
    """All the points, for when they are few."""
    rows = torch.arange(weights.shape[-1], device=weights.device).expand(weights.shape)
    return Probes(rows, weights, torch.zeros_like(weights))


def at_quantiles(weights: Tensor, draws: list[Draws]) -> Probes:
    """The probes that `draws` choose among points of the given weights (*batch, n)."""
    rows, expected = [], torch.zeros_like(weights)
    for order, chances, count in draws:
        running = chances.cumsum(-1)
        levels = torch.arange(0.5, count, dtype=weights.dtype, device=weights.device) / count
        rows.append(order.gather(-1, quantile_rows(running, levels)))
        scaled = chances * (count / running[..., -1:]).nan_to_num(0, 0)
        expected = expected.scatter_add(-1, order, scaled)
    chosen = torch.cat(rows, -1)
    times = expected.gather(-1, chosen)
    # A point that was sure to be drawn stands for itself alone, however often it was.
    actual = torch.zeros_like(weights).scatter_add(-1, chosen, torch.ones_like(times))
    times = torch.where(times >= 1, actual.gather(-1, chosen), times)
    shares = torch.where(times > 0, weights.gather(-1, chosen) / times, 0)
    return Probes(chosen, shares, (1 - times).clamp(min=0))
