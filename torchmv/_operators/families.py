"""The three families of orthonormal functions φ_k, each on its standard line.

families.h has the same recurrences in C++.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmv._device import constant

Numbers = tuple[float, ...]
# The highest order of a basis.
HIGHEST = 2000


class Family(ABC):
    """Functions φ_k of u that are orthonormal under a weight w."""

    # Also the name of its twin in C++.
    name: str
    # Functions for each unit of order.
    per_order = 1

    @abstractmethod
    def terms(self, u: Tensor, size: int) -> Iterator[Tensor]:
        """Yield φ_k(u) / s_k for k < size, with no more than a few alive at once."""

    @abstractmethod
    def scales(self, size: int) -> Numbers:
        """The s_k. Leaving them out of the recurrence saves an operation in each term."""

    @abstractmethod
    def derivative(self, j: Tensor, k: Tensor) -> Tensor:
        """The coefficient of φ_j in φ_k′, which vanishes for j > k + 1."""

    @abstractmethod
    def gauss(self, count: int) -> tuple[Tensor, Tensor]:
        """Nodes and weights, in float64 on the CPU, for ∫ f φ_k w du."""

    @abstractmethod
    def ruler(self, count: int, size: int) -> tuple[Tensor, Tensor]:
        """Nodes and weights, in float64 on the CPU, for ∫ f du of any density f."""

    def weight(self, u: Tensor) -> Tensor:
        return torch.ones_like(u)

    def matrix(self, u: Tensor, size: int) -> Tensor:
        """The functions at numbers (..., n), as (..., size, n)."""
        return torch.stack(list(self.terms(u, size)), -2) * constant(self.scales(size), u)[:, None]


class _Chebyshev(Family):
    name = "Chebyshev"

    def terms(self, u: Tensor, size: int) -> Iterator[Tensor]:
        # T_{k+1} = 2u T_k − T_{k−1}. With the signs + + − − in the scales, it is one operation.
        before, term = torch.ones_like(u), u
        yield before
        for k in range(1, size):
            yield term
            if k + 1 < size:
                before, term = term, torch.addcmul(before, u, term, value=2 * (-1) ** k)

    def scales(self, size: int) -> Numbers:
        return tuple((-1) ** (k // 2) * math.sqrt((2 if k else 1) / math.pi) for k in range(size))

    def derivative(self, j: Tensor, k: Tensor) -> Tensor:
        slope = (j < k) * ((k - j) % 2) * 2 * k
        return torch.where(j == 0, slope / math.sqrt(2), slope)

    def gauss(self, count: int) -> tuple[Tensor, Tensor]:
        angles, weights = midpoints(count, math.pi / 2)
        return angles.sin(), weights

    def ruler(self, count: int, size: int) -> tuple[Tensor, Tensor]:
        return midpoints(count, 1.0)

    def weight(self, u: Tensor) -> Tensor:
        inside = u.abs() < 1
        return inside * (1 - (u * inside) ** 2).rsqrt()


class _Fourier(Family):
    name = "Fourier"
    per_order = 2

    def terms(self, u: Tensor, size: int) -> Iterator[Tensor]:
        yield torch.ones_like(u)
        for k, wave in enumerate(harmonics(u, size // 2)):
            yield from wave[: size - 1 - 2 * k]

    def scales(self, size: int) -> Numbers:
        return ((2 * math.pi) ** -0.5,) + (math.pi**-0.5,) * (size - 1)

    def derivative(self, j: Tensor, k: Tensor) -> Tensor:
        return (j % 2 == 1) * (k == j + 1) * k / 2 - (k % 2 == 1) * (j == k + 1) * j / 2

    def gauss(self, count: int) -> tuple[Tensor, Tensor]:
        return midpoints(count, math.pi)

    def ruler(self, count: int, size: int) -> tuple[Tensor, Tensor]:
        return midpoints(count, math.pi)


def _hermite_recurrence(size: int) -> tuple[Numbers, Numbers]:
    """Scales s_k and rates r_k such that ψ_k = φ_k / s_k obeys ψ_{k+1} = ψ_{k−1} + r_k u ψ_k.

    They follow from φ_{k+1} = √(2 / (k + 1)) u φ_k − √(k / (k + 1)) φ_{k−1}.
    """
    s = [math.pi**-0.25, math.sqrt(2) * math.pi**-0.25]
    for k in range(1, size):
        s.append(-math.sqrt(k / (k + 1)) * s[k - 1])
    return tuple(s), tuple(math.sqrt(2 / (k + 1)) * s[k] / s[k + 1] for k in range(size))


# A quadrature rule has about twice as many nodes as the basis has functions.
_SCALES, _RATES = _hermite_recurrence(2 * HIGHEST + 64)
# Up to this many Hermite functions, all are negligible wherever the first one underflows.
_SHORT = 32
# Beyond, the recurrence runs on polynomials, which are brought back to size 1 this often.
_STRIDE = 10


class _Hermite(Family):
    name = "Hermite"

    def terms(self, u: Tensor, size: int) -> Iterator[Tensor]:
        # Beyond `far` every function is 0, but a huge u would overflow on the way there.
        far, long = math.sqrt(2 * size) + 40, size > _SHORT
        u = u.clamp(-far, far)
        square = u * u
        factor = gaussian(square)
        yield factor
        before = torch.ones_like(u) if long else factor
        term = u * before
        for k in range(1, size):
            if long and k % _STRIDE == 0:
                norm = (before.abs() + term.abs()).detach()
                before, term, square = before / norm, term / norm, square - 2 * norm.log()
                factor = gaussian(square)
            yield term * factor if long else term
            if k + 1 < size:
                before, term = term, torch.addcmul(before, u, term, value=_RATES[k])

    def scales(self, size: int) -> Numbers:
        return _SCALES[:size]

    def derivative(self, j: Tensor, k: Tensor) -> Tensor:
        return (j == k - 1) * (k / 2).sqrt() - (j == k + 1) * (j / 2).sqrt()

    def gauss(self, count: int) -> tuple[Tensor, Tensor]:
        # Golub-Welsch for the nodes. Christoffel's sum gives weights with the Gaussian left in.
        steps = (torch.arange(1, count, dtype=torch.float64, device="cpu") / 2).sqrt()
        nodes = torch.linalg.eigvalsh(torch.diag(steps, -1))
        return nodes, 1 / self.matrix(nodes, count).square().sum(0)

    def ruler(self, count: int, size: int) -> tuple[Tensor, Tensor]:
        # Even where the functions live, then ever wider, out to 100 times as far.
        v, weights = midpoints(count, 1.0)
        span = (math.sqrt(2 * size) + 4) / 0.7
        return span * (v + 70 * v**31), span * (1 + 70 * 31 * v**30) * weights


CHEBYSHEV, FOURIER, HERMITE = _Chebyshev(), _Fourier(), _Hermite()
FAMILIES = {family.name: family for family in (CHEBYSHEV, FOURIER, HERMITE)}


def gaussian(square: Tensor) -> Tensor:
    """exp(−square / 2), but 0 well before the denormal numbers, on which a CPU is slow."""
    cutoff = -816.0 if square.dtype == torch.float64 else -100.0
    return torch.threshold(square * (-0.5 / math.log(2)), cutoff, -math.inf).exp2()


def harmonics(u: Tensor, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield (cos nu, sin nu) for n = 1, ..., count, each by turning the last through u."""
    cos, sin = cos_1, sin_1 = torch.cos(u), torch.sin(u)
    for n in range(count):
        if n:
            cos, sin = cos * cos_1 - sin * sin_1, sin * cos_1 + cos * sin_1
        yield cos, sin


def midpoints(count: int, half: float) -> tuple[Tensor, Tensor]:
    """The midpoint rule on (−half, half)."""
    index = torch.arange(count, dtype=torch.float64, device="cpu")
    return half * ((2 * index + 1) / count - 1), torch.full_like(index, 2 * half / count)
