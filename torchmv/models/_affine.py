"""The affine family."""

from torch import Tensor

from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.exact import AffineSolution
from torchmv.models._parameters import Scalar, hold_scalar, numbers


class Affine(SDE):
    """dX = (a00 + a01 EX + (a10 + a11 EX) X) dt + (b0 + b1 EX) dW.

    The mean solves a Riccati equation, and can explode in finite time unless a11 = 0. With the
    defaults it grows logistically to 1.
    """

    dim = 1
    a00: Scalar
    a01: Scalar
    a10: Scalar
    a11: Scalar
    b0: Scalar
    b1: Scalar

    def __init__(
        self,
        a00: Scalar = 0.0,
        a01: Scalar = 0.0,
        a10: Scalar = 1.0,
        a11: Scalar = -1.0,
        b0: Scalar = 0.2,
        b1: Scalar = 0.0,
    ) -> None:
        super().__init__()
        values = {"a00": a00, "a01": a01, "a10": a10, "a11": a11, "b0": b0, "b1": b1}
        for name, value in values.items():
            hold_scalar(self, name, value)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        mean = law.mean()
        shift = like(self.a00, x) + like(self.a01, x) * mean
        rate = like(self.a10, x) + like(self.a11, x) * mean
        return shift + rate * x

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return like(self.b0, x) + like(self.b1, x) * law.mean()

    def exact(self, mean: float = 0.0, variance: float = 0.0) -> AffineSolution | None:
        """Return the solution from N(mean, variance), or None for a sweep."""
        c = numbers(self.a00, self.a01, self.a10, self.a11, self.b0, self.b1)
        return None if c is None else AffineSolution(c[0:2], c[2:4], c[4:6], mean, variance)
