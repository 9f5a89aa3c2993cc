"""The projected particle method for a kernel given only as a function."""

import functools

from torch import Tensor

from torchmv._arguments import function
from torchmv._bases import Basis, family_of, products_of, size_of
from torchmv._density import require_room
from torchmv._device import constant
from torchmv._interactions import expansion
from torchmv._interactions.approximation import (
    EXAMPLE,
    Measured,
    require_few_dimensions,
    require_reach,
)
from torchmv._methods.chebyshev import Interpolation
from torchmv._methods.method import Formula
from torchmv._methods.pairs import Kernel
from torchmv._methods.query import Query
from torchmv._operators.families import Family

Rule = tuple[tuple[float, ...], tuple[float, ...]]


class Projected(Measured):
    """The field of a smooth kernel in O(N), by projection on a basis.

    With no basis, Chebyshev polynomials follow each system's cloud in 1 to 3 dimensions, their
    order follows `tol`, and the kernel is evaluated only between their nodes. With a basis, the
    coefficients α_k(x) = ∫ k(x, y) φ_k(y) w(y) dy come from quadrature.

    Args:
        kernel: From two views (*batch, n, m, d) to (*batch, n, m, *out).
        basis: A fixed basis, or None.
        tol: The bound on the field's RMS error, relative to the kernel's RMS over pairs.
        check: False turns off the comparison with exact sums, and its warning.
    """

    def __init__(
        self, kernel: Kernel, basis: Basis | None = None, *, tol: float = 1e-4, check: bool = True
    ) -> None:
        super().__init__(tol, check)
        self.kernel = function("kernel", kernel, EXAMPLE)
        self.basis = None if basis is None else expansion.fixed(basis)
        if basis is not None:
            # Nodes an axis in 1, 2 and more dimensions, where each one costs more.
            size = size_of(basis)
            nodes = max(2 * size, 64), max(size + 8, 16), size + 4
            self._rules = [_rule(family_of(basis), count) for count in nodes]

    def _method(self, query: Query) -> Interpolation | Formula:
        if self.basis is None:
            require_few_dimensions(self, query)
            require_reach(query)
            return Interpolation()
        dim, nodes = query.x.shape[-1], len(self._quadrature(query)[0])
        require_room(self.basis, dim, nodes)
        return expansion.on_basis(query, self.basis, self._by_quadrature, nodes**dim)

    def _by_quadrature(self, query: Query) -> Tensor:
        assert self.basis is not None
        # Σ_k α_k(x) γ_k = Σ_q k(x, y_q) · w_q Σ_k φ_k(y_q) γ_k
        x, (line, weights) = query.x, self._quadrature(query)
        products = products_of(self.basis, x.shape[-1])
        nodes, volumes = products.grid(constant(line, x), constant(weights, x))
        nodes = nodes.expand(*x.shape[:-2], -1, -1)
        masses = products.series(products.moments(query.law, query.values), nodes)
        return query.sums(x, nodes, masses * volumes[:, None])

    def _quadrature(self, query: Query) -> Rule:
        return self._rules[min(query.x.shape[-1], 3) - 1]


@functools.cache
def _rule(family: Family, count: int) -> Rule:
    nodes, weights = family.gauss(count)
    return tuple(nodes.tolist()), tuple(weights.tolist())
