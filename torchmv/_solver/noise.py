"""Wiener increments, as a pure function of seed, step, system, particle and component."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from torchmv import _random
from torchmv._device import is_plain, summed
from torchmv._operators import noise
from torchmv._random import Stream


@dataclass(frozen=True)
class Wiener:
    """The shape of one Wiener process's increments, and the global index of its first row."""

    batch: tuple[int, ...]
    count: int
    width: int
    offset: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.batch, self.count, self.width)

    def draw(self, keys: Tensor, h: Tensor) -> Tensor:
        """Increments (..., *batch, count, width) over times h (...), for keys (..., width, 2)."""
        return noise.increments(keys, h, self.batch, self.offset, self.count)


class Increment(ABC):
    """One step's increment, drawn only if the equation has that kind of noise."""

    _value: Tensor | None = None

    def __call__(self) -> Tensor:
        if self._value is None:
            self._value = self._draw()
        return self._value

    @abstractmethod
    def _draw(self) -> Tensor: ...

    def add_to(self, start: Tensor, velocity: Tensor, h: Tensor, b: Tensor | float) -> Tensor:
        """start + velocity h + b ΔW, for diagonal noise."""
        y, dw = torch.addcmul(start, velocity, h), self()
        if isinstance(b, Tensor):
            return torch.addcmul(y, b, dw)
        return y.add_(dw, alpha=b) if is_plain(y) and y.shape == dw.shape else y.add(dw, alpha=b)


class Lazy(Increment):
    """The increment source(*arguments)."""

    def __init__(self, source: Callable[..., Tensor], *arguments: object) -> None:
        self._source, self._arguments = source, arguments

    def _draw(self) -> Tensor:
        return self._source(*self._arguments)


class Seeded(Increment):
    """An increment over the time h that comes from keys, and so need never be stored."""

    def __init__(self, wiener: Wiener, keys: Tensor, h: Tensor) -> None:
        self._wiener, self._keys, self._h = wiener, keys, h

    def _draw(self) -> Tensor:
        return self._wiener.draw(self._keys, self._h)

    def add_to(self, start: Tensor, velocity: Tensor, h: Tensor, b: Tensor | float) -> Tensor:
        if h is not self._h or start.shape != self._wiener.shape:
            return super().add_to(start, velocity, h, b)
        return noise.update(start, velocity, h, b, self._keys, self._wiener.offset)


class Path:
    """Increments by step, like those that a user gives, but made when they are asked for."""

    def __init__(self, increment: Callable[[int], Tensor]) -> None:
        self._increment = increment

    def __getitem__(self, step: int) -> Tensor:
        return self._increment(step)


# A deviation, and the keys of the standard normal numbers that it multiplies.
Term = tuple[float, Tensor]


class SeededPath(Path):
    """A path whose increments are sums of terms, and so need never be stored."""

    def __init__(self, wiener: Wiener, terms: Callable[[int], list[Term]], like: Tensor) -> None:
        # Successive steps often share their terms.
        draw = lru_cache(maxsize=2)(lambda keys: wiener.draw(keys, like.new_ones(())))
        super().__init__(lambda step: summed(size * draw(keys) for size, keys in terms(step)))
        self.wiener, self.terms = wiener, terms


class Summed(Increment):
    """The increment of such a path over a step of this `length`, which h holds as a tensor."""

    def __init__(self, path: SeededPath, step: int, length: float, h: Tensor) -> None:
        self._path, self._step, self._length, self._h = path, step, length, h

    def _draw(self) -> Tensor:
        return self._path[self._step]

    def add_to(self, start: Tensor, velocity: Tensor, h: Tensor, b: Tensor | float) -> Tensor:
        wiener, y = self._path.wiener, start
        if h is not self._h or start.shape != wiener.shape:
            return super().add_to(start, velocity, h, b)
        for index, (size, keys) in enumerate(self._path.terms(self._step)):
            share = b * (size / math.sqrt(self._length))
            y = noise.update(y, None if index else velocity, h, share, keys, wiener.offset)
        return y


def bridged(
    wiener: Wiener, keys: Tensor, whole: Increment, h: float, offsets: list[float]
) -> list[Increment]:
    """The increments from a step's start to rising times inside it, given the whole step's."""

    def point(index: int, start: float, end: float) -> Tensor:
        before = parts[index - 1]() if index else torch.zeros_like(whole())
        share = (end - start) / (h - start)
        variance = before.new_full((), share * (h - end))
        return before.lerp(whole(), share) + wiener.draw(_random.derive(keys, index), variance)

    spans = enumerate(zip([0.0, *offsets], offsets, strict=False))
    parts: list[Increment] = [Lazy(point, index, *span) for index, span in spans]
    return parts


def initial_draws(
    seed: int,
    count: int,
    dim: int,
    *,
    offset: int = 0,
    dtype: torch.dtype,
    device: torch.device,
    uniform: bool = False,
) -> Tensor:
    """Rows `offset` on of an endless table of standard normal or uniform numbers, (count, dim)."""
    keys = _random.keys(seed, range(1), {Stream.INITIAL: dim}, device)[0]
    one = torch.ones((), dtype=dtype, device=device)
    draws = Wiener((), count, dim, offset).draw(keys, one).contiguous()
    return torch.special.ndtr(draws) if uniform else draws
