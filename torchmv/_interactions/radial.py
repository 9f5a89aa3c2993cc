"""Kernels of distance, in any dimension."""

from torchmv._arguments import flag, function
from torchmv._interactions.approximation import Measured, require_reach
from torchmv._methods.profile import Profile, RadialKernel
from torchmv._methods.query import Query
from torchmv._methods.radial import RadialSums


class Radial(Measured):
    """The field of a kernel that depends on the distance alone, in any dimension.

    The profile may be singular at 0. Pairs at distance 0 are left out where the kernel is not
    finite or not defined there, and the divisor stays N. The method is the cheapest that meets
    `tol`: a grid or a tree in 1 to 3 dimensions, a basis of the kernel's own values in more, or
    else exact sums.

    Args:
        profile: f, which maps distances to numbers entry by entry. It may be a module.
        vector: False gives E[f(|x − Y|)], of shape (*batch, n, 1). True gives
            E[f(|x − Y|) (x − Y)], of shape (*batch, n, d).
        tol: The bound on the RMS over the points of a relative error: each point's, divided by
            E|k(x, Y)| there, or by the median of that over the points if it is larger.
        check: False turns off the comparison with exact sums, and its warning.

    Examples:
        >>> gravity = mv.Radial(lambda r: -(r**-3), vector=True)
        >>> x = torch.tensor([[0.0, 0.0, 0.0], [2.0, 0.0, 0.0]])
        >>> gravity(x, mv.Law(x))[:, 0]
        tensor([ 0.1250, -0.1250])
    """

    _measure = "local"

    def __init__(
        self, profile: Profile, *, vector: bool = False, tol: float = 1e-4, check: bool = True
    ) -> None:
        super().__init__(tol, check)
        self.profile = function("profile", profile, "lambda r: torch.exp(-r**2)")
        self.vector = flag("vector", vector)

    @property
    def kernel(self) -> RadialKernel:
        """k(x, y) on two views (*batch, n, m, d), as the other interactions take it."""
        return RadialKernel(self.profile, self.vector)

    def _method(self, query: Query) -> RadialSums:
        require_reach(query)
        return RadialSums()
