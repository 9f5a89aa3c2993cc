"""Chebyshev nodes in one box, and the maps between them and a cloud."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmv._bases import splines
from torchmv._bases.products import moments
from torchmv._device import constant, tabulated
from torchmv._law import Law
from torchmv._methods.boxes import Box, GridPlan, least_width, product
from torchmv._operators.axis import along
from torchmv._operators.basis import series, standard
from torchmv._operators.families import CHEBYSHEV
from torchmv._operators.nodes import lagrange, roots


class Frame:
    """The map from a box to the standard cube, the nodes in it, and the passes over one cloud.

    With `cells`, the passes go by way of splines on so many cells an axis.
    """

    def __init__(self, box: Box, plan: GridPlan, cells: int = 0) -> None:
        (low, high), size, self._far = box, plan["size"], plan.get("far", False)
        # The centre, above half the width.
        frame = torch.add(low * constant(((0.5,), (-0.5,)), low), high, alpha=0.5)
        floor = least_width(low, plan["narrowing"]) / 2
        self._frame = frame.maximum(constant(((-math.inf,), (floor,)), low))
        self._centre, self._half = self._frame.chunk(2, -2)
        if self._far:  # The outer nodes must still round to different numbers.
            grain = self._centre.abs() * (torch.finfo(low.dtype).eps * (size + 1) ** 2 / 4)
            self._half = self._half.maximum(grain)
            self._frame = torch.cat([self._centre, self._half], -2)
        self._cells = cells
        self._nodes: dict[int, Tensor] = {}
        self._inverses: dict[int, Tensor] = {}

    def nodes(self, size: int) -> Tensor:
        """(*batch, size**d, d)"""
        if size not in self._nodes:
            self._nodes[size] = product(self._lines(size))
        return self._nodes[size]

    def moments(self, law: Law, values: Tensor | None, size: int) -> Tensor:
        if self._cells:
            return splines.moments(size, self._cells, law, self._frame, values)
        return moments(CHEBYSHEV, size, law, self._frame, values)

    def series(self, x: Tensor, c: Tensor, size: int) -> Tensor:
        if self._cells:
            return splines.series(size, self._cells, x, self._frame, c)
        return series(CHEBYSHEV, size, x, self._frame, c)

    def masses(self, gamma: Tensor, size: int, known: int) -> Tensor:
        """Masses at the nodes that have the first `size` of the `known` moments an axis in γ."""
        for axis, rows in enumerate(self._lagrange(size, known)):
            gamma = along(axis, rows, gamma)
        return gamma

    def coefficients(self, nodal: Tensor, size: int) -> Tensor:
        """The series that takes these values at the nodes."""
        for axis, rows in enumerate(self._lagrange(size, size)):
            nodal = along(axis, rows.mT, nodal)
        return nodal

    def offset(self) -> Tensor:
        """The box's distance from the origin, in its half-widths."""
        return self._centre.abs() / self._half

    def _lines(self, size: int) -> Tensor:
        return torch.addcmul(self._centre, self._half, tabulated(roots, size, like=self._half))

    def _lagrange(self, size: int, columns: int) -> Sequence[Tensor]:
        """For each axis, the coefficients of its Lagrange polynomials."""
        if not self._far:
            return [tabulated(lagrange, size, columns, like=self._half)] * self._half.shape[-1]
        if size not in self._inverses:  # The polynomials of the nodes as they were rounded.
            values = CHEBYSHEV.matrix(standard(self._lines(size), self._frame), size)
            self._inverses[size] = torch.linalg.inv_ex(values).inverse
        return torch.nn.functional.pad(self._inverses[size], (0, columns - size)).unbind(-3)
