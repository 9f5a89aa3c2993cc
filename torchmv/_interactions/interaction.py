"""What all interactions share: their arguments, and their part in a solve."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from torchmv._device import full_precision, running, warm_heap
from torchmv._fusion import untraced
from torchmv._interactions import detour
from torchmv._interactions.call import Call, Scope
from torchmv._interactions.fit import Fit
from torchmv._law import Law, bounds_of, is_padded, shard_of

# A compiled graph may hold temporaries of this many numbers.
TRACED = 1 << 22


class Interaction(nn.Module, ABC):
    """A way to compute the field E[k(x, Y)] of a kernel."""

    # The function of two views that exact sums use, if there is one.
    kernel: Any
    # Whether ranks can share a law by exchanging summaries.
    _shareable = True
    # How an adaptive interaction lays out its nodes.
    _method: type[Fit] | None = None

    def __init__(self) -> None:
        super().__init__()
        # One that a drift builds anew in each step may close over that step's tensors.
        self._transient = running.scope is not None

    def forward(self, x: Tensor, law: Law, values: Tensor | None = None) -> Tensor:
        """E[k(x, Y)], or E[k(x, Y) v], of shape (*batch, n, *out).

        Args:
            x: Points (*batch, n, d), which need not be the law's own.
            law: The law of Y.
            values: v for each of the law's particles, (*batch, N, *v). It broadcasts against the
                kernel's value.
        """
        if running.scope is None:
            return untraced(self._alone, x, law, values)
        return self._within(running.scope, self._call(x, law, values))

    @torch.no_grad()
    def error(self, x: Tensor, law: Law, values: Tensor | None = None) -> float:
        """The field's error against exact sums at 256 probes, as `tol` defines it.

        That is the RMS error over x, relative to the RMS of the kernel over pairs and of the
        values. Of a batch it is the largest. An exact interaction gives 0.
        """
        return 0.0

    @abstractmethod
    def _field(self, call: Call) -> Tensor:
        """The field at the call's targets."""

    def _traceable(self, call: Call) -> bool:
        """Whether the compiler may see the field whole, with no tiles and no plan."""
        return True

    def _may_detour(self) -> bool:
        """Whether some calls are not traceable."""
        return False

    def _audit(self, call: Call, refine: bool = True) -> tuple[float | None, bool]:
        """The measured error, if it is checked, and whether that took all the particles."""
        return None, False

    def _warns_above(self) -> float:
        return math.inf

    def _admit(self, call: Call) -> None:
        """Refuse what the method cannot serve."""

    def _verified(self, call: Call) -> Tensor:
        """The field of a call outside a solve, which no later check will see."""
        field = self._field(call)
        self._require_finite(call, field)
        return field

    def _call(self, x: Tensor, law: Law, values: Tensor | None) -> Call:
        call = Call.of(self, x, law, values)
        if not self._shareable and shard_of(law).group is not None:
            raise ValueError(
                f"{type(self).__name__} needs every particle, so ranks cannot share its law. Use "
                "mv.Projected or mv.Convolution, or solve in one process, without group=."
            )
        self._admit(call)
        return call

    def _alone(self, x: Tensor, law: Law, values: Tensor | None) -> Tensor:
        call = self._call(x, law, values)
        warm_heap()
        with full_precision(call.x):
            field = self._verified(call)
            if x is not law.particles or not is_padded(law) or law.weights is None:
                return field
            # Padding gets its own field, apart, unless it lies so far out that it must be junk.
            low, high = bounds_of(law)
            near = ((x - call.x).abs() <= 4 * (high - low)).all(-1, keepdim=True)
            apart = self._field(self._call(torch.where(near, x, call.x), law, values))
            real = law.weights.reshape(*x.shape[:-1], *[1] * (field.ndim - x.ndim + 1)) > 0
            return torch.where(real, field, apart)

    def _within(self, scope: Scope, call: Call) -> Tensor:
        name = f"{scope.count}:{type(self).__name__}:{call.x.shape[-1]}"
        scope.calls[name], place = call, scope.count
        scope.count += 1
        call.key = None if scope.key is None else (scope.key, place)
        if torch.compiler.is_compiling() and not self._traceable(call):
            return detour.take(scope, name, call)
        with full_precision(call.x):
            if self._method is not None:
                call.plan = scope.plans.get(name)
            field = self._field(call)
        if call.plan is not None:
            scope.plans[name] = call.plan
        if scope.careful:
            self._require_finite(call, field)
            if not self._traceable(call):
                scope.detours[name] = detour.Detour(call, field)
        return field

    def _require_finite(self, call: Call, field: Tensor) -> None:
        if not call.worst(0 * field.detach().sum()):
            return
        for name, array in {"x": call.x, "The law": call.y, "values": call.values}.items():
            if array is not None and call.worst(~array.isfinite().all()):
                raise ValueError(f"{name} holds numbers that are not finite. Remove those rows.")
        raise ValueError(
            f"The kernel of {type(self).__name__} is not finite for some points between "
            f"{-call.worst(-call.y):.4g} and {call.worst(call.y):.4g}. It must be finite at x = y "
            "too, so soften a singularity, as in (r² + ε²)^(-1/2). If it is finite on the "
            "particles but not on the box round them, use mv.Direct or mv.RandomBatch."
        )
