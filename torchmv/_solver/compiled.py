"""The whole step, noise included, as one compiled graph."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from torchmv import _compile
from torchmv._errors import warn
from torchmv._internals import transformed
from torchmv._law import shard_of
from torchmv._operators.build import has_twins
from torchmv._scope import Scope
from torchmv._side_effects import without_trace
from torchmv._solver.carry import Carry
from torchmv._solver.field_operator import FieldOperator, waits_after
from torchmv._solver.inputs import Times
from torchmv._solver.noise import Increment, Lazy, Seeded, Wiener
from torchmv._solver.problem import Equation, Problem
from torchmv._solver.schedule import next_check
from torchmv._solver.step_size import Motion, is_sampled
from torchmv._solver.stepper import Stepper, Trace, advance, following, motion_of


class CompiledStepper(Stepper):
    """Compiled steps, which give way to eager ones, with a warning, when they cannot serve."""

    def __init__(self, problem: Problem, save_at: list[float], required: bool) -> None:
        super().__init__(problem, save_at)
        x, self._required = problem.equation.law.particles, required
        self._operators: dict[str, FieldOperator] = {}
        real = not transformed() and x.untyped_storage().device.type != "meta"
        self.compiled = real and not _compile.exporting()
        if self.compiled and (scheme := problem.equation.scheme).waits:
            self._give_up(f"the {scheme.name} scheme decides on the host within each step")
        # Native twins leave a field's graph nothing to gain, and ranks exchange sums within it.
        self._fusing = not has_twins(x.device.type) and shard_of(problem.equation.law).group is None
        sde = problem.equation.sde
        model: type = type(sde)
        self._kind: tuple[Hashable, ...] = model, problem.wieners, x.shape, x.dtype, x.device
        if self.compiled and (cause := _compile.obstacle(x.device)):
            self._give_up(cause, fatal=True)

    def prepared(self, carry: Carry) -> Carry:
        """Take a warm-up step eagerly, to learn the plans and which calls need an operator."""
        if not self.compiled or carry.step == self.problem.grid.steps:
            return carry
        with without_trace(self.problem.equation.modules(), carry.x.device):
            outcome, scope = self.evaluate(carry)
        differentiated = any(x is not None and x.requires_grad for x in outcome[:2])
        if scope.shapes and differentiated:
            self._give_up("gradients through this interaction are not compiled")
        elif scope.shapes and scope.builds:
            self._give_up("the step builds an interaction; build it in __init__")
        else:
            try:
                self._operators = {
                    name: FieldOperator(name, *scope.calls[name], shape)
                    for name, shape in scope.shapes.items()
                }
            except _compile.CompileError as error:
                self._give_up(str(error), fatal=True, error=error)
        return replace(carry, choices=scope.choices)

    def is_rejectable(self, carry: Carry) -> bool:
        return bool(carry.choices or self._operators)

    def step(self, carry: Carry) -> tuple[Carry, Trace]:
        if not self.compiled:
            return super().step(carry)
        equation, steps, row = (
            self.problem.equation,
            self.problem.grid.steps,
            self.inputs.at(carry.step),
        )
        scope = Scope(equation.law, row.partners, dict(carry.choices), operators=self._operators)
        checked = next_check(carry.step, steps) == carry.step + 1
        waits, ready = waits_after(carry.step, carry.waits, carry.choices if self._fusing else {})
        for name, operator in self._operators.items():
            operator.sampling, operator.ready = checked, name in ready
        noise = self.inputs.wieners, self.inputs.sources(carry.step)
        try:
            graph = _compile.compiled(_step, *self._kind)
            x, gain, motion = scope.run(graph, equation, row.times, _dense(carry.x), *noise)
        except _compile.CompileError as error:
            fatal = not isinstance(error, _compile.TooManyGraphsError)
            self._give_up(str(error), fatal, error)
            return super().step(carry)
        stale = False
        for name, operator in self._operators.items():
            if checked and name in scope.calls:
                stale |= operator.is_stale(*scope.calls[name])
                scope.calls[name] = operator.interaction, operator.take_query()
        if stale:
            self._give_up("a kernel changes during the step")
        kept = Motion(*motion) if is_sampled(carry.step, steps) else None
        after = replace(following(carry, x, gain, scope, kept), waits=waits)
        return after, Trace(scope.calls, stale)

    def _give_up(self, cause: str, fatal: bool = False, error: Exception | None = None) -> None:
        if fatal and self._required:
            message = f"The step cannot be compiled: {cause}. Pass compile=False."
            raise RuntimeError(message) from error
        self.compiled, self._operators = False, {}
        warn(f"The solve runs eagerly: {cause}. Pass compile=False to silence this.")


def _step(
    equation: Equation,
    times: Times,
    x: Tensor,
    wieners: tuple[Wiener, Wiener],
    sources: tuple[Tensor, Tensor],
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The graph. `sources` are the increments of both noises, or their keys."""

    def increment(wiener: Wiener, source: Tensor) -> Increment:
        given = source.is_floating_point()
        return Lazy(lambda: source) if given else Seeded(wiener, source, times.h)

    increments = increment(wieners[0], sources[0]), increment(wieners[1], sources[1])
    outcome = advance(equation, times, x, increments)
    # Stacked, the samples take one kernel.
    return outcome.x, outcome.gain, torch.stack(tuple(motion_of(outcome, equation, times.h)))


def _dense(x: Tensor) -> Tensor:
    """x with the strides of a new tensor, on axes of length 1 too, where a graph checks them."""
    return x.reshape(-1).view(x.shape)
