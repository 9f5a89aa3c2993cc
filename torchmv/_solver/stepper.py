"""Takes any one step of a problem, with that step's time and noise."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from torchmv._device import running, tile, warm_heap
from torchmv._interactions.call import Scope
from torchmv._random import Stream, keys
from torchmv._solver.dynamics import Dynamics
from torchmv._solver.noise import Increment, bridged
from torchmv._solver.problem import Problem
from torchmv._solver.schemes import SCHEMES, advance

# The times and keys of this many steps go to the device at once.
_CHUNK = 200


class Stepper:
    """Eager steps. Between two checks, none of them waits for the device.

    Attributes:
        scope: What the interactions share with the solve.
        on_grid: For each step, the indices of the save times that fall on it.
        compiled: Whether the steps are compiled.
    """

    compiled = False

    def __init__(self, problem: Problem, save_at: list[float]) -> None:
        self.problem, self.scheme, self.wieners = problem, SCHEMES[problem.scheme], problem.wieners
        warm_heap()
        self.scope = Scope(problem.law)
        self._first = -_CHUNK
        self._drawn: dict[int, tuple[int, tuple[Tensor, ...]]] = {}
        grid = problem.grid
        self.on_grid: dict[int, list[int]] = defaultdict(list)
        self._inside: dict[int, dict[float, list[int]]] = defaultdict(dict)
        for index, t in sorted(enumerate(save_at), key=lambda pair: pair[1]):
            step, between = (grid.steps, False) if t >= grid.t1 - grid.slack(t) else grid.locate(t)
            if between:
                self._inside[step].setdefault(t - grid.time(step), []).append(index)
            else:
                self.on_grid[step].append(index)

    def __call__(self, x: Tensor, step: int) -> Tensor:
        """The state one step after x."""
        return self.eagerly(x, step)

    def is_stale(self) -> bool:
        """Whether the last step was wrong, and must be taken again."""
        return False

    def eagerly(self, x: Tensor, step: int) -> Tensor:
        t, h, *step_keys = self.inputs(step)
        with self.scoped(self.scope, step_keys[2]):
            return advance(self.scheme, self._dynamics(*self._increments(step)), t, x, h)

    def saves(self, before: Tensor, after: Tensor, step: int) -> dict[int, Tensor]:
        """The states at the save times in this step, by index.

        One inside the step is a shorter step, along the Brownian bridge. It leaves no trace.
        """
        found = dict.fromkeys(self.on_grid.get(step + 1, ()), after)
        if not (inside := self._inside.get(step)):
            return found
        (t, _, *step_keys), h = self.inputs(step), self.problem.grid.length(step)
        sources = zip(self.wieners, step_keys, self._increments(step), strict=False)
        bridges = [bridged(*source, h, list(inside)) for source in sources]
        for (offset, indices), *noise in zip(inside.items(), *bridges, strict=True):
            with self.scoped(Scope(self.problem.law, dict(self.scope.plans)), step_keys[2]):
                x = advance(self.scheme, self._dynamics(*noise), t, before, t.new_full((), offset))
            found.update(dict.fromkeys(indices, x))
        return found

    def inputs(self, step: int) -> tuple[Tensor, ...]:
        """The time, the step's length, and the keys of both noises and of random batches."""
        if not self._first <= step < self._first + _CHUNK:
            self._load(step - step % _CHUNK)
        return self._rows[step - self._first]

    @contextmanager
    def scoped(self, scope: Scope, key: Tensor) -> Iterator[None]:
        outer, running.scope, scope.count, scope.key = running.scope, scope, 0, key
        try:
            yield
        finally:
            running.scope = outer

    def _load(self, first: int) -> None:
        grid, like, seed = self.problem.grid, self.problem.law.particles, self.problem.seed
        steps = range(first, min(first + _CHUNK, grid.steps))
        times = [[grid.time(k) for k in steps], [grid.length(k) for k in steps]]
        t, self._lengths = torch.tensor(times, dtype=like.dtype, device=like.device)
        own, common = (wiener.width for wiener in self.wieners)
        counts = {Stream.OWN: own, Stream.COMMON: common, Stream.BATCHES: 1}
        *self._keys, batches = keys(seed, steps, counts, like.device).split([own, common, 1], 1)
        columns = (column.unbind() for column in (t, self._lengths, *self._keys, batches[:, 0]))
        self._first, self._rows = first, list(zip(*columns, strict=True))

    def _dynamics(self, own: Increment, common: Increment) -> Dynamics:
        return Dynamics(self.problem.sde, self.problem.law, own, common)

    def _increments(self, step: int) -> list[Increment]:
        source: Callable[[int, int], Tensor] = self._increment
        return [Increment(partial(source, kind, step)) for kind in (0, 1)]

    def _increment(self, kind: int, step: int) -> Tensor:
        if (given := self.problem.given[kind]) is not None:
            return given[step]
        wiener, row = self.wieners[kind], step - self._first
        # For a small cloud the cost is in calling the operations, so draw for many steps at once.
        many = 2 * tile(self._lengths) // math.prod(wiener.shape)
        if many < 2:
            return wiener.draw(self._keys[kind][row], self._lengths[row])
        rows = slice(row - row % many, row - row % many + many)
        if self._drawn.get(kind, (None,))[0] != self._first + rows.start:
            block = wiener.draw(self._keys[kind][rows], self._lengths[rows])
            self._drawn[kind] = self._first + rows.start, block.unbind()
        return self._drawn[kind][1][row % many]
