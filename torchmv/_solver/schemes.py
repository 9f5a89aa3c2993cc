"""One step from x at time t, over a time h. Each scheme is for Itô's integral."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv._law import Law
from torchmv._solver.dynamics import Dynamics

Scheme = Callable[[Dynamics, Tensor, Tensor, Law, Tensor], Tensor]


def euler(f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
    """x + a h + b ΔW. Weak order 1; strong order 1/2, or 1 for additive noise."""
    return f.diffuse(torch.addcmul(x, f.drift(t, x, law), h), t, x, law)


def tamed(f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
    """x + a h / (1 + |a| h) + b ΔW. Euler's orders, and stable under a superlinear drift."""
    move = (h * f.drift(t, x, law)).expand_as(x)
    length = torch.linalg.vector_norm(move, dim=-1, keepdim=True)
    return f.diffuse(x + move / (1 + length), t, x, law)


def heun(f: Dynamics, t: Tensor, x: Tensor, law: Law, h: Tensor) -> Tensor:
    """The trapezoidal rule, with Euler's step as its end. Weak order 2 for additive noise.

    The diffusion is averaged over the time and the law but not over x, which keeps the scheme
    right for any noise, at Euler's orders.
    """
    first = euler(f, t, x, law, h)
    end = f.law(f.confine(first))
    second = f.diffuse(x + h * f.drift(t + h, end.particles, end), t + h, x, end, known=law)
    return (first + second) / 2


SCHEMES: dict[str, Scheme] = {"euler": euler, "tamed": tamed, "heun": heun}


def advance(scheme: Scheme, f: Dynamics, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
    """One whole step: the law, the scheme, the boundary."""
    law = f.law(x)
    return f.confine(scheme(f, t, law.particles, law, h)).contiguous()
