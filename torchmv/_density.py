"""The projection estimate of a density, and distances that measure a simulation."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmv._arguments import cloud
from torchmv._bases import Basis, Hermite, family_of, products_of, size_of
from torchmv._device import matmul, pieces, tile
from torchmv._errors import AccuracyWarning
from torchmv._law import Law, filled, masses_of, shard_of
from torchmv._operators.basis import outer

# By dimension: the most functions an axis that the data may choose, and the points an axis of
# an integral.
_CANDIDATES = {1: 81, 2: 33, 3: 13}
_POINTS = {1: 8000, 2: 400, 3: 100}
_MOST_FUNCTIONS = 1 << 22
# Particles that suffice to estimate the variance of γ.
_SAMPLE = 1 << 15


@dataclass(frozen=True, eq=False)
class Density:
    """Σ γ_k φ_k(x) w(x), as `density` returns it. Like any such series it can dip below 0.

    Attributes:
        basis: The φ_k and w.
        coefficients: γ, of shape (*batch, size**d).
    """

    basis: Basis
    coefficients: Tensor
    _dim: int

    def __call__(self, points: Tensor) -> Tensor:
        """The density at points (n, d) or (*batch, n, d), of shape (*batch, n)."""
        if cloud("points", points, empty=True).shape[-1] != self._dim:
            raise ValueError(f"points must have shape (n, {self._dim}), got {tuple(points.shape)}.")
        gamma = self.coefficients[..., None]
        batch = torch.broadcast_shapes(gamma.shape[:-2], points.shape[:-2])
        points, gamma = points.to(gamma).expand(*batch, -1, -1), gamma.expand(*batch, -1, -1)
        series = products_of(self.basis, self._dim).series(gamma, points)
        return series[..., 0] * self.basis.weight(points)

    def mass(self) -> Tensor:
        """The integral of the estimate, (*batch,). It is near 1 if the basis covers the cloud."""
        products = products_of(self.basis, self._dim)
        nodes, weights = products.family.gauss(2 * products.size + 40)
        integrals = products.family.matrix(nodes, products.size) @ weights[:, None]
        integrals = outer([integrals] * self._dim)[:, 0] / products.norm
        return self.coefficients @ integrals.to(self.coefficients)

    def l2_distance(self, reference: Callable[[Tensor], Tensor]) -> Tensor:
        """The L² distance (*batch,) to a density that maps points (n, d) to (n,) or (*batch, n).

        The integral is over all space for Hermite, one period about 0 for Fourier, and the
        interval for Chebyshev.
        """
        if self._dim not in _POINTS:
            raise ValueError(
                f"l2_distance integrates in 1 to 3 dimensions, not {self._dim}. "
                "Compare marginals, from law.map."
            )
        products = products_of(self.basis, self._dim)
        rule = products.family.ruler(_POINTS[self._dim], products.size)
        points, volumes = products.grid(*(x.to(self.coefficients) for x in rule))
        exact = torch.as_tensor(reference(points)).to(points)
        if exact.shape == (len(points), 1):
            exact = exact[:, 0]
        if exact.shape[-1:] != volumes.shape:
            raise ValueError(
                f"The reference must map points {tuple(points.shape)} to ({len(points)},), "
                f"got {tuple(exact.shape)}."
            )
        mass = (exact.detach() @ volumes).flatten()
        if len(missed := mass[(mass != 0) & ~((mass - 1).abs() < 0.02)]):
            warnings.warn(
                f"The reference has mass {missed[0]:.3g} on the grid of {self.basis}, so the "
                "distance is unreliable. Use a basis on the reference's centre and scale.",
                AccuracyWarning,
                stacklevel=2,
            )
        return ((self(points) - exact).square() @ volumes).sqrt()


def density(particles: Tensor | Law, basis: Basis | None = None) -> Density:
    """Estimate the density of each system by projection, with γ_k = E[φ_k(Y)].

    Args:
        particles: A cloud (*batch, N, d), or a `Law`.
        basis: By default, Hermite functions on the cloud's mean and deviation. If it has no
            order, each system gets the one with the least estimated L² risk.

    Examples:
        >>> x = torch.special.ndtri(torch.linspace(0.0005, 0.9995, 1000))[:, None]  # Normal.
        >>> mv.density(x)(torch.tensor([[0.0]]))  # About 1/√(2π).
        tensor([0.39...])
    """
    law = filled(particles if isinstance(particles, Law) else Law(particles))
    dim = law.particles.shape[-1]
    if basis is None:
        basis = _centred(law)
    if not isinstance(basis, Basis):
        raise TypeError(f"basis must be a basis such as mv.Hermite(20), got {basis!r}.")
    if basis.order is None:
        return _best(law, basis)
    require_room(basis, dim)
    return Density(basis, products_of(basis, dim).moments(law)[..., 0], dim)


def strong_error(x: Tensor, y: Tensor) -> Tensor:
    """√(mean |x_i − y_i|²) for each system, (*batch,), of two runs on the same noise."""
    if cloud("x", x).shape != cloud("y", y).shape:
        raise ValueError(
            f"x and y must have the same shape, got {tuple(x.shape)} and {tuple(y.shape)}."
        )
    return (x - y).square().sum(-1).mean(-1).sqrt()


def require_room(basis: Basis, dim: int, nodes: int = 0) -> None:
    """Refuse a tensor product too large to hold, or whose `nodes` an axis are."""
    if (size := max(size_of(basis), nodes)) ** dim > _MOST_FUNCTIONS:
        raise ValueError(
            f"{basis} needs {size}^{dim} terms in {dim} dimensions, above the limit of "
            f"{_MOST_FUNCTIONS:,}. Lower the order, keep fewer coordinates with law.map, or, for "
            "an interaction, use mv.RandomBatch or mv.Direct."
        )


@torch.no_grad()
def _centred(law: Law) -> Hermite:
    dim = law.particles.shape[-1]
    centre = law.mean().reshape(-1, dim).mean(0)
    scale = law.mean(lambda y: (y - centre).square()).reshape(-1, dim).mean(0).sqrt()
    if not ((scale > 0) & scale.isfinite()).all():
        raise ValueError(
            f"A cloud with deviations {scale.tolist()} has no density. Keep the coordinates that "
            "vary with law.map, or give a basis."
        )
    return Hermite(None, tuple(centre.tolist()), tuple(scale.tolist()))


def _best(law: Law, basis: Basis) -> Density:
    """Keep the orders up to the least of Σ (2 Var γ̂_k − γ̂_k²), the risk up to a constant."""
    dim, step = law.particles.shape[-1], family_of(basis).per_order
    if dim not in _CANDIDATES:
        raise ValueError(
            f"density chooses an order in 1 to 3 dimensions, not {dim}. Give a basis with an "
            "order, or keep fewer coordinates with law.map."
        )
    highest = (_CANDIDATES[dim] - 1) // step
    wide = replace(basis, order=highest)
    gamma = products_of(wide, dim).moments(law)[..., 0]
    with torch.no_grad():
        crowding = shard_of(law).sum(masses_of(law).square().sum(-1, keepdim=True))
        variance = _squares(law, wide) - gamma.square() * crowding
        risk = 2 * variance / (1 - crowding).clamp(min=1e-6) - gamma.square()
        line = (torch.arange(size_of(wide), device=gamma.device) + step - 1) // step
        degree = torch.stack(torch.meshgrid([line] * dim, indexing="ij")).amax(0).flatten()
        totals = risk.new_zeros(*risk.shape[:-1], highest + 1).index_add_(-1, degree, risk)
        orders = totals.cumsum(-1).argmin(-1, keepdim=True)
    order = int(orders.max())
    return Density(
        replace(basis, order=order), (gamma * (degree <= orders))[..., degree <= order], dim
    )


def _squares(law: Law, basis: Basis) -> Tensor:
    """Σ_j w_j² φ_k(Y_j)², of shape (*batch, size**d); of a large cloud, from a sample."""
    # An odd stride does not fall in step with clouds made of repeated pairs.
    stride = shard_of(law).total // _SAMPLE | 1 if law.weights is None else 1
    rows = slice(-shard_of(law).offset % stride, None, stride)
    x, masses = law.particles[..., rows, :], masses_of(law)[..., rows] * stride**0.5
    products = products_of(basis, x.shape[-1])
    width = x.shape[:-2].numel() * products.size ** max(1, x.shape[-1] - 1)
    result = x.new_zeros(())
    for rows in pieces(x.shape[-2], max(64, 16 * tile(x) // width)):
        first, *rest = products.factors(x[..., rows, :]).square_().unbind(-3)
        result = result + matmul(first, outer([*rest, masses[..., None, rows] ** 2]).mT).flatten(-2)
    return shard_of(law).sum(result) * products.norm**2
