"""What all interactions share: their arguments, and their part in a solve."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchmv._compile import untraced
from torchmv._device import full_precision, warm_heap
from torchmv._errors import AccuracyWarning, warn
from torchmv._law import Law, bounds_of, is_padded, population_of, shard_of
from torchmv._methods import controller
from torchmv._methods.averaging import Averaging
from torchmv._methods.budget import HORIZON
from torchmv._methods.controller import Call
from torchmv._methods.method import TRACED, Formula, Method
from torchmv._methods.pairs import Kernel, Shape, flat
from torchmv._methods.query import Measure, Query, operands, value_columns
from torchmv._methods.relative import ratio_of
from torchmv._methods.validation import mixed_pairs, negative_weights, require_finite
from torchmv._scope import Scope, running


class Interaction(nn.Module, ABC):
    """A way to compute the field E[k(x, Y)] of a kernel. A subclass chooses its `_method`."""

    # The function of two views that direct summation uses, if there is one.
    kernel: Any
    _measure: Measure = "rms"

    def __init__(self) -> None:
        super().__init__()
        if running.scope is not None:
            running.scope.builds = True

    def forward(self, x: Tensor, law: Law, values: Tensor | None = None) -> Tensor:
        """E[k(x, Y)], or E[k(x, Y) v], of shape (*batch, n, *out).

        Args:
            x: Points (*batch, n, d), which need not be the law's own.
            law: The law of Y.
            values: v for each of the law's particles, (*batch, N, *v). It broadcasts against the
                kernel's value.
        """
        return self._field(x, law, values, self._measure)

    def average(self, x: Tensor, law: Law, values: Tensor) -> Tensor:
        """E[k(x, Y) v] / E[k(x, Y)] for a scalar kernel k ≥ 0, of shape (*batch, n, *v).

        Both sums come from one pass. `tol` bounds the RMS error of the ratio, relative to the RMS
        of the values. The result is 0 where there is no mass nearby, that is, where E[k(x, Y)] is
        0 or about to underflow: below 1e-31 in float32, and 1e-292 in float64.

        Args:
            x: Points (*batch, n, d), which need not be the law's own.
            law: The law of Y.
            values: v for each of the law's particles, (*batch, N, *v).

        Examples:
            >>> y, v = torch.tensor([[0.0], [0.1]]), torch.tensor([1.0, 3.0])
            >>> window = mv.Direct(lambda x, y: (x - y).abs() < 1)
            >>> window.average(torch.tensor([[0.0], [1.05], [5.0]]), mv.Law(y), v)
            tensor([2., 3., 0.])
        """
        if values is None:
            raise TypeError("average needs values, one for each of the law's particles; got None.")
        columns, shape = value_columns(values, law)
        columns = torch.cat([columns, torch.ones_like(columns[..., :1])], -1)
        # Two more axes keep a vector or matrix kernel apart from the columns, so that it shows.
        both = self._field(x, law, columns[..., None, None], "ratio")
        axes = max(x.ndim, law.particles.ndim) - 1
        ratio = ratio_of(flat(both, axes), columns, shard_of(law))
        return ratio.reshape((*both.shape[:axes], *shape))

    @torch.no_grad()
    def error(self, x: Tensor, law: Law, values: Tensor | None = None) -> float:
        """The field's error against direct summation at 256 probes, as `tol` defines it.

        That is the RMS error over x, relative to the RMS of the kernel over pairs and of the
        values. Of a batch it is the largest. An exact interaction gives 0.
        """
        if self._tolerance() is None:
            return 0.0
        call = self._call(self._query(*operands(x, law, values), self._measure))
        with full_precision(call.query.x):
            return controller.error_of(call, controller.verified_field(call)[0], 256)

    @abstractmethod
    def _method(self, query: Query) -> Method[Any] | Formula:
        """How to compute this field. It raises if the interaction cannot serve the query."""

    def _tolerance(self) -> float | None:
        """The error above which to warn; None for an exact interaction."""
        return None

    def _checked(self) -> bool:
        """Whether to compare the field with direct summation."""
        return self._tolerance() is not None

    def _pair_kernel(self) -> Kernel:
        kernel = getattr(self, "kernel", None)
        return _no_kernel if kernel is None else kernel

    def _query(
        self, targets: Law, law: Law, values: Tensor | None, shape: Shape, measure: Measure
    ) -> Query:
        tol = self._tolerance() or math.inf
        return Query(self._pair_kernel(), targets, law, values, shape, tol, measure)

    def _call(self, query: Query) -> Call:
        method = self._method(query)
        if query.measure == "ratio" and isinstance(method, Method):
            method = Averaging(method)
        return Call(self, method, query, self._checked())

    def _field(self, x: Tensor, law: Law, values: Tensor | None, measure: Measure) -> Tensor:
        if (scope := running.scope) is None:
            return untraced(self._alone, x, law, values, measure)
        query = self._query(*operands(x, law, values), measure)
        name, draws = scope.enter(self, query.x.shape[-1])
        query.key = None if scope.key is None else (scope.key, draws)
        scope.calls[name] = self, query
        if name in scope.operators:
            return scope.operators[name](query)
        return field_in_step(scope, name, self._call(query))

    def _alone(self, x: Tensor, law: Law, values: Tensor | None, measure: Measure) -> Tensor:
        """The field of a call outside a solve, checked at once."""
        query = self._query(*operands(x, law, values), measure)
        call = self._call(query)
        warm_heap()
        with full_precision(query.x):
            field, verdict = controller.verified_field(call)
            if fault := kernel_fault(self, query) or controller.complaint(call, verdict.finding):
                warn(fault, AccuracyWarning)
            elif notice := controller.cost_notice(call, verdict.choice):
                warn(notice)
            everyone = population_of(law)
            if x is not law.particles or not is_padded(everyone) or everyone.weights is None:
                return field
            # Particles of weight 0 were moved onto a real one. A second call gives the field where
            # they lie, unless that is so far from the cloud that they must hold junk.
            low, high = bounds_of(everyone)
            near = ((x - query.x).abs() <= 4 * (high - low)).all(-1, keepdim=True)
            others = self._query(*operands(torch.where(near, x, query.x), law, values), measure)
            apart = controller.field(self._call(others), None)[0]
            real = everyone.weights.reshape(*x.shape[:-1], *[1] * (field.ndim - x.ndim + 1)) > 0
            return torch.where(real, field, apart)


def call_of(interaction: Interaction, query: Query) -> Call:
    """A query as the controller takes it."""
    return interaction._call(query)


def field_in_step(scope: Scope, name: str, call: Call) -> Tensor:
    """The field of a call in a solve, on the plan that the step was given."""
    traceable = isinstance(call.method, Formula) and call.method.traceable
    if torch.compiler.is_dynamo_compiling() and not traceable:
        raise RuntimeError(f"The model now calls {call.name}, which its first step did not.")
    if name not in scope.choices and not traceable:
        call = replace(call, steps=min(scope.steps, HORIZON))
    with full_precision(call.query.x):
        field, choice = controller.field(call, scope.choices.get(name))
    if choice is not None:
        scope.choices[name] = choice
    if not traceable:
        scope.shapes[name] = tuple(field.shape)
    if scope.validating:
        require_finite(call.name, call.query, field, on_particles=not (choice and choice["plan"]))
    return field


def kernel_fault(interaction: Interaction, query: Query) -> str | None:
    """A warning if the interaction's kernel is not a function of single pairs, or not a weight."""
    if query.kernel is _no_kernel or not getattr(interaction, "check", True):
        return None
    name, modules = type(interaction).__name__, list(interaction.modules())
    fault = mixed_pairs(name, query, modules)
    return fault or (negative_weights(name, query, modules) if query.measure == "ratio" else None)


def fits_a_graph(interaction: Interaction, query: Query, partners: int) -> bool:
    """Whether the compiler may hold all pairs at once, by the widths of points and parameters."""
    widths = [query.x.shape[-1], *(p.shape[0] for p in interaction.parameters() if p.ndim)]
    return query.x.shape[:-1].numel() * partners * max(1, max(widths) // 8) <= TRACED


def refuse_ranks(interaction: Interaction, query: Query) -> None:
    """Raise if the law is spread over several processes."""
    if shard_of(query.law).group is not None:
        raise ValueError(
            f"{type(interaction).__name__} needs every particle, so ranks cannot share its law. "
            "Use mv.Projected, mv.Convolution or mv.Radial, or solve in one process, without "
            "group=."
        )


def _no_kernel(x: Tensor, y: Tensor) -> Tensor:
    raise ValueError("Exact sums need the kernel itself. Pass kernel= to the Expansion.")
