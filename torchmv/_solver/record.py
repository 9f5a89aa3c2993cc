"""What a checkpoint holds of a solve, and how a solve takes it up."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmv._law import is_padded, moved, shard_of
from torchmv._solver.carry import Carry, Checks
from torchmv._solver.grid import Grid
from torchmv._solver.problem import Problem

Record = dict[str, Any]


class Saved(NamedTuple):
    """A checkpoint: the particles and the integral of all ranks, and the rest as JSON."""

    particles: Tensor
    integral: Tensor | None
    record: Record


def record_of(problem: Problem, carry: Carry, compiled: bool) -> Record:
    """All that a restart needs besides the carry's tensors."""
    grid, checks = problem.grid, carry.checks
    return _identity(problem) | {
        "step": carry.step,
        "t": grid.time(carry.step),
        "origin": [grid.first, grid.t0],
        "noise_origin": problem.noise.origin,
        "compiled": compiled,
        "plans": dict(carry.choices),
        "waits": dict(carry.waits),
        "due": checks.due,
        "review": checks.review,
        "rooms": dict(checks.rooms),
        "error": checks.error if checks.error is None or math.isfinite(checks.error) else 1e300,
        "warned": sorted(checks.warned),
    }


def resumed(problem: Problem, saved: Saved) -> tuple[Problem, Carry]:
    """The problem and the carry at a saved state."""
    record, grid, law = saved.record, problem.grid, problem.equation.law
    seed = record["seed"] if problem.noise.fresh else problem.noise.seed
    problem = replace(
        problem, noise=replace(problem.noise, seed=seed, origin=record["noise_origin"])
    )
    for name, value in _identity(problem).items():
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

    def mine(array: Tensor, by_particle: bool = True) -> Tensor:
        if by_particle:
            axis = law.particles.ndim - 2
            array = array.narrow(axis, shard_of(law).offset, law.particles.shape[-2])
        return array.to(law.particles.device, copy=True, memory_format=torch.contiguous_format)

    x, integral = mine(saved.particles), saved.integral
    if integral is not None:
        integral = mine(integral, is_by_particle(integral, saved.particles))
    problem = replace(
        problem,
        equation=problem.equation._replace(law=moved(law, x, is_padded(law))),
        grid=Grid(origin, grid.t1, grid.dt, first).through(step, t),
        start=step,
    )
    checks = Checks(record["due"], record["error"], frozenset(record["warned"]))
    checks = replace(checks, review=record["review"], rooms=record["rooms"])
    return problem, Carry(step, x, integral, record["plans"], checks, waits=record.get("waits", {}))


def is_by_particle(array: Tensor, x: Tensor) -> bool:
    """Whether an array has a row for each particle of x."""
    return array.shape[: x.ndim - 1] == x.shape[:-1]


def from_version_1(record: Record) -> Record:
    """A record of format 1 in today's form.

    Its noise did not depend on t0, it had no integrand, and its plans were lists: the size (0 for
    all pairs), the outliers, the narrowing, and a size below which the plan must not fall.
    """
    plans = {
        name: {
            "plan": {"size": size, "outliers": outliers, "narrowing": narrowing} if size else None,
            "held": least > 0,
        }
        for name, (size, outliers, narrowing, least) in record["plans"].items()
    }
    warned = ["accuracy"] if record["warned"] else []
    record = record | {"review": 1, "rooms": {}}
    return record | {"noise_origin": 0.0, "integrand": False, "plans": plans, "warned": warned}


def _identity(problem: Problem) -> Record:
    """What a resumed solve must have in common with the one that was saved."""
    equation = problem.equation
    x = equation.law.particles
    return {
        "seed": problem.noise.seed,
        "t0": problem.t0,
        "dt": problem.grid.dt,
        "scheme": equation.scheme.name,
        "integrand": equation.integrand is not None,
        "shape": [*x.shape[:-2], shard_of(equation.law).total, x.shape[-1]],
        "dtype": str(x.dtype).removeprefix("torch."),
    }
