"""One Brownian path, seen by solves with other steps or other systems.

Increments are made when a step asks for them, so that no whole path is stored.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from torchmv._device import summed
from torchmv._solver.grid import Grid
from torchmv._solver.inputs import Inputs
from torchmv._solver.noise import Path, SeededPath, Term


def as_drawn(inputs: Inputs, kind: int) -> Path:
    """The increments of the solve itself."""
    return Path(lambda step: inputs.increments(step)[kind]())


def halved(inputs: Inputs, kind: int, fine: Grid) -> Path:
    """The increments over half steps, with each midpoint drawn from the Brownian bridge."""
    grid, given = inputs.problem.grid, inputs.problem.given[kind]

    def part(half: int) -> tuple[int, float, float]:
        """Its step, its share of that step's increment, and the deviation that the bridge adds."""
        step, second = divmod(half, 2)
        if step == grid.steps:  # A sliver that the longer steps took for rounding.
            return step - 1, 0.0, 0.0
        if 2 * step + 1 == fine.steps:  # A cut last step, too short to halve.
            return step, 1.0, 0.0
        share = fine.dt / grid.length(step)
        deviation = math.sqrt(fine.dt * (1 - share))
        return (step, 1 - share, -deviation) if second else (step, share, deviation)

    def terms(half: int) -> list[Term]:
        step, share, deviation = part(half)
        whole = [_term(inputs, kind, step, share)] if given is None else []
        return [*whole, (deviation, inputs.keys(kind, step, bridge=True))]

    drawn = _seeded(inputs, kind, terms)
    if given is None:
        return drawn
    return Path(lambda half: drawn[half] + part(half)[1] * given[part(half)[0]])


def doubled(inputs: Inputs, kind: int) -> Path:
    """The increments over pairs of steps."""
    given, steps = inputs.problem.given[kind], range(inputs.problem.grid.steps)

    def pair(k: int) -> range:
        return steps[2 * k : 2 * k + 2]

    if given is not None:
        return Path(lambda k: summed(given[step] for step in pair(k)))
    return _seeded(inputs, kind, lambda k: [_term(inputs, kind, step) for step in pair(k)])


def _term(inputs: Inputs, kind: int, step: int, share: float = 1.0) -> Term:
    return share * math.sqrt(inputs.problem.grid.length(step)), inputs.keys(kind, step)


def _seeded(inputs: Inputs, kind: int, terms: Callable[[int], list[Term]]) -> Path:
    return SeededPath(inputs.wieners[kind], terms, inputs.problem.equation.law.particles)


def dealt(rows: Tensor, systems: int) -> Tensor:
    """Rows (*batch, N, d) dealt out like cards, as (systems, *batch, N // systems, d)."""
    count, spare = divmod(rows.shape[-2], systems)
    if spare:  # Rows are left out all along the cloud, so that a sorted one keeps its tails.
        rows = torch.cat(rows.split(_runs(rows.shape[-2], spare), -2)[::2], -2)
    return rows.unflatten(-2, (count, systems)).movedim(-2, 0)


@lru_cache(maxsize=1)
def _runs(total: int, spare: int) -> list[int]:
    """The lengths of the runs of rows that are kept and left out in turn."""
    gaps = [total * (2 * i + 1) // (2 * spare) for i in range(spare)]
    edges = [0, *(edge for gap in gaps for edge in (gap, gap + 1)), total]
    return [end - start for start, end in pairwise(edges)]
