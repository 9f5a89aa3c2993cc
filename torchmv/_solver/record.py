"""What a checkpoint holds of a solve, and how a solve takes it up."""

from typing import Any

import torch
from torch import Tensor

from torchmv._law import is_padded, moved, shard_of
from torchmv._solver.grid import Grid
from torchmv._solver.problem import Problem


def identity(problem: Problem, t0: float) -> dict[str, Any]:
    """What a resumed solve must have in common with the one that was saved."""
    x = problem.law.particles
    return {
        "seed": problem.seed,
        "t0": t0,
        "dt": problem.grid.dt,
        "scheme": problem.scheme,
        "shape": [*x.shape[:-2], shard_of(problem.law).total, x.shape[-1]],
        "dtype": str(x.dtype).removeprefix("torch."),
    }


def resume(problem: Problem, particles: Tensor, record: dict[str, Any], seeded: bool) -> None:
    """Move the problem's start to a saved state, of which `particles` holds all ranks' rows."""
    if not seeded:
        problem.seed = record["seed"]
    grid, law = problem.grid, problem.law
    for name, value in identity(problem, grid.t0).items():
        if record[name] != value:
            raise ValueError(
                f"The checkpoint is of a run with {name} = {record[name]}, but this one has "
                f"{value}. Resume with the same settings, or start afresh in another folder."
            )
    step, t, (first, origin) = record["step"], record["t"], record["origin"]
    if grid.t1 < t - 1e-12 * abs(t):
        raise ValueError(
            f"The checkpoint is at t = {t:g}, past t1={grid.t1:g}. Ask for a later t1."
        )
    problem.grid, problem.start = Grid(origin, grid.t1, grid.dt, first).through(step, t), step
    rows = particles.narrow(-2, shard_of(law).offset, law.particles.shape[-2])
    x = rows.to(law.particles.device, copy=True, memory_format=torch.contiguous_format)
    problem.law = moved(law, x, is_padded(law))
