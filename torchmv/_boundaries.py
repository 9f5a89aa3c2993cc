"""Boundaries, which bring the particles back into a box after each step."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv._arguments import PerAxis, each_axis, interval, number, per_axis
from torchmv._device import constant


@dataclass(frozen=True)
class Boundary(ABC):
    """A box. Each end is a number, or has one entry for each axis; ±inf leaves it open."""

    low: PerAxis
    high: PerAxis

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", per_axis("low", self.low, number))
        object.__setattr__(self, "high", per_axis("high", self.high, number))
        interval(self.low, self.high)

    def __call__(self, x: Tensor) -> Tensor:
        """Bring points (..., d) into the box."""
        low, high = _ends(self, x)
        inside = (x >= constant(low, x)) & (x < constant(high, x))
        columns = [self._fold(x[..., axis], low[axis], high[axis]) for axis in range(len(low))]
        # Folding rounds, so points that never left the box are returned untouched.
        return torch.where(inside, x, torch.stack(columns, -1))

    @abstractmethod
    def _fold(self, x: Tensor, low: float, high: float) -> Tensor:
        """Bring one coordinate into [low, high]."""


class Periodic(Boundary):
    """Wraps the state into [low, high). Kernels must be periodic themselves.

    Each end is a number, or has one entry for each axis. An open axis has −inf and inf.

    Examples:
        >>> sde = mv.McKeanVlasov(drift=1.0, diffusion=0.0, boundary=mv.Periodic(0.0, 1.0))
        >>> mv.solve(sde, torch.zeros(1, 1), t1=1.25, dt=1.25).x
        tensor([[0.2500]])
    """

    def _fold(self, x: Tensor, low: float, high: float) -> Tensor:
        if math.isinf(low) != math.isinf(high):
            raise ValueError(f"A periodic axis needs two finite ends, got {low} and {high}.")
        if math.isinf(low):
            return x
        x = low + (x - low).remainder(high - low)
        return torch.where(x >= high, (x - x.detach()) + low, x)


class Reflecting(Boundary):
    """Mirrors the state into [low, high].

    Each end is a number, or has one entry for each axis. An open end is −inf or inf.

    Examples:
        >>> sde = mv.McKeanVlasov(drift=1.0, diffusion=0.0, boundary=mv.Reflecting(0.0, 1.0))
        >>> mv.solve(sde, torch.zeros(1, 1), t1=1.25, dt=1.25).x
        tensor([[0.7500]])
    """

    def _fold(self, x: Tensor, low: float, high: float) -> Tensor:
        if math.isinf(high):
            return x if math.isinf(low) else low + (x - low).abs()
        if math.isinf(low):
            return high - (high - x).abs()
        width = high - low
        return (high - ((x - low).remainder(2 * width) - width).abs()).clamp(low, high)


class Absorbing(Boundary):
    """Stops a particle for good where it first meets a wall of the box (low, high).

    A path may cross a wall and return within one step. The solver counts that too, with the
    probability that a Brownian bridge has for it, which keeps weak order 1. A stopped particle
    stays in the law; `law.where(walls.inside(x))` is the law of the survivors.

    Each end is a number, or has one entry for each axis. An open end is −inf or inf.

    Examples:
        >>> walls = mv.Absorbing(-torch.inf, 1.0)
        >>> sde = mv.McKeanVlasov(drift=0.0, diffusion=1.0, boundary=walls)
        >>> x = mv.solve(sde, torch.zeros(100_000, 1), t1=1.0, dt=0.25, seed=0).x
        >>> round(walls.inside(x).float().mean().item(), 2)
        0.68
    """

    def inside(self, x: Tensor) -> Tensor:
        """Whether points (..., d) lie strictly between the walls, as booleans (...)."""
        low, high = _ends(self, x)
        return ((x > constant(low, x)) & (x < constant(high, x))).all(-1)

    def _fold(self, x: Tensor, low: float, high: float) -> Tensor:
        return x.clamp(low, high)


def absorbed(walls: Absorbing, x: Tensor, y: Tensor, variance: Tensor, draw: Tensor) -> Tensor:
    """Where a step from x to y ends, if its noise has this variance on each axis.

    A bridge whose ends lie p and q from a wall meets it with probability exp(−2 p q / variance).
    `draw` is normal with that variance, and independent of the step.
    """
    lows, highs = _ends(walls, x)
    low, high = constant(lows, x), constant(highs, x)
    start, end, score = x.detach(), y.detach(), draw * variance.rsqrt()
    y = y.clamp(low, high)
    for ends, wall, side in ((lows, low, 1), (highs, high, -1)):
        if not all(map(math.isinf, ends)):
            chance = torch.exp(-2 * (start - wall) * (end - wall) / variance)
            y = torch.where(torch.special.ndtr(side * score) < chance, wall, y)
    return torch.where(walls.inside(x)[..., None], y, x.clamp(low, high))


def _ends(box: Boundary, x: Tensor) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return each_axis("low", box.low, x.shape[-1]), each_axis("high", box.high, x.shape[-1])
