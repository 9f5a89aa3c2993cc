"""The projected particle method for a kernel given only as a function."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchmv._arguments import function
from torchmv._bases import Basis, products_of, size_of
from torchmv._density import require_room
from torchmv._device import tabulated
from torchmv._interactions import expansion
from torchmv._interactions.approximation import (
    EXAMPLE,
    Measured,
    require_few_dimensions,
    require_reach,
)
from torchmv._law import shard_of, unchecked_law
from torchmv._methods.chebyshev import Interpolation
from torchmv._methods.method import Formula
from torchmv._methods.pairs import Kernel
from torchmv._methods.query import Query, worst
from torchmv._operators.families import FAMILIES, HIGHEST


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

    Examples:
        >>> x = torch.linspace(-1, 1, 10_001)[:, None]
        >>> attraction = mv.Projected(lambda x, y: torch.tanh(y - x))
        >>> attraction(x, mv.Law(x))[0]  # About log(cosh 2) / 2.
        tensor([0.662...])
    """

    def __init__(
        self, kernel: Kernel, basis: Basis | None = None, *, tol: float = 1e-4, check: bool = True
    ) -> None:
        super().__init__(tol, check)
        self.kernel = function("kernel", kernel, EXAMPLE)
        self.basis = None if basis is None else expansion.fixed(basis)

    def _method(self, query: Query) -> Interpolation | Formula:
        if self.basis is None:
            require_few_dimensions(self, query)
            require_reach(query)
            return Interpolation()
        basis, dim = self.basis, query.x.shape[-1]
        nodes = _node_count(basis, dim)
        require_room(basis, dim, nodes)
        formula = expansion.on_basis(query, basis, lambda q: _field(q, basis, nodes), nodes**dim)
        return replace(formula, remedy=lambda q: _quadrature_fault(q, basis) or formula.remedy(q))


def _node_count(basis: Basis, dim: int) -> int:
    """Nodes of the quadrature on each axis. In more dimensions each one costs more."""
    size = size_of(basis)
    return (max(2 * size, 64), max(size + 8, 16), size + 4)[min(dim, 3) - 1]


def _rule(family: str, count: int) -> Tensor:
    return torch.stack(FAMILIES[family].gauss(count))


def _field(query: Query, basis: Basis, count: int) -> Tensor:
    """Σ_k α_k(x) γ_k = Σ_q k(x, y_q) · w_q Σ_k φ_k(y_q) γ_k, on `count` nodes y_q an axis."""
    x = query.x
    products = products_of(basis, x.shape[-1])
    nodes, volumes = products.grid(*tabulated(_rule, products.family.name, count, like=x).unbind())
    nodes = nodes.expand(*x.shape[:-2], -1, -1)
    masses = products.series(products.moments(query.law, query.values), nodes)
    return query.sums(x, nodes, masses * volumes[:, None])


@torch.no_grad()
def _quadrature_fault(query: Query, basis: Basis) -> str | None:
    """Advice if a finer quadrature removes much of the error, so that the order is not to blame."""
    dim, stride = query.x.shape[-1], -(-query.x.shape[-2] // 64)
    x, count = query.x[..., ::stride, :], _node_count(basis, dim)
    finer = max(count + 1, min(math.ceil(count * 16 ** (1 / dim)), HIGHEST))
    few = replace(query, targets=unchecked_law(x, None, shard_of(query.law).evenly(x.shape[-2])))
    exact = few.exact()
    before, after = (worst(few, (_field(few, basis, n) - exact).norm()) for n in (count, finer))
    if not after < 0.7 * before:
        return None
    return (
        f"The cause is the quadrature of its coefficients on {count} nodes an axis, which is poor "
        f"for a kernel with a jump, a kink or a narrow peak: the same basis errs "
        f"{before / max(after, before / 1e6):.1f} times less on {finer}. Give the coefficients in "
        "closed form to mv.Expansion, or use mv.Convolution, with period= on a circle."
    )
