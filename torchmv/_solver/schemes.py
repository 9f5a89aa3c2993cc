"""Schemes: one step from x at time t, over a time h. Each is for Itô's integral."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchmv._law import Law
from torchmv._solver.dynamics import Dynamics


class Scheme(ABC):
    """A rule for one step. It keeps no state, and must not wait for the device.

    Attributes:
        weak_order: From 2 on, an integrand is summed by the trapezoidal rule.
        explicit: Whether a stiff drift makes it fail, so that a solve should warn of one.
    """

    weak_order: int = 1
    explicit: bool = True

    @property
    def name(self) -> str:
        """What checkpoints record, so that a run resumes under the same scheme."""
        return type(self).__name__.lower()

    @abstractmethod
    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        """The state after the step, before the boundary acts. `law` is that of x."""


class Euler(Scheme):
    """x + a h + b ΔW. Weak order 1; strong order 1/2, or 1 for additive noise."""

    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        return f.move(x, f.drift(t, x, law), h, t, x, law)


class Tamed(Scheme):
    """x + a h / (1 + |a| h) + b ΔW. Euler's orders, and stable under a superlinear drift."""

    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        a = f.drift(t, x, law).expand_as(x)
        length = torch.linalg.vector_norm(a * h, dim=-1, keepdim=True)
        return f.move(x, a / (1 + length), h, t, x, law)


class Heun(Scheme):
    """The trapezoidal rule, with Euler's step as its end. Weak order 2 for additive noise.

    The diffusion is averaged over the time and the law but not over x, which keeps the scheme
    right for any noise, at Euler's orders.
    """

    weak_order = 2

    def step(self, f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
        first = f.move(x, f.drift(t, x, law), h, t, x, law)
        end = f.law(f.confine(first))
        second = f.move(x, f.drift(f.end, end.particles, end), h, f.end, x, end, known=law)
        return (first + second) / 2


SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (Euler(), Tamed(), Heun())}
