"""The calls of interactions that a step's graph hands back to Python, as a custom operator.

A field that needs tiles would take O(N²) memory in the step's graph, and one with a plan would
have the whole step compiled again for each new plan. Where the operators have no native twins, as
on a GPU, the field of a plan that lasts becomes a graph of its own.
"""

import json
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchmv import _compile
from torchmv._device import full_precision
from torchmv._errors import warn
from torchmv._interactions.interaction import Interaction, call_of, field_in_step
from torchmv._law import Law, shard_of, unchecked_law
from torchmv._methods.controller import Call, Choice
from torchmv._methods.method import Formula, Method, Plan
from torchmv._methods.query import Query, worst
from torchmv._scope import Scope, running
from torchmv._shard import Shard
from torchmv._side_effects import without_trace
from torchmv._solver.schedule import WINDOW

# Each plan that is compiled makes the next one wait this many times as long.
_BACKOFF = 4


def waits_after(
    step: int, waits: Mapping[str, int], choices: Mapping[str, Choice]
) -> tuple[dict[str, int], set[str]]:
    """The waits after a step, and the calls whose fields are graphs in that step.

    A plan's wait is the number of steps that it must still serve eagerly. The first plan waits for
    one check, and later ones for ever more, so that the graphs grow as the logarithm of the steps.
    """
    waits, ready = dict(waits), set()
    for name, choice in choices.items():
        if choice["plan"] is None:
            continue
        key = _key(name, choice["plan"])
        if key not in waits:
            graphs = sum(other.startswith(f"{name} ") and not waits[other] for other in waits)
            waits[key] = WINDOW * _BACKOFF**graphs if step else 1
        if waits[key]:
            waits[key] -= 1
        else:
            ready.add(name)
    return waits, ready


def _key(name: str, plan: object) -> str:
    return f"{name} {json.dumps(plan, sort_keys=True)}"


class FieldOperator:
    """One call that the graph hands back to Python, as the warm-up step showed it.

    Attributes:
        sampling: Whether a check follows this step.
        ready: Whether this step's plan has waited long enough to be compiled.
    """

    def __init__(
        self, name: str, interaction: Interaction, query: Query, shape: tuple[int, ...]
    ) -> None:
        self.name, self.interaction, self.shape, self.sampling = name, interaction, shape, False
        self.ready, self._traceable = False, True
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
            call = call_of(self.interaction, query)
            field = self._fused(call, scope.choices[self.name]) if self.ready else None
            if field is None:
                field = field_in_step(scope, self.name, call)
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

    def _fused(self, call: Call, choice: Choice) -> Tensor | None:
        """The field from a graph, or None if the method or the kernel does not allow one."""
        method, query, plan = call.method, call.query, choice["plan"]
        if not (self._traceable and isinstance(method, Method) and method.fuses(query, plan)):
            return None
        shapes = query.x.shape, query.y.shape, query.value_shape
        kind = _key(self.name, plan), *shapes, query.x.dtype, query.x.device
        try:
            with full_precision(query.x):
                return _compile.compiled(_apply, *kind)(method, query, plan)
        except (_compile.CompileError, torch.OutOfMemoryError) as error:
            self._traceable = False
            cause = str(error).partition("\n")[0]
            warn(f"The field of {call.name} runs eagerly within the compiled step: {cause}.")
            return None

    @torch.no_grad()
    def _on(self, few: Query) -> Tensor:
        method = call_of(self.interaction, few).method
        with without_trace(self.interaction.modules(), few.x.device):
            return method.apply(few) if isinstance(method, Formula) else few.exact()


def _apply(method: Method[Plan], query: Query, plan: Plan) -> Tensor:
    return method.apply(query, plan).contiguous()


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
