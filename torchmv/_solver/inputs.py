"""The times, keys and noise of the steps, made for many steps at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._compile import exporting, refuse_export
from torchmv._device import tile
from torchmv._operators.noise import has_twin
from torchmv._random import Stream, derive, keys
from torchmv._solver.noise import Increment, Lazy, Seeded, SeededPath, Summed
from torchmv._solver.problem import Problem

# The times and keys of this many steps go to the device at once.
_CHUNK = 200
# The kinds of noise, by their place in a pair.
OWN, COMMON = 0, 1


class Times(NamedTuple):
    """The start of a step, its length and its end, each of shape ()."""

    t: Tensor
    h: Tensor
    end: Tensor


class Row(NamedTuple):
    """What every step needs besides the state and the noise."""

    times: Times
    # The key of random partners.
    partners: Tensor | None


class Inputs:
    """The inputs of any step of a problem. Noise comes in pairs: own, then common."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.wieners = problem, problem.wieners
        self._first = -_CHUNK
        # An export would keep one draw of a seed that should be new in each call.
        self._frozen = problem.noise.fresh and exporting()
        x = problem.equation.law.particles
        self._native = not self._frozen and has_twin(x)
        # A small draw costs as much as a large one, so stored noise is drawn for many steps.
        room = 2 * tile(x)
        self._many = [room // math.prod(wiener.shape) for wiener in self.wieners]
        self._drawn: list[dict[int, Tensor]] = [{}, {}]

    def at(self, step: int) -> Row:
        index = self._index(step)
        return self._rows[index]

    def sources(self, step: int) -> tuple[Tensor, ...]:
        """For each noise, the step's keys, or the increments that the user gave in their place."""
        pairs = enumerate(self.problem.given)
        return tuple(self.keys(k, step) if given is None else given[step] for k, given in pairs)

    def increments(self, step: int) -> tuple[Increment, Increment]:
        """The own increment, which the native operator draws as it adds it, and the common one."""
        given, h = self.problem.given[OWN], self.at(step).times.h
        own: Increment
        if self._native and given is None:
            own = Seeded(self.wieners[OWN], self.keys(OWN, step), h)
        elif self._native and isinstance(given, SeededPath):
            own = Summed(given, step, self.problem.grid.length(step), h)
        else:
            own = Lazy(self._draw, OWN, step)
        return own, Lazy(self._draw, COMMON, step)

    def keys(self, kind: int, step: int, bridge: bool = False) -> Tensor:
        """The keys of a noise in this step, or those with which `bridged` draws its first point."""
        index = self._index(step)
        if (kind, bridge) not in self._by_step:
            with torch.inference_mode(False):
                table = derive(self._keys[kind], 0) if bridge else self._keys[kind]
                self._by_step[kind, bridge] = table.unbind()
        return self._by_step[kind, bridge][index]

    def _index(self, step: int) -> int:
        if not 0 <= step - self._first < _CHUNK:
            self._load(step - step % _CHUNK)
        return step - self._first

    @torch.inference_mode(False)
    def _load(self, first: int) -> None:
        grid, like, noise = (
            self.problem.grid,
            self.problem.equation.law.particles,
            self.problem.noise,
        )
        steps = range(first, min(first + _CHUNK, grid.steps))
        ends, lengths = [*map(grid.time, steps), grid.time(steps.stop)], [*map(grid.length, steps)]
        numbers = torch.tensor(ends + lengths, dtype=like.dtype, device=like.device)
        t, self._lengths = numbers[: len(ends)].unbind(), numbers[len(ends) :]
        own, common = (wiener.width for wiener in self.wieners)
        counts = {Stream.OWN: own, Stream.COMMON: common, Stream.BATCHES: 1}
        table = keys(noise.root, steps, counts, like.device)
        table = table if noise.salt is None else table ^ noise.salt
        *self._keys, partners = table.split([own, common, 1], 1)
        # All steps but the last have one length.
        h = [self._lengths[0]] * (len(steps) - 1) + [self._lengths[-1]]
        drawn = [None] * len(steps) if self._frozen else partners[:, 0].unbind()
        self._by_step: dict[tuple[int, bool], tuple[Tensor, ...]] = {}
        self._first, self._rows = first, list(map(Row, map(Times, t, h, t[1:]), drawn))

    def _draw(self, kind: int, step: int) -> Tensor:
        if (given := self.problem.given[kind]) is not None:
            return given[step]
        if self._frozen:
            refuse_export("the noise", "Pass a seed if one fixed draw is meant, or `increments`.")
        if step not in self._drawn[kind]:
            wiener, many, row = self.wieners[kind], self._many[kind], self._index(step)
            if many < 2:
                return wiener.draw(self._keys[kind][row], self._lengths[row])
            rows = slice(row - row % many, row - row % many + many)
            block = wiener.draw(self._keys[kind][rows], self._lengths[rows])
            self._drawn[kind] = dict(enumerate(block.unbind(), self._first + rows.start))
        return self._drawn[kind][step]
