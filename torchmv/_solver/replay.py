"""Runs a step's graph again without Dynamo, whose checks take a tenth of a large step's time.

Dynamo checks that the Python state which a graph was traced from still holds, and then makes the
step's changes to that state. Both are needless while no other code runs, if the step changes
nothing but its scope.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchmv._fusion import compiled, inductor

Graph = Callable[..., Sequence[Any]]
# What Dynamo calls the objects that any step changes.
_OURS = ".running.scope", ".running.scope.calls"


class _Latest(threading.local):
    # The graph that has just run in this thread, its arguments and its results.
    run: tuple[Graph, Sequence[Any], Sequence[Any]] | None = None


_latest = _Latest()


class _Wiring(NamedTuple):
    graph: Graph
    # For each argument, its place among the step's inputs, or else the argument itself.
    arguments: Sequence[tuple[int | None, Any]]
    result: int

    def matches(self, other: "_Wiring") -> bool:
        pairs = zip(self.arguments, other.arguments, strict=False)
        return self.graph is other.graph and all(i == j and a is b for (i, a), (j, b) in pairs)


class Replay:
    """A compiled function, of which only some tensors, the inputs, change from call to call.

    Attributes:
        ready: Whether `again` may be called. Clear it when any other code has run.
    """

    def __init__(self, f: Callable[..., Tensor]) -> None:
        self._f, self.ready = compiled(f, _backend), False
        self._wiring: _Wiring | None = None

    def checked(self, inputs: Sequence[Tensor], *args: Any) -> Tensor:
        """f(*args), through Dynamo."""
        _latest.run = None
        result = self._f(*args)
        run, _latest.run = _latest.run, None
        before, self._wiring = self._wiring, None if run is None else _wired(inputs, result, *run)
        # Two calls must agree, which rules out arguments such as Python's random numbers.
        self.ready = bool(before and self._wiring and before.matches(self._wiring))
        return result

    def again(self, inputs: Sequence[Tensor]) -> Tensor:
        """The latest call, on other inputs."""
        assert self._wiring is not None
        graph, arguments, result = self._wiring
        return graph(*[value if i is None else inputs[i] for i, value in arguments])[result]


def _wired(
    inputs: Sequence[Tensor], result: Tensor, graph: Graph, args: Sequence[Any], out: Sequence[Any]
) -> _Wiring:
    places = {id(x): i for i, x in enumerate(inputs)}
    arguments = [(places[id(x)], None) if id(x) in places else (None, x) for x in args]
    return _Wiring(graph, arguments, [id(x) for x in out].index(id(result)))


def _backend(module: Any, examples: list[Any]) -> Graph:
    from torch._dynamo.symbolic_convert import InstructionTranslator

    changed = InstructionTranslator.current_tx().output.get_replayed_side_effect_source_refs()
    graph: Graph = inductor(module, examples)

    def watched(*args: Any) -> Sequence[Any]:
        results = graph(*args)
        _latest.run = graph, args, results
        return results

    return watched if all(source.endswith(_OURS) for source in changed) else graph
