"""The projected particle method for a kernel given only as a function."""

import functools

from torch import Tensor

from torchmv._arguments import function
from torchmv._bases import Basis
from torchmv._density import require_room
from torchmv._device import constant
from torchmv._interactions import expansion
from torchmv._interactions.approximation import Approximation
from torchmv._interactions.call import Call
from torchmv._interactions.direct import EXAMPLE
from torchmv._interactions.interaction import TRACED
from torchmv._interactions.pairs import Kernel
from torchmv._interactions.polynomial import PolynomialFit

Rule = tuple[tuple[float, ...], tuple[float, ...]]


class Projected(Approximation):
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
        if basis is None:
            self._method = PolynomialFit
        else:
            # Nodes an axis in 1, 2 and more dimensions, where each one costs more.
            size = basis._size
            counts = max(2 * size, 64), max(size + 8, 16), size + 4
            self._rules = [_rule(type(basis), count) for count in counts]

    def _admit(self, call: Call) -> None:
        super()._admit(call)
        if self.basis is not None:
            require_room(self.basis, call.x.shape[-1], len(self._quadrature(call)[0]))

    def _field(self, call: Call) -> Tensor:
        if self.basis is None:
            return super()._field(call)
        # Σ_k α_k(x) γ_k = Σ_q k(x, y_q) · w_q Σ_k φ_k(y_q) γ_k
        x, (line, weights) = call.x, self._quadrature(call)
        nodes, volumes = self.basis._grid(constant(line, x), constant(weights, x), x.shape[-1])
        nodes = nodes.expand(*x.shape[:-2], -1, -1)
        masses = self.basis._series(self.basis._moments(call.law, call.values), nodes)
        return call.sums(x, nodes, masses * volumes[:, None])

    def _quadrature(self, call: Call) -> Rule:
        return self._rules[min(call.x.shape[-1], 3) - 1]

    def _traceable(self, call: Call) -> bool:
        if self.basis is None:
            return False
        nodes = len(self._quadrature(call)[0]) ** call.x.shape[-1]
        return expansion.traceable(call, self.basis, nodes)

    def _thins(self, call: Call) -> bool:
        return call.plan is None or PolynomialFit.cost(call, call.plan.size) < TRACED / 8

    def _remedy(self, call: Call) -> str:
        if self.basis is not None:
            return expansion.remedy(call, self.basis)
        return (
            "The kernel is too rough, or too narrow beside the cloud, for polynomials. Use "
            "mv.Convolution if it depends on x − y alone, or else mv.RandomBatch or mv.Direct."
        )


@functools.cache
def _rule(family: type[Basis], count: int) -> Rule:
    nodes, weights = family._gauss(count)
    return tuple(nodes.tolist()), tuple(weights.tolist())
