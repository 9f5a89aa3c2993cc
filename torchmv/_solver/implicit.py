"""The equation y = x + g(y) of an implicit step, where g = h · drift couples all the particles.

Fixed-point iteration solves it if the step is not stiff. Otherwise Newton's method does, with each
particle's own slope as the preconditioner of a Krylov solver. Both need only values of g, so they
serve any model at its own cost. Each iteration waits for the device, to learn whether to stop.
"""

import math

import torch
from torch import Tensor

from torchmv._device import peak
from torchmv._errors import BlowUpError
from torchmv._law import Law, is_padded, moved, shard_of
from torchmv._solver.adjoint import with_gradients
from torchmv._solver.krylov import Map, largest, solve_linear

# Up to this dimension a particle's slope is a full matrix, and beyond it the matrix's diagonal.
_BLOCK = 16
# The most iterations of Newton's method, products for each, and halvings of its step.
_ITERATIONS, _PRODUCTS, _HALVINGS = 60, 60, 24


def backward_euler(displacement: Map, start: Law, t: Tensor) -> Tensor:
    """The y with y = x + displacement(y), for the particles x of `start`, with gradients."""
    x, weights = start.particles, start.weights

    def g(y: Tensor) -> Tensor:
        if weights is None or not is_padded(start):
            return displacement(y).expand_as(y)
        return torch.where(weights[..., None] > 0, displacement(y), 0)

    system = _System(g, start)
    with torch.no_grad():
        y = system.root()
    if y is None:
        raise BlowUpError(
            f"The implicit step to t = {peak(t):.6g} did not converge. Take a smaller dt. If that "
            "does not help, the equation explodes there, or its drift has a jump, for which "
            'scheme="euler" serves.',
            peak(t),
        )
    return with_gradients(g, x, y.detach(), shard_of(start), system.transposed_preconditioner)


class _System:
    """The equation y = x + g(y) for each system of a batch."""

    def __init__(self, g: Map, start: Law) -> None:
        self._g, self._start, self._shard = g, start, shard_of(start)
        self._x, self._eps = start.particles.detach(), torch.finfo(start.particles.dtype).eps
        # The relative error to reach, and the width of a difference relative to the cloud's.
        self._tol, self._width = (1e-4, 3e-4) if self._x.dtype == torch.float32 else (1e-9, 1e-5)
        # The inverse of 1 − ∂g/∂y for each particle alone, once Newton's method has needed it.
        self._inverse: Tensor | None = None

    def root(self) -> Tensor | None:
        """The solution, or None if none is found. A drift that is not finite at x gives NaN."""
        x, first = self._x, self._g(self._x)
        if self._worst(~first.isfinite()):
            return x + first
        y, before = x + first, math.inf
        change = self._error(first, y)
        # Each iteration gains a factor of 4, so this ends.
        while change < before / 4:
            last, y = y, x + self._g(y)
            before, change = change, self._error(y - last, last)
            if change <= self._tol:
                return y
        # An approximate field, or one with small jumps, allows no more digits than this.
        return y if change <= 1e-3 else self._newton(x, first)

    def transposed_preconditioner(self, v: Tensor) -> Tensor:
        return v if self._inverse is None else _times(self._inverse, v, transposed=True)

    def _newton(self, y: Tensor, value: Tensor) -> Tensor | None:
        """Newton's method from y, where g has this value."""
        before = math.inf
        for _ in range(_ITERATIONS):
            step = self._newton_step(y, value)
            if self._error(step, y + step) <= self._tol:
                return y + step
            residual = self._worst(((self._x - y) + value).abs())
            # Progress also ends where the errors of the field or of rounding are all that is left.
            if residual > before / 2 and self._error(step, y, 1e-5 * self._spread(y)) <= 1e-2:
                return y
            (y, value), before = self._damped(y, value, step), residual
        return None

    def _newton_step(self, y: Tensor, value: Tensor) -> Tensor:
        """The solution of (1 − ∂g/∂y) step = x + g(y) − y."""
        width = self._width * self._spread(y) + self._eps ** (2 / 3) * y.abs()
        width = torch.where(width > 0, width, self._width)
        inverse = self._inverse = self._own_inverse(y, value, width)

        def product(v: Tensor) -> Tensor:
            length = largest(v / width, self._shard)
            return _times(inverse, v - _finite(self._g(y + v / length) - value) * length)

        residual = _times(inverse, (self._x - y) + value)
        return solve_linear(product, residual, self._shard, 1e-2, _PRODUCTS)[0]

    def _own_inverse(self, y: Tensor, value: Tensor, width: Tensor) -> Tensor:
        """The inverse of 1 − ∂g/∂y for each particle alone: (*batch, N, d, d), or its diagonal.

        Half of the particles move each way, so that what they do to each other nearly cancels.
        """
        count, dim = y.shape[-2:]
        index = torch.arange(count, device=y.device) + self._shard.offset
        # Multiples of the golden ratio have no period that an order of the particles could share.
        shifts = torch.where((index * 0x9E3779B9 & 1 << 31 > 0)[:, None], width, -width)
        unit, columns = torch.eye(dim, dtype=y.dtype, device=y.device), []
        for axis in range(dim):
            change = _finite(self._g(y + shifts * unit[axis]) - value)
            column = unit[axis] - change / shifts[..., axis, None]
            columns.append(column if 1 < dim <= _BLOCK else column[..., axis].clone())
        slope = torch.stack(columns, -1)
        if slope.ndim == y.ndim:
            return (1 / slope).nan_to_num(1, 1, 1)
        inverse = torch.linalg.inv_ex(slope).inverse
        return torch.where(inverse.sum((-2, -1), keepdim=True).isfinite(), inverse, unit)

    def _damped(self, y: Tensor, value: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """y + step and g there, with the step halved for each particle that it brings no nearer."""
        inverse = self._inverse
        assert inverse is not None

        def miss(y: Tensor, value: Tensor) -> Tensor:
            return _times(inverse, (self._x - y) + value).abs().amax(-1, keepdim=True)

        allowed = miss(y, value)
        allowed = torch.maximum(allowed, self._mean(allowed))
        rounding = 8 * self._eps * y.abs().amax(-1, keepdim=True)
        part = torch.ones_like(allowed)
        for _ in range(_HALVINGS):
            trial = y + part * step
            value = self._g(trial)
            nearer = miss(trial, value) <= (1 - part / 4) * allowed + rounding
            if not self._worst(~nearer):
                break
            part = torch.where(nearer, part, part / 2)
        return trial, value

    def _error(self, change: Tensor, y: Tensor, slack: Tensor | float = 0.0) -> float:
        """The largest change beyond rounding, relative to the way from x to y, or to y if less."""
        way, size = (y - self._x).abs(), y.abs() + self._mean(y.abs())
        excess = change.abs() - 4 * self._eps * size - slack
        scale = torch.minimum(way + self._mean(way), size)
        return self._worst(torch.where(excess <= 0, 0, excess / scale))

    def _mean(self, array: Tensor) -> Tensor:
        return moved(self._start, array).mean()

    def _spread(self, y: Tensor) -> Tensor:
        return self._mean((y - self._mean(y)).abs())

    def _worst(self, array: Tensor) -> float:
        return peak(self._shard.max(array.to(self._x.dtype).max().nan_to_num(math.inf, math.inf)))


def _times(matrix: Tensor, v: Tensor, transposed: bool = False) -> Tensor:
    """Each particle's matrix, or its diagonal, times its vector."""
    if matrix.ndim == v.ndim:
        return matrix * v
    return ((matrix.mT if transposed else matrix) * v.unsqueeze(-2)).sum(-1)


def _finite(difference: Tensor) -> Tensor:
    """A difference of g, with 0 where a probe has left g's domain."""
    return difference.nan_to_num(0, 0, 0)
