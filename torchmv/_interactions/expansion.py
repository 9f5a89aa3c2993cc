"""The projected particle method, with coefficients in closed form."""

from collections.abc import Callable

from torch import Tensor

from torchmv._arguments import function
from torchmv._bases import Basis
from torchmv._bases.passes import UNROLLED
from torchmv._density import require_room
from torchmv._device import by_rows, tile
from torchmv._interactions.approximation import Approximation
from torchmv._interactions.call import Call
from torchmv._interactions.direct import EXAMPLE
from torchmv._interactions.interaction import TRACED
from torchmv._interactions.pairs import Kernel, checked, contract


class Expansion(Approximation):
    """The field Σ α_k(x) γ_k of a kernel k(x, y) = Σ α_k(x) φ_k(y), where γ_k = E[φ_k(Y)].

    Args:
        coefficients: α, from points (*batch, n, d) to (*batch, n, K, *out), for the K functions
            of the basis.
        basis: The φ_k.
        kernel: k itself. Without it there are no exact sums, so the error is not checked.
        tol: The error above which to warn.
        check: False turns the check off, for a low order chosen on purpose.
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

    def _admit(self, call: Call) -> None:
        require_room(self.basis, call.x.shape[-1])

    def _field(self, call: Call) -> Tensor:
        gamma, x = self.basis._moments(call.law, call.values), call.x
        count = gamma.shape[-2]

        def part(rows: slice) -> Tensor:
            points = x[..., rows, :]
            alpha = self.coefficients(points)
            start, meaning = (*points.shape[:-1], count), "one value a point and basis function"
            alpha = checked("coefficients", alpha, start, points, meaning)
            return contract(alpha, gamma, call.value_shape)

        rows = max(16, 8 * tile(x) // (x.shape[:-2].numel() * count))
        return by_rows(part, x.shape[-2], rows, x.ndim - 2)

    def _traceable(self, call: Call) -> bool:
        return traceable(call, self.basis, self.basis._size ** call.x.shape[-1])

    def _remedy(self, call: Call) -> str:
        return remedy(call, self.basis)


def fixed(basis: Basis) -> Basis:
    """Return `basis`, which must be one, with an order."""
    if not isinstance(basis, Basis) or not basis._size:
        raise TypeError(f"basis must be a basis such as mv.Hermite(20), got {basis!r}.")
    return basis


def traceable(call: Call, basis: Basis, width: int) -> bool:
    """Whether a graph can unroll the basis, and hold `width` numbers for each point."""
    points = max(call.x.shape[:-1].numel(), call.y.shape[:-1].numel())
    return basis._size <= UNROLLED and (width <= 8 or points * width <= TRACED)


def remedy(call: Call, basis: Basis) -> str:
    """What to do when a fixed basis misses its tolerance."""
    return (
        f"The particles lie between {-call.worst(-call.y):.3g} and {call.worst(call.y):.3g}, and "
        f"the basis is {basis}. Raise its order, move it onto the cloud, or use "
        "mv.Projected(kernel) with no basis, which follows the cloud."
    )
