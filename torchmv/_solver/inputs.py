"""The times, keys and noise of the steps, made for many steps at once."""

import math
from functools import partial

import torch
from torch import Tensor

from torchmv._device import tile
from torchmv._random import Stream, keys
from torchmv._solver.noise import Increment
from torchmv._solver.problem import Problem

# The times and keys of this many steps go to the device at once.
_CHUNK = 200


class Inputs:
    """What any one step needs besides the state. Noise comes in pairs: own, then common."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.wieners = problem, problem.wieners
        self._first = -_CHUNK
        # For a small cloud the cost is in calling the operations, so one draw serves many steps.
        room = 2 * tile(problem.law.particles)
        self._many = [room // math.prod(wiener.shape) for wiener in self.wieners]
        self._drawn: list[dict[int, Tensor]] = [{}, {}]

    def at(self, step: int) -> tuple[Tensor, ...]:
        """The time, the step's length, and the keys of random batches and of both noises."""
        row = self._row(step)
        return self._rows[row]

    def sources(self, step: int) -> tuple[Tensor, ...]:
        """The same, with increments that the user gave in place of their keys."""
        found, (own, common) = self.at(step), self.problem.given
        return (
            *found[:3],
            found[3] if own is None else own[step],
            found[4] if common is None else common[step],
        )

    def increments(self, step: int) -> tuple[Increment, Increment]:
        return Increment(partial(self._draw, 0, step)), Increment(partial(self._draw, 1, step))

    def _row(self, step: int) -> int:
        if not 0 <= step - self._first < _CHUNK:
            self._load(step - step % _CHUNK)
        return step - self._first

    def _load(self, first: int) -> None:
        grid, like, seed = self.problem.grid, self.problem.law.particles, self.problem.seed
        steps = range(first, min(first + _CHUNK, grid.steps))
        times = [[grid.time(k) for k in steps], [grid.length(k) for k in steps]]
        t, self._lengths = torch.tensor(times, dtype=like.dtype, device=like.device)
        own, common = (wiener.width for wiener in self.wieners)
        counts = {Stream.OWN: own, Stream.COMMON: common, Stream.BATCHES: 1}
        *self._keys, batches = keys(seed, steps, counts, like.device).split([own, common, 1], 1)
        columns = (column.unbind() for column in (t, self._lengths, batches[:, 0], *self._keys))
        self._first, self._rows = first, list(zip(*columns, strict=True))

    def _draw(self, kind: int, step: int) -> Tensor:
        if (given := self.problem.given[kind]) is not None:
            return given[step]
        if step not in self._drawn[kind]:
            wiener, many, row = self.wieners[kind], self._many[kind], self._row(step)
            if many < 2:
                return wiener.draw(self._keys[kind][row], self._lengths[row])
            rows = slice(row - row % many, row - row % many + many)
            block = wiener.draw(self._keys[kind][rows], self._lengths[rows])
            self._drawn[kind] = dict(enumerate(block.unbind(), self._first + rows.start))
        return self._drawn[kind][step]
