"""Burgers' equation as a system of ranked particles."""

from torch import Tensor

from torchmv._interactions import Rank
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.exact import BurgersSolution
from torchmv.models._parameters import Scalar, hold_scalar, numbers


class Burgers(SDE):
    """dX = P(Y ≤ X) dt + sigma dW, whose distribution function solves Burgers' equation.

    A tie counts one half. The mean drift is then 1/2 for any cloud, as it is in the limit; counted
    whole, ties would move a point start at twice that speed for a step. Ranks are piecewise
    constant, so gradients are those of paths that keep their order.
    """

    dim = 1
    sigma: Scalar

    def __init__(self, sigma: Scalar = 0.2**0.5) -> None:
        super().__init__()
        self.rank = Rank(tie=0.5)
        hold_scalar(self, "sigma", sigma, low=0)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return self.rank(x, law)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Scalar:
        return like(self.sigma, x)

    def exact(self, mean: float = 0.0, variance: float = 0.0) -> BurgersSolution | None:
        """Return the solution from a point; None for a wider start, a sweep or no noise."""
        values = numbers(self.sigma)
        if values is None or values[0] == 0 or variance != 0:
            return None
        return BurgersSolution(abs(values[0]), mean)
