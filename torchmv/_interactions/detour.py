"""Fields that a compiled step hands back to Python, through an operator that is opaque to it.

A field that needs tiles would take O(N²) memory in a graph, and one with a plan would recompile
whenever the plan changed. Behind the operator both stay as they are in eager mode.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchmv._device import full_precision, running
from torchmv._interactions.call import Call, Scope
from torchmv._interactions.fit import Fit
from torchmv._interactions.pairs import evaluate
from torchmv._law import moved, shard_of, unchecked_law


class Detour:
    """What an eager step has shown of one call, and what its latest run left."""

    def __init__(self, call: Call, field: Tensor) -> None:
        self.interaction, self.shape = call.interaction, list(field.shape)
        self.own, self.value_shape = call.targets is call.law, call.value_shape
        self.shares = shard_of(call.targets), shard_of(call.law)
        self.dispatch = (
            torch._C._dispatch_tls_local_include_set(),
            torch._C._dispatch_tls_local_exclude_set(),
        )
        self.fit: Fit | None = None
        self._sample: tuple[Call, Tensor] | None = None

    def is_stale(self, call: Call) -> bool:
        """Whether the step has changed the kernel, which a graph does only after it has run."""
        if call.interaction is not self.interaction:
            return True
        if self._sample is None:
            return False
        few, before = self._sample
        return bool(few.worst(~torch.isclose(_values(few), before, 0, 0, equal_nan=True)))

    def run(self, scope: Scope, name: str, call: Call) -> Tensor:
        call.plan = scope.plans.get(name)
        with full_precision(call.x):
            field = self.interaction._field(call)
            self.fit = call.fit
            if scope.sampling:
                x, y = call.x[..., :8, :].clone(), call.y[..., -8:, :].clone()
                few = replace(
                    call, targets=moved(call.targets, x), law=moved(call.law, y), values=None
                )
                self._sample = few, _values(few).clone()
        return field.contiguous()


def _values(call: Call) -> Tensor:
    """The user's function at a few points."""
    if hasattr(call.interaction, "coefficients"):
        return call.interaction.coefficients(call.x)
    return evaluate(call.interaction.kernel, call.x, call.y)


def take(scope: Scope, name: str, call: Call) -> Tensor:
    """The call's field, inside a graph."""
    key, place = call.key or (None, 0)
    arrays = call.x, call.targets.weights, call.y, call.law.weights, call.values, key
    return torch.ops.torchmv.field(*arrays, place, name, scope.detours[name].shape)


def _field(
    x: Tensor,
    x_weights: Tensor | None,
    y: Tensor,
    y_weights: Tensor | None,
    values: Tensor | None,
    key: Tensor | None,
    place: int,
    name: str,
    shape: list[int],
) -> Tensor:
    scope = running.scope
    way = scope.detours[name]
    law = unchecked_law(y, y_weights, way.shares[1])
    targets = law if way.own else unchecked_law(x, x_weights, way.shares[0])
    drawn = None if key is None else (key, place)
    call = Call(way.interaction, targets, law, values, way.value_shape, drawn, fused=True)
    # A graph's first run calls its operators below autograd, where a kernel could not
    # differentiate a potential, and the fused passes would compile a second time.
    with torch._C._ForceDispatchKeyGuard(*way.dispatch):
        return way.run(scope, name, call)


_LIBRARY = torch.library.Library("torchmv", "FRAGMENT")
_LIBRARY.define("field" + torch.library.infer_schema(_field, mutates_args=()))
_LIBRARY.impl("field", _field, "CompositeExplicitAutograd")
_LIBRARY.impl("field", lambda x, *rest: x.new_empty(rest[-1]), "Meta")
