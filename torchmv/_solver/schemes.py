"""Schemes: one step from x at time t, over a time h, for dX = a dt + b dW."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchmv._device import peak
from torchmv._law import Law
from torchmv._scope import running
from torchmv._sde import SDE_TYPES
from torchmv._solver.dynamics import Dynamics


class Scheme(ABC):
    """A rule for one step, which keeps no state. Pass an instance as `scheme=`.

    Attributes:
        sde_types: The kinds of integral that it serves. `Dynamics.move` serves both.
        weak_order: From 2 on, an integrand is summed by the trapezoidal rule.
        explicit: Whether a stiff drift makes it fail, so that a solve should warn of one.
        waits: Whether its step reads values on the host, so that it cannot be compiled.

    Examples:
        >>> class Midpoint(mv.Scheme):
        ...     def step(self, f, t, x, law, h):
        ...         half = f.law(x + f.drift(t, x, law) * h / 2)
        ...         return f.move(t, x, law, f.drift(t + h / 2, half.particles, half), h)
        >>> sde = mv.McKeanVlasov(drift=1.0, diffusion=0.0)
        >>> mv.solve(sde, torch.zeros(1, 1), t1=1.0, dt=0.5, scheme=Midpoint()).x
        tensor([[1.]])
    """

    sde_types: tuple[str, ...] = ("ito",)
    weak_order: int = 1
    explicit: bool = True
    waits: bool = False

    @property
    def name(self) -> str:
        """What checkpoints record, so that a run resumes under the same scheme."""
        return type(self).__name__.lower()

    @abstractmethod
    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        """The state after the step, before the boundary acts. `law` is that of x."""

    def check(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> None:
        """Raise if the scheme cannot serve the equation here. It may wait for the device.

        It is called after the first step, the last, and at least every fiftieth.
        """
        return


class Euler(Scheme):
    """x + a h + b ΔW. Weak order 1; strong order 1/2, or 1 for additive noise."""

    sde_types = SDE_TYPES

    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        return f.move(t, x, law, f.drift(t, x, law), h)


class Tamed(Scheme):
    """x + a h / (1 + |a| h) + b ΔW. Euler's orders, and stable under a superlinear drift."""

    sde_types = SDE_TYPES

    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        a = f.drift(t, x, law).expand_as(x)
        length = torch.linalg.vector_norm(a * h, dim=-1, keepdim=True)
        return f.move(t, x, law, a / (1 + length), h)


class Heun(Scheme):
    """The trapezoidal rule, with Euler's step as its end. Weak order 2 for additive noise.

    Averaging the diffusion over the step gives Stratonovich's integral. For Itô's it is averaged
    over the time and the law, but not over what its own noise moves: x, and for b⁰ the law.
    """

    sde_types = SDE_TYPES
    weak_order = 2

    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        first = torch.addcmul(f.noise(t, x, law), f.drift(t, x, law), h)
        end = f.law(f.confine(x + first))
        a = f.drift(f.end, end.particles, end)
        if f.sde.sde_type == "ito":
            noise = f.noise(f.end, x, end, common_law=law)
        else:
            noise = f.noise(f.end, end.particles, end)
        return x.add(first + torch.addcmul(noise, a, h), alpha=0.5)


class Milstein(Scheme):
    """x + a h + b ΔW + b b' (ΔW² − h) / 2, without the h for Stratonovich. Strong order 1.

    b b' is a central difference. It holds the law fixed, which one particle's noise hardly moves.
    """

    sde_types = SDE_TYPES

    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        a, b = f.drift(t, x, law), f.diffusion(t, x, law)
        _require_own_diagonal_noise(f, f.common_diffusion(t, x, law))
        if not isinstance(b, Tensor):
            return x + a * h + b * f.dw
        b_at, shift = _diffusion_at(f, t, law), b * h.sqrt()
        slope = (b_at(x + shift) - b_at(x - shift)) / (2 * h.sqrt())
        square = f.dw**2 - h if f.sde.sde_type == "ito" else f.dw**2
        return x + a * h + b * f.dw + slope * square / 2

    def check(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> None:
        """The noise of one coordinate must not change the diffusion of another."""
        if x.shape[-1] == 1 or not isinstance(b := f.diffusion(t, x, law), Tensor):
            return
        b_at, shift, dim = _diffusion_at(f, t, law), b * h.sqrt(), x.shape[-1]
        up, down = b_at(x + shift), b_at(x - shift)
        # Any two axes differ in some binary digit, so one of these shifts takes them opposite ways.
        for digit in range((dim - 1).bit_length()):
            rises = (torch.arange(dim, device=x.device) >> digit) % 2 == 0
            cross = b_at(torch.where(rises, x + shift, x - shift)) - torch.where(rises, up, down)
            assert running.scope is not None
            # The field of an interaction is known only to its tolerance.
            floor = 1e-3 if running.scope.choices else 100 * torch.finfo(x.dtype).eps
            excess = cross.abs() - 0.01 * (up - down).abs() - floor * up.abs()
            if peak(f.law(excess).mean() > 0):
                raise ValueError(
                    'scheme="milstein" needs each entry of the diffusion to depend on no noisy '
                    "coordinate but its own. Here one does, and strong order 1 would take Lévy "
                    'areas. Use "euler" or "heun".'
                )


class Implicit(Scheme):
    """y = x + a(y, law of y) h, then y + b(y) ΔW. Euler's orders, and stable for stiff drifts."""

    sde_types = SDE_TYPES
    explicit = False
    waits = True

    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        y = f.implicit(f.end, x, h)
        split = f.law(f.confine(y))
        return f.move(t, split.particles, split, y.new_zeros(()), h) + (y - split.particles)


def _diffusion_at(f: Dynamics, t: Tensor, law: Law) -> Callable[[Tensor], Tensor]:
    """b as a function of x alone."""
    return f.repeatable(lambda y: f.diffusion(t, f.confine(y), law) + torch.zeros_like(y))


def _require_own_diagonal_noise(f: Dynamics, common: Tensor | float) -> None:
    matrix = f.sde.noise_dim is not None
    if matrix or isinstance(common, Tensor) or common != 0:
        raise ValueError(
            'scheme="milstein" serves diagonal noise only, but this equation has '
            f"{f'noise_dim={f.sde.noise_dim}' if matrix else 'common noise'}. "
            'Use "euler" or "heun", which have strong order 1 if the noise is additive.'
        )


SCHEMES: dict[str, Scheme] = {
    scheme.name: scheme for scheme in (Euler(), Tamed(), Heun(), Milstein(), Implicit())
}
