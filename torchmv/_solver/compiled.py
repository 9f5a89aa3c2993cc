"""The whole step, noise included, as one compiled graph.

A field that needs tiles would take O(N²) memory in a graph, and one with a plan would recompile
whenever the plan changed. So the graph hands those back to Python through a custom operator.
"""

from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from torchmv import _compile
from torchmv._errors import warn
from torchmv._interactions.interaction import Interaction, call_of, field_in_step
from torchmv._internals import transformed
from torchmv._law import Law, shard_of, unchecked_law
from torchmv._methods.method import Formula
from torchmv._methods.query import Query, worst
from torchmv._scope import Scope, running
from torchmv._shard import Shard
from torchmv._side_effects import without_trace
from torchmv._solver.carry import Carry
from torchmv._solver.inputs import Times
from torchmv._solver.noise import Increment, Seeded, Wiener
from torchmv._solver.problem import Equation, Problem
from torchmv._solver.schedule import next_check
from torchmv._solver.step_size import Motion, is_sampled
from torchmv._solver.stepper import Stepper, Trace, advance, following, motion_of

# What compiling saves, in seconds a step and a number of the state, and what it must save in all:
# most of a cold start. Neither a clock nor the cache has a say, so one job always rounds one way.
_SAVED_A_STEP, _SAVED_A_NUMBER, _WORTHWHILE = 1.2e-4, 1.1e-8, 7.0


def repays(problem: Problem) -> bool:
    """Whether "auto" should compile."""
    law, sde = problem.equation.law, problem.equation.sde
    if problem.equation.scheme.waits:
        return False
    tensors = chain([law.particles, law.weights], sde.parameters(), sde.buffers())
    if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors):
        return False  # The backward graph more than doubles the wait.
    numbers = law.particles[..., 0, :].numel() * shard_of(law).total / len(shard_of(law).counts)
    steps = problem.grid.steps - problem.start
    return steps * (_SAVED_A_STEP + _SAVED_A_NUMBER * numbers) > _WORTHWHILE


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
        if self.compiled and x.device.type == "cpu" and not _compile.has_cpp_compiler():
            self._give_up("there is no C++ compiler (install GCC, Clang or MSVC)", fatal=True)

    def prepared(self, carry: Carry) -> Carry:
        """Take a warm-up step eagerly, to learn the plans and which calls need an operator."""
        if not self.compiled or carry.step == self.problem.grid.steps:
            return carry
        with without_trace(self.problem.equation.sde.modules(), carry.x.device):
            outcome, scope = self.evaluate(carry)
        differentiated = any(x is not None and x.requires_grad for x in outcome[:2])
        if scope.shapes and differentiated:
            self._give_up("gradients through this interaction are not compiled")
        elif scope.shapes and scope.builds:
            self._give_up("the step builds an interaction; build it in __init__")
        else:
            self._operators = {
                name: FieldOperator(name, *scope.calls[name], shape)
                for name, shape in scope.shapes.items()
            }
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
        for operator in self._operators.values():
            operator.sampling = checked
        noise = self.inputs.wieners, self.inputs.sources(carry.step)
        try:
            graph = _compile.compiled(_step)
            x, gain, motion = scope.run(graph, equation, row.times, _dense(carry.x), *noise)
        except _compile.failures() as error:
            cause = f"torch.compile cannot make one graph of it ({str(error).splitlines()[0]})"
            self._give_up(cause, fatal=True, error=error)
            return super().step(carry)
        stale = False
        for name, operator in self._operators.items():
            if checked and name in scope.calls:
                stale |= operator.is_stale(*scope.calls[name])
                scope.calls[name] = operator.interaction, operator.take_query()
        if stale:
            self._give_up("a kernel changes during the step")
        kept = motion if is_sampled(carry.step, steps) else None
        return following(carry, x, gain, scope, kept), Trace(scope.calls, stale)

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
) -> tuple[Tensor, Tensor | None, Motion]:
    """The graph. `sources` are the increments of both noises, or their keys."""

    def increment(wiener: Wiener, source: Tensor) -> Increment:
        given = source.is_floating_point()
        return Increment(lambda: source) if given else Seeded(wiener, source, times.h)

    increments = increment(wieners[0], sources[0]), increment(wieners[1], sources[1])
    outcome = advance(equation, times, x, increments)
    return outcome.x, outcome.gain, motion_of(outcome, equation, times.h)


def _dense(x: Tensor) -> Tensor:
    """x with the strides of a new tensor, on axes of length 1 too, where a graph checks them."""
    return x.reshape(-1).view(x.shape)


class FieldOperator:
    """One call that the graph hands back to Python, as the warm-up step showed it.

    Attributes:
        sampling: Whether a check follows this step.
    """

    def __init__(
        self, name: str, interaction: Interaction, query: Query, shape: tuple[int, ...]
    ) -> None:
        self.name, self.interaction, self.shape, self.sampling = name, interaction, shape, False
        self._own, self._shards = (
            query.targets is query.law,
            (shard_of(query.targets), shard_of(query.law)),
        )
        self._template, self._dispatch = _few(query), _compile.present_dispatch()
        self._latest: tuple[Query, Query, Tensor] | None = None

    def __call__(self, query: Query) -> Tensor:
        """The field, inside the graph."""
        key, draws = query.key or (None, 0)
        tensors = query.x, query.targets.weights, query.y, query.law.weights, query.values, key
        return torch.ops.torchmv.field(*tensors, draws, self.name, self.shape)

    def run(self, scope: Scope, tensors: list[Tensor | None], draws: int) -> Tensor:
        """The field, when the graph runs."""
        x, x_weights, y, y_weights, values, key = tensors
        assert x is not None
        assert y is not None
        law = unchecked_law(y, y_weights, self._shards[1])
        targets = law if self._own else unchecked_law(x, x_weights, self._shards[0])
        drawn = None if key is None else (key, draws)
        query = replace(self._template, targets=targets, law=law, values=values, key=drawn)
        with self._dispatch():
            field = field_in_step(scope, self.name, call_of(self.interaction, query))
            if self.sampling:
                few = _few(query)
                self._latest = query, few, self._on(few)
        return field.contiguous()

    def is_stale(self, interaction: Interaction, query: Query) -> bool:
        """Whether the step has changed the kernel, which a graph does only after it has run."""
        if self._latest is None:
            return False
        _, few, before = self._latest
        now = self._on(replace(few, kernel=query.kernel))
        same = now.shape == before.shape and interaction is self.interaction
        return not same or bool(worst(query, ~torch.isclose(now, before, 0, 0, equal_nan=True)))

    def take_query(self) -> Query:
        """The query of the latest run, with the work that its method has cached."""
        assert self._latest is not None
        (query, _, _), self._latest = self._latest, None
        return query

    @torch.no_grad()
    def _on(self, few: Query) -> Tensor:
        method = call_of(self.interaction, few).method
        with without_trace(self.interaction.modules(), few.x.device):
            return method.apply(few) if isinstance(method, Formula) else few.exact()


def _few(query: Query) -> Query:
    """A copy of the query on a few of this rank's particles."""

    def some(points: Tensor) -> Law:
        return unchecked_law(points.detach().clone(), None, Shard((points.shape[-2],)))

    values = None if query.values is None else query.values[..., -8:, :].detach().clone()
    key = query.key and (query.key[0].clone(), query.key[1])
    targets, law = some(query.x[..., :8, :]), some(query.y[..., -8:, :])
    return replace(query, targets=targets, law=law, values=values, key=key)


def _field(
    x: Tensor,
    x_weights: Tensor | None,
    y: Tensor,
    y_weights: Tensor | None,
    values: Tensor | None,
    key: Tensor | None,
    draws: int,
    name: str,
    shape: list[int],
) -> Tensor:
    scope = running.scope
    assert scope is not None
    operator = scope.operators[name]
    assert isinstance(operator, FieldOperator)
    return operator.run(scope, [x, x_weights, y, y_weights, values, key], draws)


_LIBRARY = torch.library.Library("torchmv", "FRAGMENT")
_LIBRARY.define("field" + torch.library.infer_schema(_field, mutates_args=()))
_LIBRARY.impl("field", _field, "CompositeExplicitAutograd")
_LIBRARY.impl("field", lambda x, *rest: x.new_empty(rest[-1]), "Meta")
