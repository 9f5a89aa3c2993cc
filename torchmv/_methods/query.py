"""The arguments of one call of an interaction, checked and brought to one shape."""

from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from torchmv._arguments import cloud, widened
from torchmv._device import peak
from torchmv._law import (
    Law,
    corners_of,
    count_of,
    filled,
    is_padded,
    masses_of,
    moved,
    population_of,
    shard_of,
    unchecked_law,
)
from torchmv._methods.pairs import Kernel, Shape, flat, pair_sums
from torchmv._scope import running

# What `tol` bounds: the error relative to the kernel's RMS over pairs; relative to E|k(x, Y)| at
# each point; or the error of the ratio of the other channels to the last, whose values are 1.
Measure = Literal["rms", "local", "ratio"]
# Up to this dimension grids and trees serve, and errors lie at a cloud's corners. Beyond it they
# lie in its clusters.
LOW_DIMENSION = 3


@dataclass
class Query:
    """The field E[k(x, Y) v] that is asked for. Padding has weight 0 and lies on a real particle.

    Attributes:
        kernel: k, from two views (*batch, n, m, d) to (*batch, n, m, *out).
        targets: The points x, with the weights that the error has there. It is `law` itself when
            the field is wanted at the law's own particles.
        law: The law of Y.
        values: v as (*batch, N, V), or None for 1.
        value_shape: The shape of one particle's value, which has V entries.
        tol: The bound on the error.
        measure: How the error is defined.
        key: In a solve, the step's key for random draws and the index of this call's draws.
        cache: Room for a method to keep work that its `apply` and `estimate` share.
    """

    kernel: Kernel
    targets: Law
    law: Law
    values: Tensor | None
    value_shape: Shape
    tol: float
    measure: Measure = "rms"
    key: tuple[Tensor, int] | None = None
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def x(self) -> Tensor:
        """The points at which the field is wanted, (*batch, n, d)."""
        return self.targets.particles

    @property
    def y(self) -> Tensor:
        """The law's particles on this rank, (*batch, N, d)."""
        return self.law.particles

    def masses(self) -> Tensor:
        """Weight times value, (*batch, N, V)."""
        weights = masses_of(self.law)[..., None]
        return weights if self.values is None else weights * self.values

    def sums(self, x: Tensor, y: Tensor, masses: Tensor) -> Tensor:
        """Σ_j k(x_i, y_j) m_j for any points, and masses (*batch, m, V), in O(n + m) memory."""
        return pair_sums(self.kernel, x, y, masses, self.value_shape)

    def exact(self) -> Tensor:
        """The field by direct summation."""
        shard = shard_of(self.law)
        return self.sums(self.x, shard.join(self.y, -2), shard.join(self.masses(), -2))


def operands(x: Tensor, law: Law, values: Tensor | None) -> tuple[Law, Law, Tensor | None, Shape]:
    """A user's arguments as the `targets`, `law`, `values` and `value_shape` of a query."""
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
        values, shape = value_columns(values, law)
    population, sources = population_of(law), filled(law)
    if own:
        return sources if population is law else filled(population), sources, values, shape
    scope = running.scope
    # A function of the state, such as some of its coordinates, has the state's weights.
    like_state = x.shape == y.shape and x.dtype == y.dtype
    if like_state and scope is not None and population.weights is scope.law.weights:
        return moved(population, x), sources, values, shape
    if x.shape[:-2] != y.shape[:-2] or x.dtype != y.dtype:
        x, sources, values = _matched(x, sources, values)
    return unchecked_law(x, None, shard_of(law).evenly(x.shape[-2])), sources, values, shape


def worst(query: Query, array: Tensor) -> float:
    """The largest entry on any rank, with NaN as infinity. Waits for the device."""
    array = array.to(query.x.dtype).nan_to_num(nan=torch.inf, posinf=torch.inf)
    return peak(shard_of(query.law).max(array.max()))


def counts(query: Query) -> tuple[int, int]:
    """The most targets and sources in a system, as all ranks see them. Waits for the device."""
    if "counts" not in query.cache:
        sources = count_of(query.law)
        targets = sources if query.targets is query.law else count_of(query.targets)
        if shard_of(query.law).group is not None:
            targets = int(worst(query, query.x.new_full((), targets)))
        query.cache["counts"] = targets, sources
    return query.cache["counts"]


def box_of(query: Query, law: Law) -> Tensor:
    """`corners_of` the query's law or its targets. Those of the law are found only once."""
    if law is not query.law or torch.compiler.is_compiling():
        return corners_of(law)
    if "bounds" not in query.cache:
        query.cache["bounds"] = corners_of(law)
    return query.cache["bounds"]


def value_columns(values: Tensor, law: Law) -> tuple[Tensor, Shape]:
    """A user's values as (*batch, N, V), with 0 for padding, and the shape of one of them."""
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
