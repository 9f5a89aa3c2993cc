"""An equation as the schemes see it, with the shapes of its coefficients checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchmv._arguments import fits
from torchmv._device import full_precision, traced
from torchmv._law import Law, filled, is_padded, moved
from torchmv._sde import SDE
from torchmv._solver.noise import Increment


@dataclass
class Dynamics:
    """The coefficients of an equation, and the Wiener increments of one step."""

    sde: SDE
    # A law with the solve's weights and ranks.
    template: Law
    own: Increment
    common: Increment

    def law(self, x: Tensor) -> Law:
        """The law of a state. Take the state from it, so that padding never moves by itself."""
        return filled(moved(self.template, x, is_padded(self.template)))

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        value = _coefficient("drift", self.sde.drift(t, x, law), x)
        if not isinstance(value, Tensor):
            return x.new_full((), value)
        if not fits(value.shape, x.shape):
            raise ValueError(
                f"drift returned shape {tuple(value.shape)} for a state of shape "
                f"{tuple(x.shape)}. It must broadcast to the state's; keep the last axis, as "
                "keepdim=True or [..., None] do."
            )
        return value

    def diffuse(
        self, y: Tensor, t: Tensor, x: Tensor, law: Law, known: Law | None = None
    ) -> Tensor:
        """y + b ΔW + b⁰ ΔW⁰, which may overwrite y: a CPU is slow to fault in a large new state.

        If `law` has felt ΔW⁰, Itô's integral needs a `known` one for b⁰.
        """
        sde = self.sde
        y = _noisy(y, "diffusion", sde.diffusion(t, x, law), self.own, sde.noise_dim)
        b = sde.common_diffusion(t, x, known or law)
        return _noisy(y, "common_diffusion", b, self.common, sde.common_noise_dim)

    def confine(self, x: Tensor) -> Tensor:
        return x if self.sde.boundary is None else self.sde.boundary(x)


def _coefficient(name: str, value: Any, x: Tensor) -> Tensor | float:
    if type(value) is float:
        return value
    if isinstance(value, Tensor) and not value.is_complex():
        return value.to(x)
    if isinstance(value, float | int | Real):
        return float(value)
    got = value.dtype if isinstance(value, Tensor) else repr(value)
    raise TypeError(f"{name} must return a real tensor or a number, got {got}.")


def _noisy(y: Tensor, name: str, value: Any, dw: Increment, columns: int | None) -> Tensor:
    b = _coefficient(name, value, y)
    if not isinstance(b, Tensor):
        if b == 0:
            return y
        if columns in (None, 1):
            return (torch.add if traced(y) else Tensor.add_)(y, dw(), alpha=b)
        b = y.new_full((), b)
    setting = name.replace("diffusion", "noise_dim")
    if columns is None:
        if not fits(b.shape, y.shape):
            raise ValueError(
                f"{name} returned shape {tuple(b.shape)} for a state of shape {tuple(y.shape)}. "
                f"Diagonal noise must broadcast to the state's shape; for a matrix, set {setting}."
            )
        return torch.addcmul(y, b, dw())
    full = (*y.shape, columns)
    if not fits(b.shape, full) or (columns > 1 and b.shape[-2:] != full[-2:]):
        raise ValueError(
            f"{name} returned shape {tuple(b.shape)} for a state of shape {tuple(y.shape)}. With "
            f"{setting}={columns} it must be matrices that broadcast to {full}; for diagonal "
            f"noise, leave {setting} unset."
        )
    if b.ndim == 2 and not torch.compiler.is_compiling():
        with full_precision(y):
            return y + dw() @ b.mT
    return y + (b * dw().unsqueeze(-2)).sum(-1)
