"""An equation as the schemes see it, with the shapes of its coefficients checked."""

from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor

from torchmv._arguments import fits, real
from torchmv._device import full_precision, matmul
from torchmv._law import Law, filled, is_padded, moved
from torchmv._scope import running
from torchmv._sde import SDE, defines_common_noise
from torchmv._solver.noise import Increment

# The name of a coefficient, and what it returned.
Evaluated = tuple[str, Tensor | float]


class Dynamics:
    """The coefficients of an equation, and the Wiener increments of one step.

    Attributes:
        end: The time at which the step ends. Unlike t + h, it never lies beyond t1.
    """

    def __init__(
        self,
        sde: SDE,
        template: Law,
        context: tuple[object, ...],
        increments: tuple[Increment, Increment],
        end: Tensor,
        evaluated: list[Evaluated],
    ) -> None:
        self._sde, self._template, self._context = sde, template, context
        (self._own, self._common), self.end, self._evaluated = increments, end, evaluated

    def law(self, x: Tensor) -> Law:
        """The law of a state. Take the state from it, so that padding never moves by itself."""
        return filled(moved(self._template, x, is_padded(self._template)))

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        """The drift, which broadcasts to x's shape."""
        value = self.evaluate("drift", self._sde.drift, t, x, law)
        if not isinstance(value, Tensor):
            return x.new_full((), value)
        if not fits(value.shape, x.shape):
            raise ValueError(
                f"drift returned shape {tuple(value.shape)} for a state of shape "
                f"{tuple(x.shape)}. It must broadcast to the state's; keep the last axis, as "
                "keepdim=True or [..., None] do."
            )
        return value

    def move(
        self,
        start: Tensor,
        velocity: Tensor,
        h: Tensor,
        t: Tensor,
        x: Tensor,
        law: Law,
        known: Law | None = None,
    ) -> Tensor:
        """start + velocity h + b ΔW + b⁰ ΔW⁰, with b and b⁰ evaluated at (t, x, law).

        The common diffusion must be evaluated on a law from before this step's ΔW⁰. If `law` is
        from after it, pass such a one as `known`.
        """
        sde = self._sde
        b = self.evaluate("diffusion", sde.diffusion, t, x, law)
        if sde.noise_dim is None and not _is_zero(b):
            y = self._own.add_to(start, velocity, h, _diagonal("diffusion", b, start))
        else:
            y = _noisy(torch.addcmul(start, velocity, h), "diffusion", b, self._own, sde.noise_dim)
        if not defines_common_noise(sde):
            return y
        b = self.evaluate("common_diffusion", sde.common_diffusion, t, x, known or law)
        return _noisy(y, "common_diffusion", b, self._common, sde.common_noise_dim)

    def confine(self, x: Tensor) -> Tensor:
        """Bring a trial state within the boundary."""
        return x if self._sde.boundary is None else self._sde.boundary(x)

    def evaluate(
        self, name: str, f: Callable[..., object], t: Tensor, x: Tensor, law: Law
    ) -> Tensor | float:
        """A function of (t, x, law) and of the solve's context, as a number or in x's dtype."""
        if running.scope is not None:
            running.scope.places = []
        value = f(t, x, law, *self._context)
        if isinstance(value, Tensor):
            value = real(f"What {name} returns", value).to(x)
        elif isinstance(value, float | int | Real):
            value = float(value)
        else:
            raise TypeError(f"{name} must return a real tensor or a number, got {value!r}.")
        self._evaluated.append((name, value))
        return value


def _is_zero(b: Tensor | float) -> bool:
    return not isinstance(b, Tensor) and b == 0


def _diagonal(name: str, b: Tensor | float, y: Tensor) -> Tensor | float:
    if isinstance(b, Tensor) and not fits(b.shape, y.shape):
        raise ValueError(
            f"{name} returned shape {tuple(b.shape)} for a state of shape {tuple(y.shape)}. "
            "Diagonal noise must broadcast to the state's shape; for a matrix, set "
            f"{name.replace('diffusion', 'noise_dim')}."
        )
    return b


def _noisy(y: Tensor, name: str, b: Tensor | float, dw: Increment, columns: int | None) -> Tensor:
    """y + b ΔW, where b is diagonal or has `columns` columns."""
    if _is_zero(b):
        return y
    if columns is None:
        return y + _diagonal(name, b, y) * dw()
    b, full = b if isinstance(b, Tensor) else y.new_full((), b), (*y.shape, columns)
    if not fits(b.shape, full) or (columns > 1 and b.shape[-2:] != full[-2:]):
        setting = name.replace("diffusion", "noise_dim")
        raise ValueError(
            f"{name} returned shape {tuple(b.shape)} for a state of shape {tuple(y.shape)}. With "
            f"{setting}={columns} it must be matrices that broadcast to {full}; for diagonal "
            f"noise, leave {setting} unset."
        )
    if b.ndim >= 2 and b.shape[-3:-2] in ((), (1,)):  # One matrix for all of a system's particles.
        with full_precision(y):
            return y + matmul(dw(), (b if b.ndim == 2 else b.squeeze(-3)).mT)
    return y + (b * dw().unsqueeze(-2)).sum(-1)
