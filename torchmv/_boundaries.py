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
        dim = x.shape[-1]
        low, high = each_axis("low", self.low, dim), each_axis("high", self.high, dim)
        inside = (x >= constant(low, x)) & (x < constant(high, x))
        columns = [self._fold(x[..., axis], low[axis], high[axis]) for axis in range(dim)]
        # Folding rounds, so those who never left keep their digits.
        return torch.where(inside, x, torch.stack(columns, -1))

    @abstractmethod
    def _fold(self, x: Tensor, low: float, high: float) -> Tensor:
        """Bring one coordinate into [low, high]."""


class Periodic(Boundary):
    """Wraps the state into [low, high). Kernels must be periodic themselves.

    Each end is a number, or has one entry for each axis. An open axis has −inf and inf.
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
    """

    def _fold(self, x: Tensor, low: float, high: float) -> Tensor:
        if math.isinf(high):
            return x if math.isinf(low) else low + (x - low).abs()
        if math.isinf(low):
            return high - (high - x).abs()
        width = high - low
        return (high - ((x - low).remainder(2 * width) - width).abs()).clamp(low, high)
