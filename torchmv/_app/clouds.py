"""The clouds that a config can ask for by name.

A particle depends only on the seed and on its row, so any number of ranks draws the same cloud.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv._app.schema import Drawn, Maxwellian, Normal, Plummer, Point, Sphere, Uniform
from torchmv._solver.noise import initial_draws

_GOLDEN = (math.sqrt(5) - 1) / 2
# Rows drawn at once by the clouds that need many temporaries in float64.
_TILE = 1 << 18


@dataclass(frozen=True)
class Draws:
    """The random numbers of some rows of a run's cloud."""

    seed: int
    rows: range
    dtype: torch.dtype
    device: torch.device

    def normal(self, width: int) -> Tensor:
        count, offset = len(self.rows), self.rows.start
        return initial_draws(
            self.seed, count, width, offset=offset, dtype=self.dtype, device=self.device
        )

    def constant(self, values: list[float]) -> Tensor:
        return torch.tensor(values, dtype=self.dtype, device=self.device)


def draw(cloud: Drawn, draws: Draws, dim: int, population: range) -> Tensor:
    """The particles (len(draws.rows), dim) of a cloud that fills the rows `population`."""
    constant = draws.constant
    if isinstance(cloud, Point):
        return constant(cloud.value).expand(len(draws.rows), dim).contiguous()
    if isinstance(cloud, Normal):
        return draws.normal(dim).mul_(constant(cloud.std)).add_(constant(cloud.mean))
    if isinstance(cloud, Uniform):
        low, high = constant(cloud.low), constant(cloud.high)
        return torch.special.ndtr(draws.normal(dim)).mul_(high - low).add_(low)

    x = torch.empty(len(draws.rows), dim, dtype=draws.dtype, device=draws.device)
    for start in range(0, len(x), _TILE):
        rows = draws.rows[start : start + _TILE]
        tile = Draws(draws.seed, rows, torch.float64, torch.device("cpu"))
        if isinstance(cloud, Sphere):
            part = cloud.radius * _directions(tile.normal(dim)) + tile.constant(cloud.mean)
        elif isinstance(cloud, Plummer):
            part = _plummer(cloud, tile) + tile.constant(cloud.mean)
        else:
            part = _maxwellian(cloud, tile, population)
        x[start : start + _TILE] = part.to(draws.dtype)
    return x


def _directions(normals: Tensor) -> Tensor:
    return normals / torch.linalg.vector_norm(normals, dim=-1, keepdim=True)


def _plummer(cloud: Plummer, draws: Draws) -> Tensor:
    """Positions and velocities from the equilibrium f ∝ (−energy)^(7/2), with G = 1.

    The density ∝ (1 + r²)^(−5/2) is that of three normals over the length of two others. In units
    of the escape speed, the velocity has density ∝ (1 − q²)^(7/2) in the unit ball, as do three
    coordinates of a uniform direction in twelve dimensions.
    """
    above, below, twelve = draws.normal(17).split([3, 2, 12], dim=-1)
    x = above / torch.linalg.vector_norm(below, dim=-1, keepdim=True)
    potential = cloud.mass / cloud.scale * (1 + x.square().sum(-1, keepdim=True)).rsqrt()
    return torch.cat([cloud.scale * x, (2 * potential).sqrt() * _directions(twelve)[:, :3]], dim=-1)


def _maxwellian(cloud: Maxwellian, draws: Draws, population: range) -> Tensor:
    """(x, v) with density ∝ (1 + amplitude cos kx) exp(−(v − mean)² / 2 std²)."""
    if cloud.quiet:
        # A golden-ratio lattice fills the unit square far more evenly than random points do.
        first = draws.rows.start - population.start
        index = torch.arange(len(draws.rows), dtype=draws.dtype, device=draws.device) + first + 0.5
        level, v = index / len(population), torch.special.ndtri((index * _GOLDEN).frac())
    else:
        normal, v = draws.normal(2).unbind(-1)
        level = torch.special.ndtr(normal)
    # The distribution function of θ = kx is (θ + amplitude sin θ) / (2π mode). Bisection inverts
    # it even where the density vanishes, and θ lies within 1 of the target.
    target = 2 * math.pi * cloud.mode * level
    angle = target
    for halving in range(1, 50):
        angle = angle - torch.sign(angle + cloud.amplitude * angle.sin() - target) / 2**halving
    x = angle * cloud.period / (2 * math.pi * cloud.mode)
    return torch.stack([x, cloud.mean + cloud.std * v], dim=-1)
