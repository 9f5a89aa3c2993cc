"""A basis in a given dimension, as the rest of the package computes with it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv._device import constant
from torchmv._law import Law, shard_of
from torchmv._operators.basis import outer, series, standard, sums
from torchmv._operators.families import Family, Numbers


def moments(
    family: Family, size: int, law: Law, frame: Tensor, values: Tensor | None, factor: float = 1.0
) -> Tensor:
    """factor · E[φ_k(U) v] over all ranks, as (*batch, size**d, V), for values (*batch, N, V)."""
    shard = shard_of(law)
    if law.weights is None:
        factor /= shard.total
    else:
        values = law.weights[..., None] if values is None else law.weights[..., None] * values
    return shard.sum(sums(family, size, law.particles, frame, values, factor))


@dataclass(frozen=True)
class Products:
    """The products φ_k of one function for each axis, of u = (x − centre) / scale.

    Attributes:
        family: The functions on the standard line.
        size: How many of them an axis has.
        frame: The centre of each axis, and the scale of each.
    """

    family: Family
    size: int
    frame: tuple[Numbers, Numbers]

    @property
    def norm(self) -> float:
        """The factor that keeps the functions orthonormal in x."""
        return math.prod(self.frame[1]) ** -0.5

    def factors(self, x: Tensor) -> Tensor:
        """Each axis's functions on its standard line, (*batch, d, size, n), at x (*batch, n, d)."""
        return self.family.matrix(standard(x, constant(self.frame, x)), self.size)

    def moments(self, law: Law, values: Tensor | None = None) -> Tensor:
        """γ_k = E[φ_k(Y) v], of shape (*batch, size**d, V), for values (*batch, N, V)."""
        frame = constant(self.frame, law.particles)
        return moments(self.family, self.size, law, frame, values, self.norm)

    def series(self, coefficients: Tensor, x: Tensor) -> Tensor:
        """Σ c_k φ_k(x), of shape (*batch, n, C), for c (*batch, size**d, C)."""
        return series(self.family, self.size, x, constant(self.frame, x), coefficients, self.norm)

    def grid(self, line: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A quadrature rule on the standard line as one in space: points (Q**d, d), weights."""
        (centre, scale), dim = constant(self.frame, line), len(self.frame[0])
        u = torch.stack(torch.meshgrid([line] * dim, indexing="ij"), -1).flatten(0, -2)
        volumes = outer([weights[:, None]] * dim)[:, 0] * math.prod(self.frame[1])
        return centre + scale * u, volumes
