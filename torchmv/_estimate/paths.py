"""One Brownian path, seen by solves with other steps or other systems.

Increments are made when a step asks for them, so that no whole path is stored.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchmv._solver.grid import Grid
from torchmv._solver.inputs import Inputs
from torchmv._solver.noise import Path, bridged

OWN, COMMON = 0, 1


def as_drawn(inputs: Inputs, kind: int) -> Path:
    """The increments of the solve itself."""
    return Path(lambda step: inputs.increments(step)[kind]())


def halved(inputs: Inputs, kind: int, fine: Grid) -> Path:
    """The increments over half steps, with each midpoint drawn from the Brownian bridge."""
    grid, wiener = inputs.problem.grid, inputs.wieners[kind]

    @lru_cache(maxsize=1)
    def halves(step: int) -> tuple[Tensor, Tensor]:
        whole = inputs.increments(step)[kind]
        if 2 * step + 1 == fine.steps:  # A cut last step, too short to halve.
            return whole(), whole()
        keys = inputs.at(step).keys[kind]
        (first,) = bridged(wiener, keys, whole, grid.length(step), [fine.dt])
        return first(), whole() - first()

    def increment(step: int) -> Tensor:
        if step // 2 == grid.steps:  # A sliver that the longer steps took for rounding.
            return torch.zeros_like(halves(grid.steps - 1)[0])
        return halves(step // 2)[step % 2]

    return Path(increment)


def doubled(inputs: Inputs, kind: int) -> Path:
    """The increments over pairs of steps."""
    path, steps = as_drawn(inputs, kind), inputs.problem.grid.steps
    return Path(lambda k: path[2 * k] + path[2 * k + 1] if 2 * k + 1 < steps else path[2 * k])


def dealt(rows: Tensor, systems: int) -> Tensor:
    """Rows (*batch, N, d) dealt out like cards, as (systems, *batch, N // systems, d)."""
    count, spare = divmod(rows.shape[-2], systems)
    if spare:  # Rows are left out all along the cloud, so that a sorted one keeps its tails.
        pieces = [piece.tensor_split(2, -2) for piece in rows.tensor_split(spare, -2)]
        rows = torch.cat([part for left, right in pieces for part in (left, right[..., 1:, :])], -2)
    return rows.unflatten(-2, (count, systems)).movedim(-2, 0)
