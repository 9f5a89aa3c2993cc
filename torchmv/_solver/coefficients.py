"""The calls of a model's functions in one step, with what they return checked."""

from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor

from torchmv._arguments import fits, real
from torchmv._device import full_precision, matmul
from torchmv._law import Law
from torchmv._scope import running
from torchmv._sde import SDE, has_common_noise
from torchmv._solver.noise import Increment

# The name of a function, and what it returned.
Evaluated = tuple[str, Tensor | float]
_NUMBERS = (float, int, Real)


class Diffusion:
    """The value of a diffusion: its diagonal, or a matrix with `columns` columns."""

    def __init__(self, b: Tensor | float, columns: int | None) -> None:
        self.b, self.columns, self.is_zero = b, columns, not isinstance(b, Tensor) and b == 0

    def times(self, dw: Increment) -> Tensor:
        """b ΔW."""
        b = self.b
        if self.columns is None or not isinstance(b, Tensor):
            return b * dw()
        if b.ndim >= 2 and b.shape[-3:-2] in ((), (1,)):  # One matrix for all of a system.
            with full_precision(b):
                return matmul(dw(), (b if b.ndim == 2 else b.squeeze(-3)).mT)
        return (b * dw().unsqueeze(-2)).sum(-1)

    def variance(self) -> Tensor | float:
        """The variance that it gives each coordinate in a unit of time."""
        matrix = self.columns is not None and isinstance(self.b, Tensor)
        return torch.as_tensor(self.b).square().sum(-1) if matrix else self.b**2


class Coefficients:
    """The functions of an equation.

    Attributes:
        evaluated: What they have returned so far.
        first: The first value of the diffusion and of the common diffusion, by name.
    """

    def __init__(self, sde: SDE, context: tuple[object, ...]) -> None:
        self.sde, self._context = sde, context
        self.evaluated: list[Evaluated] = []
        self.first: dict[str, Diffusion] = {}

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        value = self.evaluate("drift", self.sde.drift, t, x, law)
        if not isinstance(value, Tensor):
            return x.new_ones(()) * value  # As a factor, it can be an input of a graph.
        if not fits(value.shape, x.shape):
            raise ValueError(
                f"drift returned shape {tuple(value.shape)} for a state of shape "
                f"{tuple(x.shape)}. It must broadcast to the state's; keep the last axis, as "
                "keepdim=True or [..., None] do."
            )
        return value

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Diffusion:
        b = self.evaluate("diffusion", self.sde.diffusion, t, x, law)
        return self._checked("diffusion", Diffusion(b, self.sde.noise_dim), x)

    def common_diffusion(self, t: Tensor, x: Tensor, law: Law) -> Diffusion:
        if not has_common_noise(self.sde):
            return Diffusion(0.0, None)
        b = self.evaluate("common_diffusion", self.sde.common_diffusion, t, x, law)
        return self._checked("common_diffusion", Diffusion(b, self.sde.common_noise_dim), x)

    def evaluate(
        self, name: str, f: Callable[..., object], t: Tensor, x: Tensor, law: Law
    ) -> Tensor | float:
        """A function of (t, x, law), as a number or in x's dtype."""
        if running.scope is not None:
            running.scope.places = []
        value = f(t, x, law, *(() if name == "boundary" else self._context))
        if isinstance(value, Tensor):
            if value.dtype != x.dtype or value.device != x.device:
                value = real(f"What {name} returns", value).to(x)
        elif isinstance(value, _NUMBERS):
            value = float(value)
        else:
            raise TypeError(f"{name} must return a real tensor or a number, got {value!r}.")
        self.evaluated.append((name, value))
        return value

    def _checked(self, name: str, value: Diffusion, x: Tensor) -> Diffusion:
        b, columns = value.b, value.columns
        self.first.setdefault(name, value)
        if columns is None and not isinstance(b, Tensor):
            return value
        setting = name.replace("diffusion", "noise_dim")
        shape, full = tuple(b.shape) if isinstance(b, Tensor) else (), (*x.shape, columns or 1)
        if columns is None and not fits(shape, x.shape):
            raise ValueError(
                f"{name} returned shape {shape} for a state of shape {tuple(x.shape)}. Diagonal "
                f"noise must broadcast to the state's shape; for a matrix, set {setting}."
            )
        matrices = fits(shape, full) and (columns == 1 or shape[-2:] == full[-2:])
        if columns is not None and not matrices and not value.is_zero:
            raise ValueError(
                f"{name} returned shape {shape} for a state of shape {tuple(x.shape)}. With "
                f"{setting}={columns} it must be matrices that broadcast to {full}; for "
                f"diagonal noise, leave {setting} unset."
            )
        return value
