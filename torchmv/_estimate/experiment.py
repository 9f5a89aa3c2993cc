"""The solves behind an estimate, each reduced to the observable."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv._errors import AccuracyWarning
from torchmv._estimate.paths import as_drawn, dealt, doubled, halved
from torchmv._interactions.approximation import Measured
from torchmv._law import Law, shard_of
from torchmv._side_effects import without_trace
from torchmv._solver.entry import Compile, Solution, solve
from torchmv._solver.grid import Grid
from torchmv._solver.inputs import COMMON, OWN, Inputs
from torchmv._solver.noise import Path
from torchmv._solver.problem import Problem

Observable = Callable[[Law], Tensor | float]
# Own increments, then common ones. None leaves them to the seed.
Noise = tuple[Path | None, Tensor | Path | None]


@dataclass(frozen=True)
class Experiment:
    """A problem, and what is observed of its final law.

    Attributes:
        weights: As the user gave them, so that the first solve is theirs to the last bit.
    """

    problem: Problem
    observable: Observable
    compile: Compile
    weights: Tensor | None

    def as_given(self) -> tuple[Tensor, float | None]:
        """The observable, and the measured error of the fields."""
        law, noise = self.problem.equation.law, (None, self.problem.given[COMMON])
        solution = self._solve(law.particles, self.weights, noise)
        return self._observe(solution.x, self.weights), solution.error

    def with_half_steps(self) -> Tensor:
        """The observable at dt / 2, on the same Brownian path."""
        grid, inputs = self.problem.grid, Inputs(self.problem)
        fine = Grid(grid.t0, grid.t1, grid.dt / 2)
        return self._on(fine, (halved(inputs, OWN, fine), halved(inputs, COMMON, fine)))

    def with_double_steps(self) -> Tensor:
        """The observable at 2 dt, on the same Brownian path."""
        grid, inputs = self.problem.grid, Inputs(self.problem)
        coarse = Grid(grid.t0, grid.t1, 2 * grid.dt)
        return self._on(coarse, (doubled(inputs, OWN), doubled(inputs, COMMON)))

    def with_tighter_fields(self, interactions: list[Measured]) -> Tensor:
        """The observable with a tenth of these interactions' `tol`, as far as rounding allows."""
        reach = 16 * torch.finfo(self.problem.equation.law.particles.dtype).eps
        with tolerances(interactions, lambda tol: min(tol, max(tol / 10, reach))), _quiet():
            return self.as_given()[0]

    def in_systems(self, systems: int, split: bool, common: bool) -> tuple[Tensor, float | None]:
        """The observable (systems, *shape) of systems that do not interact, and the fields' error.

        Args:
            systems: How many.
            split: Whether they share out the particles, each with the noise that it had. If not,
                each starts as the whole cloud, with noise of its own.
            common: Whether they all have the problem's common noise, or each has its own.
        """
        law, inputs = self.problem.equation.law, Inputs(self.problem)
        own, shared = as_drawn(inputs, OWN), as_drawn(inputs, COMMON)

        def spread(rows: Tensor) -> Tensor:
            return dealt(rows, systems) if split else rows.expand(systems, *rows.shape)

        weights = None if law.weights is None else spread(law.weights[..., None])[..., 0]
        noise = (
            Path(lambda k: spread(own[k])) if split else None,
            Path(lambda k: shared[k].expand(systems, *shared[k].shape)) if common else None,
        )
        try:
            with _quiet():
                solution = self._solve(spread(law.particles), weights, noise)
            each = [None] * systems if weights is None else weights.unbind()
            values = [self._observe(*pair) for pair in zip(solution.x, each, strict=True)]
            return torch.stack(values), solution.error
        except (RuntimeError, ValueError, IndexError) as error:
            error.add_note(
                f"mv.estimate was solving a batch of {systems} systems, of shape "
                f"{tuple(spread(law.particles).shape)}. The model must index from the last axis, "
                "as in x[..., 0]. If it or the observable needs all N particles, pass split=False."
            )
            raise

    def _on(self, grid: Grid, noise: Noise) -> Tensor:
        law = self.problem.equation.law
        with _quiet():
            solution = self._solve(law.particles, law.weights, noise, grid)
        return self._observe(solution.x, law.weights)

    def _solve(
        self, x0: Tensor, weights: Tensor | None, noise: Noise, grid: Grid | None = None
    ) -> Solution:
        equation, grid = self.problem.equation, grid or self.problem.grid
        with without_trace(equation.modules(), x0.device):
            return solve(
                equation.sde,
                x0,
                t0=grid.t0,
                t1=grid.t1,
                dt=grid.dt,
                seed=self.problem.noise.seed,
                scheme=equation.scheme,
                compile=self.compile,
                weights=weights,
                increments=noise[OWN],
                common_increments=noise[COMMON],
                group=shard_of(equation.law).group,
                context=next(iter(equation.context), None),
                check_step=self.problem.check_step,
            )

    def _observe(self, x: Tensor, weights: Tensor | None) -> Tensor:
        value = self.observable(Law(x, weights, group=shard_of(self.problem.equation.law).group))
        if not isinstance(value, Tensor | float | int):
            raise TypeError(
                f"observable must return a tensor, got {type(value).__name__}. Join several with "
                "torch.stack or torch.cat."
            )
        value = torch.as_tensor(value, dtype=None if isinstance(value, Tensor) else x.dtype)
        if not value.numel() or not value.isfinite().all():
            raise ValueError(
                f"observable must give finite numbers, got {value}. Guard its divisions and logs."
            )
        return (value if value.is_floating_point() or value.is_complex() else value.to(x)).detach()


@contextmanager
def tolerances(interactions: list[Measured], change: Callable[[float], float]) -> Iterator[None]:
    """Change the `tol` of these interactions for the length of a block."""
    with without_trace(interactions, torch.device("cpu")):
        for interaction in interactions:
            interaction.tol = change(interaction.tol)
        yield


@contextmanager
def _quiet() -> Iterator[None]:
    """Drop the warnings of a solve that only serves for comparison. The first has given its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        yield
