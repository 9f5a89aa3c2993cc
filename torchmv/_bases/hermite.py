"""Hermite functions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv._arguments import PerAxis, each_axis, per_axis, positive
from torchmv._bases.basis import HIGHEST, Basis, Numbers, midpoints
from torchmv._bases.passes import matrix
from torchmv._elementary import flushed_exp, reach
from torchmv._fusion import fma

# Up to this many functions, all are negligible wherever the first one underflows.
_SHORT = 32
# Beyond, the recurrence runs on polynomials, which are brought back to size 1 this often.
_STRIDE = 10


def _recurrence(size: int) -> tuple[Numbers, Numbers]:
    """Scales s_k and rates r_k such that ψ_k = φ_k / s_k obeys ψ_{k+1} = ψ_{k−1} + r_k u ψ_k.

    They follow from φ_{k+1} = √(2 / (k + 1)) u φ_k − √(k / (k + 1)) φ_{k−1}.
    """
    s = [math.pi**-0.25, math.sqrt(2) * math.pi**-0.25]
    for k in range(1, size):
        s.append(-math.sqrt(k / (k + 1)) * s[k - 1])
    return tuple(s), tuple(math.sqrt(2 / (k + 1)) * s[k] / s[k + 1] for k in range(size))


# A quadrature rule has about twice as many nodes as the basis has functions.
_SCALES, _RATES = _recurrence(2 * HIGHEST + 64)


@dataclass(frozen=True)
class Hermite(Basis):
    """The Hermite functions 0 to `order` of (x − centre) / scale, orthonormal under weight 1.

    They reach about √(2 order + 1) scales from the centre. `centre` and `scale` are numbers, or
    have one entry for each axis.
    """

    centre: PerAxis = 0.0
    scale: PerAxis = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "centre", per_axis("centre", self.centre))
        object.__setattr__(self, "scale", per_axis("scale", self.scale, positive))

    def _frame(self, dim: int) -> tuple[Numbers, Numbers]:
        return each_axis("centre", self.centre, dim), each_axis("scale", self.scale, dim)

    @staticmethod
    def _scales(size: int) -> Numbers:
        return _SCALES[:size]

    @staticmethod
    def _terms(u: Tensor, size: int, amplitude: Tensor | None) -> Iterator[Tensor]:
        def envelope(square: Tensor) -> Tensor:
            gaussian = flushed_exp(square, -0.5)
            return gaussian if amplitude is None else gaussian * amplitude

        long = size > _SHORT
        # Beyond `far` every term is 0, but a huge u would overflow on the way there, in a backward
        # pass first. A compiled state is finite, so there the clamp's time can be saved.
        if long or u.requires_grad or not torch.compiler.is_compiling():
            far = math.sqrt(2 * size) + 40 if long else reach(-0.5, u.dtype)
            u = u.clamp(-far, far)
        square = u * u
        factor = envelope(square)
        yield factor
        before = torch.ones_like(u) if long else factor
        term = u * before
        for k in range(1, size):
            if long and k % _STRIDE == 0:
                norm = (before.abs() + term.abs()).detach()
                before, term, square = before / norm, term / norm, square - 2 * norm.log()
                factor = envelope(square)
            yield term * factor if long else term
            if k + 1 < size:
                before, term = term, fma(before, _RATES[k], u, term)

    @staticmethod
    def _derivative(j: Tensor, k: Tensor) -> Tensor:
        return (j == k - 1) * (k / 2).sqrt() - (j == k + 1) * (j / 2).sqrt()

    @classmethod
    def _gauss(cls, count: int) -> tuple[Tensor, Tensor]:
        # Golub-Welsch for the nodes. Christoffel's sum gives weights with the Gaussian left in.
        steps = (torch.arange(1, count, dtype=torch.float64, device="cpu") / 2).sqrt()
        nodes = torch.linalg.eigvalsh(torch.diag(steps, -1))
        return nodes, 1 / matrix(cls, count, nodes[:, None])[0].square().sum(0)

    def _ruler(self, count: int) -> tuple[Tensor, Tensor]:
        # Even where the functions live, then ever wider, out to 100 times as far.
        v, weights = midpoints(count, 1.0)
        span = (math.sqrt(2 * self._size) + 4) / 0.7
        return span * (v + 70 * v**31), span * (1 + 70 * 31 * v**30) * weights
