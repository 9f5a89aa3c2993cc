"""Chebyshev interpolation of a kernel in both its arguments, on boxes that follow the cloud."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchmv._bases.products import moments
from torchmv._device import constant
from torchmv._law import Law
from torchmv._methods.boxes import Box, Fit, GridMethod, GridPlan, least_width, product
from torchmv._methods.pairs import contract, evaluate, flat, mean_square
from torchmv._methods.query import Query
from torchmv._methods.relative import relative, units
from torchmv._operators.basis import along, series, standard
from torchmv._operators.families import CHEBYSHEV

# Odd, so that a symmetric field's last term is not one that vanishes.
_SIZES = (9, 11, 13, 15, 17, 19, 21, 23, 25, 29, 31, 39, 47, 57, 69, 85, 105, 129, 161, 201, 257)
_LARGEST = {1: 257, 2: 69, 3: 25}
# Points at which the error is estimated.
_POINTS = 96


class _Frame:
    """The map from a box to the standard cube, and the nodes in it."""

    def __init__(self, box: Box, size: int, narrowing: int) -> None:
        low, high = box
        centre = (low + high) / 2
        # Far from the origin, the outer nodes must still round to different numbers.
        grain = centre.abs() * (torch.finfo(low.dtype).eps * (size + 1) ** 2 / 4)
        half = torch.maximum(high - low, 2 * grain).clamp(min=least_width(low, narrowing)) / 2
        self.frame = torch.cat([centre, half], -2)
        self._rules: dict[int, tuple[Tensor, Tensor]] = {}

    def rule(self, size: int) -> tuple[Tensor, Tensor]:
        """The nodes (*batch, size**d, d), and for each axis the map from moments to masses."""
        if size not in self._rules:
            roots = tuple(math.sin(math.pi * ((i + 0.5) / size - 0.5)) for i in range(size))
            lines = torch.addcmul(*self.frame.chunk(2, -2), constant(roots, self.frame)[:, None])
            # Interpolating on the nodes as they were rounded keeps a far cloud accurate.
            values = CHEBYSHEV.matrix(standard(lines, self.frame), size)
            inverse = torch.linalg.inv_ex(values).inverse
            self._rules[size] = product(lines), inverse
        return self._rules[size]

    def moments(self, law: Law, values: Tensor | None, size: int) -> Tensor:
        return moments(CHEBYSHEV, size, law, self.frame, values)

    def masses(self, gamma: Tensor, size: int) -> Tensor:
        """Masses at the nodes that have the moments γ."""
        for axis, inverse in enumerate(self.rule(size)[1].unbind(-3)):
            gamma = along(axis, inverse, gamma)
        return gamma


class Interpolation(GridMethod):
    """The projected particle method on Chebyshev polynomials."""

    # In space, where the cost is size⁶, even a box made smaller by a few outliers pays.
    FIRST: ClassVar = {1: (19, 0), 2: (17, 0), 3: (13, 32)}
    GENEROUS: ClassVar = {1: 105, 2: 39, 3: 19}

    def fit(self, query: Query, plan: GridPlan) -> Fit:
        return _Fit(query, plan)

    def sizes(self, query: Query) -> list[int]:
        return [size for size in _SIZES if size <= _LARGEST[query.x.shape[-1]]]

    def node_cost(self, query: Query, size: int) -> float:
        return size ** (2 * query.x.shape[-1])

    def next_size(self, size: int, excess: float, dim: int) -> float:
        # The error of a smooth kernel falls geometrically. Overshooting costs size^2d.
        return size * min(1 + math.log10(excess) / (4 + 2 * dim), 1 + 1 / dim)

    def remedy(self, query: Query) -> str:
        return (
            "The kernel is too rough, or too narrow beside the cloud, for polynomials. Use "
            "mv.Radial if it depends on the distance alone, mv.Convolution if on x − y alone, or "
            "else mv.RandomBatch or mv.Direct."
        )


class _Fit(Fit):
    """k(x, y) ≈ Σ L_a(x) k(ξ_a, η_b) L_b(y), for the Lagrange polynomials L of the nodes."""

    def estimate(self, query: Query) -> float:
        """Compare with sums at points between the target nodes, from two sets of source nodes.

        The nodes of the next size lie between these, where a kink or a narrow peak shows.
        """
        size, axes = self.plan["size"], query.x.ndim - 1
        source, finer = self._source, size + 1
        fine = plain = source.masses(self._gamma, finer)
        if query.values is not None:
            inner = self._inner(query.law, self._boxes[1])
            plain = source.masses(source.moments(inner, None, finer), finer)
        where = plain
        if self._target is not source:
            inner = self._inner(query.targets, self._boxes[0])
            where = self._target.masses(self._target.moments(inner, None, finer), finer)
        running = where[..., 0].abs().cumsum(-1)
        levels = constant(tuple((i + 0.5) / _POINTS for i in range(_POINTS)), running)
        rows = torch.searchsorted(running, levels * running[..., -1:])
        rows = rows.clamp(max=running.shape[-1] - 1)[..., None]
        x = self._target.rule(finer)[0].take_along_dim(rows, -2)

        same = flat(query.sums(x, self._nodes(target=False), self._masses), axes)
        k = evaluate(query.kernel, x, source.rule(finer)[0])
        other = flat(contract(k, fine, query.value_shape), axes)
        found = self._gather(x)
        if self._extra is not None:
            found = found - flat(query.sums(x, *self._extra), axes)
        unit, kernel_unit = units(query, torch.cat([found, same, other], -1))
        errors = ((found - same) / unit).square() + ((same - other) / unit).square()
        squares = mean_square(k, kernel_unit, plain).mean(-1).abs()
        return relative(query, errors.mean((-2, -1)), squares)

    def _place(self, query: Query, target: Box, source: Box) -> None:
        size, narrowing = self.plan["size"], self.plan["narrowing"]
        self._source = _Frame(source, size, narrowing)
        self._target = self._source if target is source else _Frame(target, size, narrowing)

    def _nodes(self, target: bool) -> Tensor:
        return (self._target if target else self._source).rule(self.plan["size"])[0]

    def _spread(self, query: Query, law: Law) -> Tensor:
        # The estimate needs one degree more than the field.
        size, dim = self.plan["size"], query.x.shape[-1]
        self._gamma = self._source.moments(law, query.values, size + 1)
        cube = self._gamma.unflatten(-2, (size + 1,) * dim)[..., *[slice(size)] * dim, :]
        self._masses = self._source.masses(cube.flatten(-dim - 1, -2), size)
        return self._masses

    def _transfer(self, query: Query, masses: Tensor) -> Tensor:
        return query.sums(self._nodes(target=True), self._nodes(target=False), masses)

    def _keep(self, nodal: Tensor) -> None:
        for axis, inverse in enumerate(self._target.rule(self.plan["size"])[1].unbind(-3)):
            nodal = along(axis, inverse.mT, nodal)
        self._coefficients = nodal

    def _gather(self, x: Tensor) -> Tensor:
        return series(CHEBYSHEV, self.plan["size"], x, self._target.frame, self._coefficients)
