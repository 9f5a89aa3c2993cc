"""The entry to the solver."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torchmv._arguments import flag, whole
from torchmv._errors import warn
from torchmv._fusion import untraced
from torchmv._internals import transformed
from torchmv._sde import SDE
from torchmv._solver import record
from torchmv._solver.callbacks import Callback
from torchmv._solver.compiler import CompiledStepper, repays
from torchmv._solver.grid import Grid
from torchmv._solver.problem import Problem, agreed_seed, check_settings, initial_law, save_times
from torchmv._solver.recompute import Tape
from torchmv._solver.run import Run
from torchmv._solver.stepper import Stepper

Compile = bool | Literal["auto"]


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` returns.

    Attributes:
        x: The state at t1, (*batch, N, d).
        ts: The times that `save_at` asked for, (T,).
        xs: The states at those times, (T, *batch, N, d).
        seed: The seed of the noise, also when it was drawn.
        compiled: Whether the steps were compiled.
        error: The interactions' largest error at the latest check against exact sums, or None if
            none is measured.
    """

    x: Tensor
    ts: Tensor
    xs: Tensor
    seed: int
    compiled: bool
    error: float | None


def solve(
    sde: SDE,
    x0: Tensor,
    *,
    t1: float,
    dt: float,
    t0: float = 0.0,
    seed: int | None = None,
    save_at: Sequence[float] | Tensor | None = None,
    scheme: str = "euler",
    compile: Compile = "auto",
    callbacks: Iterable[Callback] = (),
    recompute: bool = False,
    weights: Tensor | None = None,
    increments: Tensor | None = None,
    common_increments: Tensor | None = None,
    group: Any = None,
) -> Solution:
    """Simulate the particles of an equation from t0 to t1.

    Args:
        sde: The equation.
        x0: The particles (*batch, N, d), which set the device and the dtype. Each entry of the
            batch is a system with a law and noise of its own.
        t1: The end. The last step is cut to meet it.
        dt: The step.
        t0: The start.
        seed: It decides all noise. None draws one from torch's global generator.
        save_at: Times at which to keep the state. They need not be on the grid of steps.
        scheme: "euler"; "tamed", for a drift that grows faster than linearly; or "heun", of weak
            order 2 for additive noise.
        compile: Whether to run the step through `torch.compile`. "auto" does for long jobs.
        callbacks: Such as `Monitor`, `Checkpoint` and `Progress`.
        recompute: Take the steps again in the backward pass, so that memory grows as √steps.
        weights: (*batch, N), as for `Law`. Particles of weight 0 are returned as they came.
        increments: ΔW of your own, (steps, *batch, N, m), where m is `noise_dim` or d.
        common_increments: The same for ΔW⁰, (steps, *batch, 1, m).
        group: A `torch.distributed` group whose ranks each pass a share of the particles.

    Raises:
        BlowUpError: The particles stopped being finite.
    """

    def work() -> Solution:
        check_settings(sde, scheme, seed, compile)
        grid, watchers = Grid.of(t0, t1, dt), _callbacks(callbacks)
        times, law = save_times(save_at, grid), initial_law(sde, x0, weights, group)
        problem = Problem(sde, law, grid, scheme, agreed_seed(seed, law))
        # Under torch.func, the transform decides what is stored.
        taped = flag("recompute", recompute) and torch.is_grad_enabled() and not transformed()
        with ExitStack() as stack:
            for callback in reversed(watchers):
                stack.callback(callback.close)
            saved = next(filter(None, [callback._restore() for callback in watchers]), None)
            notes = None if saved is None else saved[1]
            if saved is not None:
                record.resume(problem, *saved, seeded=seed is not None)
                times, saved = _still_ahead(times, problem), None
            problem.give(increments, common_increments)
            stepper = _stepper(problem, times, compile, taped, notes)
            tape = Tape(stepper) if taped and problem.start < problem.grid.steps else None
            run = Run(stepper, watchers, record.identity(problem, grid.t0), tape)
            if notes is not None:
                run.supervisor.restore(notes)
            return _solution(run, times, tape)

    return untraced(work)


def _callbacks(callbacks: Any) -> list[Callback]:
    found: list[Any] = list(callbacks) if isinstance(callbacks, Iterable) else [None]
    if not all(isinstance(callback, Callback) for callback in found):
        raise TypeError(f"callbacks must be a list of instances of mv.Callback, got {callbacks!r}.")
    for callback in found:
        whole(f"{type(callback).__name__}.every", callback.every, 1)
    return found


def _still_ahead(times: list[float], problem: Problem) -> list[float]:
    now = problem.grid.time(problem.start)
    ahead = [t for t in times if t >= now - problem.grid.slack(t)]
    if len(ahead) < len(times):
        message = f"The solve resumes at t = {now:g}, so ts and xs lack the earlier save times."
        warn(message)
    return ahead


def _stepper(
    problem: Problem, times: list[float], compile: Compile, taped: bool, notes: Any
) -> Stepper:
    wanted = compile
    if compile == "auto":
        # Compiled steps round differently, so a resumed run keeps the first choice.
        wanted = not taped and (repays(problem) if notes is None else notes["compiled"])
    if not wanted:
        return Stepper(problem, times)
    return CompiledStepper(problem, times, required=compile is True)


def _solution(run: Run, times: list[float], tape: Tape | None) -> Solution:
    start = run.x
    if tape is None:
        run.complete()
        x, saved = run.x, run.saved
    else:
        run.x = start.detach()
        with torch.no_grad():
            run.complete()
        x, saved = tape.attach(run.x, run.saved)
    states = [saved[index] for index in range(len(times))]
    xs = run.unpadded(torch.stack(states)) if states else x.new_empty(0, *x.shape)
    ts = torch.tensor(times, dtype=x.dtype, device=x.device)
    x = x.clone() if x is start else run.unpadded(x)
    return Solution(x, ts, xs, run.problem.seed, run.stepper.compiled, run.supervisor.error)
