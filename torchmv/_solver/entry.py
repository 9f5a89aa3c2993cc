"""The entry to the solver."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchmv._arguments import flag, whole
from torchmv._compile import untraced
from torchmv._errors import warn
from torchmv._internals import transformed
from torchmv._law import filled, unpadded
from torchmv._sde import SDE
from torchmv._solver.auto import repays
from torchmv._solver.callbacks import Callback, Observers, restored
from torchmv._solver.carry import Carry
from torchmv._solver.compiled import CompiledStepper
from torchmv._solver.grid import Grid
from torchmv._solver.loop import integrate
from torchmv._solver.noise import Path
from torchmv._solver.problem import (
    Integrand,
    Problem,
    problem_of,
    save_times,
)
from torchmv._solver.recompute import Tape
from torchmv._solver.record import is_by_particle, resumed
from torchmv._solver.schemes import Scheme
from torchmv._solver.stepper import Stepper, guarded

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
        integral: The integral of `integrand` from t0 to t1, in its shape; None without one.
    """

    x: Tensor
    ts: Tensor
    xs: Tensor
    seed: int
    compiled: bool
    error: float | None
    integral: Tensor | None = None


def solve(
    sde: SDE,
    x0: Tensor,
    *,
    t1: float,
    dt: float,
    t0: float = 0.0,
    seed: int | None = None,
    save_at: Sequence[float] | Tensor | None = None,
    scheme: str | Scheme = "euler",
    compile: Compile = "auto",
    callbacks: Iterable[Callback] = (),
    recompute: bool = False,
    weights: Tensor | None = None,
    increments: Tensor | Path | None = None,
    common_increments: Tensor | Path | None = None,
    group: "ProcessGroup | None" = None,
    context: object = None,
    integrand: Integrand | None = None,
    check_step: bool = True,
) -> Solution:
    """Simulate the particles of an equation from t0 to t1.

    Args:
        sde: The equation.
        x0: The particles (*batch, N, d), which set the device and the dtype. Each entry of the
            batch is a system with a law and noise of its own.
        t1: The end. The last step is cut to meet it.
        dt: The step.
        t0: The start.
        seed: With t0, it decides all noise. None draws one from torch's global generator.
        save_at: Times at which to keep the state. They need not be on the grid of steps.
        scheme: "euler"; "heun", of weak order 2 for additive noise; "milstein", of strong order 1
            for diagonal noise; "implicit" or "tamed", for a drift that is stiff or grows faster
            than linearly; or a `Scheme` of your own.
        compile: Whether to run the step through `torch.compile`. "auto" does where it pays.
        callbacks: Such as `Monitor`, `Checkpoint` and `Progress`.
        recompute: Take the steps again in the backward pass, so that memory grows as √steps.
        weights: (*batch, N), as for `Law`. Particles of weight 0 are returned as they came.
        increments: ΔW of your own, (steps, *batch, N, m), where m is `noise_dim` or d.
        common_increments: The same for ΔW⁰, (steps, *batch, 1, m).
        group: A `torch.distributed` group whose ranks each pass a shard of the particles.
        context: A tensor, or a nest of them, that the coefficients and the integrand get as a
            fourth argument. Gradients reach it.
        integrand: A function of (t, x, law), such as a running cost, to integrate along the paths.
        check_step: False turns off the warnings of a step that is too long or lost to rounding.

    Raises:
        BlowUpError: The particles stopped being finite, or an implicit step did not converge.

    Examples:
        >>> sde = mv.McKeanVlasov(drift=mv.Projected(lambda x, y: y - x), diffusion=0.5)
        >>> mv.solve(sde, torch.randn(1000, 1), t1=1.0, dt=0.1, seed=0).x.shape
        torch.Size([1000, 1])
    """

    def work() -> Solution:
        grid, watchers = Grid.of(t0, t1, dt), _callbacks(callbacks)
        times = save_times(save_at, grid)
        problem = problem_of(
            sde,
            x0,
            grid,
            scheme=scheme,
            seed=seed,
            compile=compile,
            weights=weights,
            group=group,
            context=context,
            integrand=integrand,
            check_step=check_step,
        )
        # Under torch.func, the transform decides what is stored.
        taped = flag("recompute", recompute) and torch.is_grad_enabled() and not transformed()
        with ExitStack() as stack:
            for callback in reversed(watchers):
                stack.callback(callback.close)
            carry, wanted = Carry(0, x0), None
            if saved := restored(watchers):
                problem, carry = resumed(problem, saved)
                # Compiled steps round differently, so a resumed run keeps the first choice.
                times, wanted = _still_ahead(times, problem), saved.record["compiled"]
                del saved
            problem = problem.driven_by(increments, common_increments)
            auto = compile == "auto" and not taped
            if compile is True or (auto and (repays(problem) if wanted is None else wanted)):
                stepper: Stepper = CompiledStepper(problem, times, required=compile is True)
            else:
                stepper = Stepper(problem, times)
            return _solved(carry, stepper, Observers(watchers, stepper), times, taped)

    return untraced(work)


def _callbacks(callbacks: object) -> list[Callback]:
    given = list(callbacks) if isinstance(callbacks, Iterable) else [None]
    found = [callback for callback in given if isinstance(callback, Callback)]
    if len(found) < len(given):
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


def _solved(
    carry: Carry, stepper: Stepper, observers: Observers, times: list[float], taped: bool
) -> Solution:
    problem, law = stepper.problem, stepper.problem.equation.law

    def first() -> Carry:
        # A copy, so that no fault of the model can reach x0.
        x = filled(law).particles.clone(memory_format=torch.contiguous_format)
        return replace(carry, x=guarded(x))

    if taped and problem.start < problem.grid.steps:
        tape = Tape(stepper, first())
        with torch.no_grad():
            last, saved = integrate(tape.first, stepper, tape.step, observers)
        last, saved = tape.attach(last, saved)
    else:
        last, saved = integrate(stepper.prepared(first()), stepper, stepper.step, observers)
    x, states = unpadded(law, last.x), [saved[index] for index in range(len(times))]
    xs = unpadded(law, torch.stack(states)) if states else x.new_empty(0, *x.shape)
    ts = torch.tensor(times, dtype=x.dtype, device=x.device)
    seed, error = problem.noise.seed, last.checks.error
    return Solution(x, ts, xs, seed, stepper.compiled, error, _integral(problem, last))


def _integral(problem: Problem, last: Carry) -> Tensor | None:
    """The integral, which is 0 for padding and for a solve of no steps."""
    (_, _, law, context, integrand), integral, x = problem.equation, last.integral, last.x
    if integrand is None:
        return None
    if integral is None:
        start = filled(law)
        integral = x.new_zeros(()) * integrand(x.new_full((), problem.t0), x, start, *context)
    if law.weights is None or not is_by_particle(integral, x):
        return integral
    real = law.weights.reshape(*x.shape[:-1], *[1] * (integral.ndim - x.ndim + 1)) > 0
    return torch.where(real, integral, 0)
