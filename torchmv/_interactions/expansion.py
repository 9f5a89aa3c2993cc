"""The projected particle method, with coefficients in closed form."""

from collections.abc import Callable

from torch import Tensor

from torchmv._arguments import function
from torchmv._bases import Basis, products_of, size_of
from torchmv._density import require_room
from torchmv._device import by_rows, tile
from torchmv._interactions.approximation import EXAMPLE, Measured
from torchmv._methods.method import TRACED, Formula
from torchmv._methods.pairs import Kernel, checked, contract
from torchmv._methods.query import Query, worst
from torchmv._operators.basis_fused import UNROLLED


class Expansion(Measured):
    """The field Σ α_k(x) γ_k of a kernel k(x, y) = Σ α_k(x) φ_k(y), where γ_k = E[φ_k(Y)].

    Args:
        coefficients: α, from points (*batch, n, d) to (*batch, n, K, *out), for the K functions
            of the basis.
        basis: The φ_k.
        kernel: k itself. Without it there are no exact sums, so the error is not checked.
        tol: The error above which to warn.
        check: False turns the check off, for a low order chosen on purpose.

    Examples:
        The kernel cos(x − y) is cos x cos y + sin x sin y, and the basis is 1/√(2π), cos y/√π and
        sin y/√π.

        >>> def alpha(x):
        ...     return torch.pi**0.5 * torch.cat([0 * x, x.cos(), x.sin()], -1)
        >>> x = torch.tensor([[0.0], [torch.pi / 3]])
        >>> mv.Expansion(alpha, mv.Fourier(1))(x, mv.Law(x))
        tensor([0.7500, 0.7500])
    """

    def __init__(
        self,
        coefficients: Callable[[Tensor], Tensor],
        basis: Basis,
        *,
        kernel: Kernel | None = None,
        tol: float = 1e-4,
        check: bool = True,
    ) -> None:
        super().__init__(tol, check)
        self.coefficients = function("coefficients", coefficients, "a closed form of α_k(x)")
        self.basis = fixed(basis)
        self.kernel = None if kernel is None else function("kernel", kernel, EXAMPLE)

    def _method(self, query: Query) -> Formula:
        dim = query.x.shape[-1]
        require_room(self.basis, dim)
        return on_basis(query, self.basis, self._expand, size_of(self.basis) ** dim)

    def _expand(self, query: Query) -> Tensor:
        gamma, x = moments_of(self.basis, query), query.x
        count = gamma.shape[-2]

        def part(rows: slice) -> Tensor:
            points = x[..., rows, :]
            alpha = self.coefficients(points)
            start, meaning = (*points.shape[:-1], count), "one value a point and basis function"
            alpha = checked("coefficients", alpha, start, points, meaning)
            return contract(alpha, gamma, query.value_shape)

        rows = max(16, 8 * tile(x) // (x.shape[:-2].numel() * count))
        return by_rows(part, x.shape[-2], rows, x.ndim - 2)


def moments_of(basis: Basis, query: Query) -> Tensor:
    """γ_k = E[φ_k(Y) v], of shape (*batch, K, V)."""
    return products_of(basis, query.x.shape[-1]).moments(query.law, query.values)


def fixed(basis: Basis) -> Basis:
    """Return `basis`, which must be one, with an order."""
    if not isinstance(basis, Basis) or not size_of(basis):
        raise TypeError(f"basis must be a basis such as mv.Hermite(20), got {basis!r}.")
    return basis


def on_basis(query: Query, basis: Basis, apply: Callable[[Query], Tensor], width: int) -> Formula:
    """The formula of a field on a fixed basis, which holds `width` numbers for each point."""

    def remedy(query: Query) -> str:
        return (
            f"The particles lie between {-worst(query, -query.y):.3g} and "
            f"{worst(query, query.y):.3g}, and the basis is {basis}. Raise its order, move it onto "
            "the cloud, or use mv.Projected(kernel) with no basis, which follows the cloud."
        )

    points = max(query.x.shape[:-1].numel(), query.y.shape[:-1].numel())
    return Formula(
        apply, size_of(basis) <= UNROLLED and (width <= 8 or points * width <= TRACED), remedy
    )
