"""One use of an interaction, and the step of a solve that it belongs to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmv._arguments import cloud, widened
from torchmv._device import peak, running
from torchmv._interactions.pairs import Shape, flat, pair_sums
from torchmv._law import Law, filled, is_padded, masses_of, moved, shard_of, unchecked_law


class Plan(NamedTuple):
    """The choices of an adaptive interaction. They change only at a check, on the host."""

    # Nodes on each axis; 0 for all pairs.
    size: int
    # Particles at each end of each axis that stay outside the box, as nodes of their own.
    strays: int = 0
    # How often the least width of a box has been divided, for a kernel of a tiny length scale.
    zoom: int = 0
    # The size below which exact sums have contradicted the estimated error.
    least: int = 0


@dataclass
class Call:
    """The arguments of an interaction, checked and on one batch shape, with padding filled."""

    interaction: Any
    # The points at which the field is wanted, with the weights that its error has there.
    targets: Law
    law: Law
    # (*batch, N, V), and the shape of one particle's value.
    values: Tensor | None
    value_shape: Shape
    # The step's key for random draws, and this call's place in the step.
    key: tuple[Tensor, int] | None = None
    plan: Plan | None = None
    fit: Any = None
    # Whether the passes over particles may run compiled.
    fused: bool = False

    @staticmethod
    def of(interaction: Any, x: Tensor, law: Law, values: Tensor | None) -> "Call":
        if not isinstance(law, Law):
            raise TypeError(f"law must be a Law, got {type(law).__name__}. Pass mv.Law(particles).")
        y, own = law.particles, x is law.particles
        if not own:
            x = widened(cloud("x", x))
            if x.shape[-1] != y.shape[-1]:
                raise ValueError(
                    f"x {tuple(x.shape)} and the law's particles {tuple(y.shape)} must have the "
                    "same number of coordinates. Choose the law's with law.map."
                )
        shape: Shape = ()
        if values is not None:
            values, shape = _values(values, law)
        law = filled(law)
        if own:
            return Call(interaction, law, law, values, shape)
        if x.shape[:-2] != y.shape[:-2] or x.dtype != y.dtype:
            x, law, values = _matched(x, law, values)
        scope, count = running.scope, x.shape[-2]
        if scope is not None and law.weights is scope.law.weights and count == y.shape[-2]:
            return Call(interaction, moved(law, x), law, values, shape)
        return Call(
            interaction, unchecked_law(x, None, shard_of(law).evenly(count)), law, values, shape
        )

    @property
    def x(self) -> Tensor:
        return self.targets.particles

    @property
    def y(self) -> Tensor:
        return self.law.particles

    def masses(self) -> Tensor:
        """Weight times value, (*batch, N, V)."""
        weights = masses_of(self.law)[..., None]
        return weights if self.values is None else weights * self.values

    def sums(self, x: Tensor, y: Tensor, masses: Tensor) -> Tensor:
        """Σ_j k(x_i, y_j) m_j for the interaction's kernel."""
        return pair_sums(self.interaction.kernel, x, y, masses, self.value_shape)

    def exact(self) -> Tensor:
        """The field from all pairs."""
        share = shard_of(self.law)
        return self.sums(self.x, share.join(self.y, -2), share.join(self.masses(), -2))

    def units(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """Sizes (*batch, 1, 1) of a field (*batch, n, C) and of its kernel, by which to divide
        them so that their squares stay within the dtype's range.
        """
        unit = self._largest(field)
        return unit, unit if self.values is None else unit / self._largest(self.values)

    def _largest(self, array: Tensor) -> Tensor:
        largest = shard_of(self.law).max(array.abs().amax((-2, -1), keepdim=True))
        return torch.where(largest > 1e-35, largest, 1)

    def worst(self, array: Tensor) -> float:
        """The largest entry on any rank, with NaN as infinity. Waits for the device."""
        array = array.to(self.x.dtype).nan_to_num(nan=torch.inf, posinf=torch.inf)
        return peak(shard_of(self.law).max(array.max()))

    def relative(self, error: Tensor, kernel: Tensor) -> float:
        """The error that `tol` bounds, from mean squares (*batch,) that are in `units`."""
        if self.values is not None:
            squares = (self.values / self._largest(self.values)).square().mean(-1)
            kernel = kernel * self.law.mean(lambda _: squares)[..., 0]
        ratio = error / kernel
        return self.worst(torch.where(error == 0, 0, ratio)) ** 0.5


@dataclass
class Scope:
    """What the interactions know of the solve that calls them, and what they leave for its checks.

    A call is named by its place in the step, so one module used twice has two plans.
    """

    law: Law
    plans: dict[str, Plan] = field(default_factory=dict)
    # The latest call of each name.
    calls: dict[str, Call] = field(default_factory=dict)
    count: int = 0
    key: Tensor | None = None
    # Whether each field is checked at once for finite values, which waits for the device.
    careful: bool = False
    # Whether a check follows this step.
    sampling: bool = False
    # For each call that a compiled step hands back to Python, how to make it.
    detours: dict[str, Any] = field(default_factory=dict)

    @property
    def revocable(self) -> bool:
        """Whether a check may ask for steps to be taken again."""
        return bool(self.plans or self.detours)

    def run(self, key: Tensor, step: Callable[..., Tensor], *args: Any) -> Tensor:
        """Take a step, whose interactions find this scope, and draw from `key`."""
        outer, running.scope, self.count, self.key = running.scope, self, 0, key
        try:
            return step(*args)
        finally:
            running.scope = outer


def _values(values: Tensor, law: Law) -> tuple[Tensor, Shape]:
    y = law.particles
    if not isinstance(values, Tensor) or values.shape[: y.ndim - 1] != y.shape[:-1]:
        got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"values must be a tensor whose shape starts with {tuple(y.shape[:-1])}, one value "
            f"for each of the law's particles; got {got}."
        )
    if values.is_complex():
        raise TypeError(f"values must be real, got {values.dtype}. Use torch.view_as_real.")
    shape, values = tuple(values.shape[y.ndim - 1 :]), flat(values.to(y.dtype), y.ndim - 1)
    if is_padded(law) and law.weights is not None:
        values = torch.where(law.weights[..., None] > 0, values, 0)
    return values, shape


def _matched(x: Tensor, law: Law, values: Tensor | None) -> tuple[Tensor, Law, Tensor | None]:
    y, weights = law.particles, law.weights
    try:
        batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    except RuntimeError:
        raise ValueError(
            f"The batch axes of x {tuple(x.shape)} and of the law's particles {tuple(y.shape)} "
            "must broadcast."
        ) from None
    dtype = torch.promote_types(x.dtype, y.dtype)
    x, y = (points.to(dtype).expand(*batch, -1, -1) for points in (x, y))
    weights = None if weights is None else weights.to(dtype).expand(*batch, -1)
    values = None if values is None else values.to(dtype).expand(*batch, -1, -1)
    return x, unchecked_law(y, weights, shard_of(law)), values
