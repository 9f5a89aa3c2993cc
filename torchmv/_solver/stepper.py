"""One step: from a carry to the next, with that step's time and noise."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._arguments import fits
from torchmv._boundaries import Absorbing
from torchmv._device import warm_heap
from torchmv._interactions.interaction import Interaction
from torchmv._internals import versions
from torchmv._law import Law, filled, is_padded, moved
from torchmv._methods.query import Query
from torchmv._scope import Scope
from torchmv._sde import has_common_noise
from torchmv._side_effects import without_trace
from torchmv._solver.carry import Carry
from torchmv._solver.coefficients import Coefficients, Evaluated
from torchmv._solver.dynamics import Dynamics
from torchmv._solver.inputs import COMMON, OWN, Inputs, Times
from torchmv._solver.noise import Increment, bridged
from torchmv._solver.problem import Equation, Problem
from torchmv._solver.schemes import Scheme
from torchmv._solver.step_size import Motion, is_sampled, sample
from torchmv._solver.walls import agreed, bounded


class Outcome(NamedTuple):
    """What `advance` returns."""

    x: Tensor
    # The integrand's integral over the step.
    gain: Tensor | None
    # The state that the coefficients saw, and their values.
    start: Tensor
    evaluated: list[Evaluated]


class Trace(NamedTuple):
    """What a step leaves for the checks."""

    calls: Mapping[str, tuple[Interaction, Query]]
    # Whether a compiled step proved wrong, so that its window must be taken again eagerly.
    stale: bool = False


def advance(
    equation: Equation, times: Times, x: Tensor, increments: tuple[Increment, Increment]
) -> Outcome:
    """One whole step, eager or compiled: the law, the scheme, the boundary, the integrand."""
    scheme, integrand, (t, h, end) = equation.scheme, equation.integrand, times
    f, model, law = _stage(equation, end, x, increments)
    x = law.particles
    given = {"the state": x, "the time": t}
    if law.weights is not None:
        given["the weights"] = law.weights
    before = _versions(given.values())
    y = scheme.step(f, t, x, law, h)
    if not isinstance(y, Tensor) or (y.shape, y.dtype) != (x.shape, x.dtype):
        got = f"{y.dtype} {tuple(y.shape)}" if isinstance(y, Tensor) else repr(y)
        raise ValueError(
            f"{type(scheme).__name__}.step must return a state, {x.dtype} {tuple(x.shape)}; "
            f"got {got}."
        )
    y, gain = bounded(f, model, law, y, h).contiguous(), None
    if integrand is not None:
        gain = h * model.evaluate("integrand", integrand, t, x, law)
        if scheme.weak_order >= 2:
            given["the next state"] = y
            before += _versions([y])
            last = f.law(y)
            gain = (
                gain + h * model.evaluate("integrand", integrand, end, last.particles, last)
            ) / 2
    if (after := _versions(given.values())) != before:
        changed = next(name for name, a, b in zip(given, after, before, strict=True) if a != b)
        raise RuntimeError(
            f"The model changed {changed} in place, which belongs to the solver. Write "
            "t = 2 * t in place of t *= 2, turn off inplace=True, or work on a clone."
        )
    return Outcome(y, gain, x, model.evaluated)


def _stage(
    equation: Equation, end: Tensor, x: Tensor, increments: tuple[Increment, Increment]
) -> tuple[Dynamics, Coefficients, Law]:
    """What a step from x works with: the scheme's view, the model's functions and the law."""
    model, padded = Coefficients(equation.sde, equation.context), is_padded(equation.law)
    law = filled(moved(equation.law, x, padded))
    start = moved(law, law.particles, padded) if padded else law
    return Dynamics(model, start, increments, end), model, law


def motion_of(outcome: Outcome, equation: Equation, h: Tensor) -> Motion:
    """A sample of the step, from the first value of each coefficient."""
    x, first = outcome.start, dict(reversed(outcome.evaluated))
    start = sample(x).clone()

    def rows(name: str, columns: int | None = None) -> Tensor:
        value = first.get(name, 0.0)
        if not isinstance(value, Tensor):
            return torch.ones_like(start) * value
        if columns is None:
            return sample(value if value.shape == x.shape else value.expand_as(x))
        return sample(value.detach().expand(*x.shape, columns)[..., 0])

    spread = rows("diffusion", equation.sde.noise_dim).abs()
    if has_common_noise(equation.sde):
        spread = spread + rows("common_diffusion", equation.sde.common_noise_dim).abs()
    return Motion(start, h * rows("drift"), h.sqrt() * spread)


class Stepper:
    """Eager steps. Between two checks, none of them waits for the device.

    Attributes:
        on_grid: For each step, the indices of the save times that fall on it.
        compiled: Whether the steps are compiled.
        replayed: Whether a backward pass will take them again.
    """

    compiled = replayed = False

    def __init__(self, problem: Problem, save_at: list[float]) -> None:
        self.problem, self.inputs, grid = problem, Inputs(problem), problem.grid
        warm_heap()
        self.on_grid: dict[int, list[int]] = defaultdict(list)
        self._inside: dict[int, dict[float, list[int]]] = defaultdict(dict)
        for index, t in sorted(enumerate(save_at), key=lambda pair: pair[1]):
            step, between = (grid.steps, False) if t >= grid.t1 - grid.slack(t) else grid.locate(t)
            if between:
                self._inside[step].setdefault(t - grid.time(step), []).append(index)
            else:
                self.on_grid[step].append(index)

    def prepared(self, carry: Carry) -> Carry:
        """The carry to start from, after whatever must come before the first step."""
        return carry

    def is_rejectable(self, carry: Carry) -> bool:
        """Whether a check may ask for the steps from this carry to be taken again."""
        return bool(carry.choices)

    def step(self, carry: Carry) -> tuple[Carry, Trace]:
        """The next carry."""
        outcome, scope = self.evaluate(carry)
        motion = None
        if is_sampled(carry.step, self.problem.grid.steps):
            motion = motion_of(outcome, self.problem.equation, self.inputs.at(carry.step).times.h)
        return following(carry, outcome.x, outcome.gain, scope, motion), Trace(scope.calls)

    def evaluate(self, carry: Carry) -> tuple[Outcome, Scope]:
        """The step from a carry, taken eagerly, with all that it did."""
        equation, row = self.problem.equation, self.inputs.at(carry.step)
        scope = Scope(equation.law, row.partners, dict(carry.choices), validating=carry.step == 0)
        scope.steps, scope.replayed = self.problem.grid.steps, self.replayed
        increments = self.inputs.increments(carry.step)
        return scope.run(advance, equation, row.times, carry.x, increments), scope

    def check_scheme(self, carry: Carry) -> None:
        """Let the scheme refuse the equation at the state after a step. It leaves no trace."""
        equation, row = self.problem.equation, self.inputs.at(carry.step - 1)
        if type(equation.scheme).check is Scheme.check:
            return
        (_, h, end), increments = row.times, self.inputs.increments(carry.step - 1)
        f, _, law = _stage(equation, end, carry.x, increments)
        with without_trace(equation.modules(), end.device):
            scope = Scope(equation.law, row.partners, {})
            scope.run(equation.scheme.check, f, end, law.particles, law, h)

    def saves(self, before: Carry, after: Carry) -> dict[int, Tensor]:
        """The states at the save times in this step, by index.

        One inside the step is a shorter step, along the Brownian bridge. It leaves no trace.
        """
        found, step = dict.fromkeys(self.on_grid.get(after.step, ()), after.x), before.step
        if not (inside := self._inside.get(step)):
            return found
        equation, row = self.problem.equation._replace(integrand=None), self.inputs.at(step)
        t, h = row.times.t, self.problem.grid.length(step)
        keys = self.inputs.keys(OWN, step), self.inputs.keys(COMMON, step)
        sources = zip(self.inputs.wieners, keys, self.inputs.increments(step), strict=True)
        bridges = [bridged(*source, h, list(inside)) for source in sources]
        x, walls = before.x, equation.sde.boundary
        for (offset, indices), *noise in zip(inside.items(), *bridges, strict=True):
            scope = Scope(equation.law, row.partners, dict(after.choices))
            times = Times(t, t.new_full((), offset), torch.minimum(t + offset, row.times.end))
            with without_trace(equation.modules(), t.device):
                outcome = scope.run(advance, equation, times, before.x, tuple(noise))
            x = agreed(walls, x, outcome.x, after.x) if isinstance(walls, Absorbing) else outcome.x
            found.update(dict.fromkeys(indices, x))
        return found


def following(
    carry: Carry, x: Tensor, gain: Tensor | None, scope: Scope, motion: Motion | None
) -> Carry:
    """The carry after a step that ended at x."""
    integral = gain
    if carry.integral is not None and gain is not None:
        if not fits(gain.shape, carry.integral.shape) and not fits(
            carry.integral.shape, gain.shape
        ):
            raise ValueError(
                f"integrand returned shape {tuple(gain.shape)}, but the integral so far has shape "
                f"{tuple(carry.integral.shape)}. Keep one shape, also when you resume."
            )
        integral = carry.integral + gain
    return Carry(carry.step + 1, guarded(x), integral, scope.choices, carry.checks, motion)


def guarded(x: Tensor) -> Tensor:
    """x as a tensor whose changes in place can be seen, as those of an inference tensor cannot."""
    if not x.is_inference():
        return x
    with torch.inference_mode(False):
        return x.clone()


def _versions(tensors: Iterable[Tensor]) -> list[int]:
    # Before a step is compiled, the eager warm-up step has looked.
    return [] if torch.compiler.is_compiling() else versions(tensors)
