"""The Keller-Segel model of chemotaxis, in the plane."""

import math

from torch import Tensor

from torchmv._interactions import Radial
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar


class KellerSegel(SDE):
    """dX = −chi E[z / (2π |z|²)] dt + √2 dW, where z = X − Y.

    E|X|² changes at the rate 4 − chi / 2π. Above the critical mass chi = 8π, a core collapses to a
    point in a finite time, which no fixed step can follow to its end.
    """

    dim = 2
    chi: Scalar

    def __init__(self, chi: Scalar = 4 * math.pi, *, tol: float = 1e-4) -> None:
        super().__init__()
        hold_scalar(self, "chi", chi)
        self.gradient = Radial(_attraction, vector=True, tol=tol)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return like(self.chi, x) * self.gradient(x, law)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> float:
        return math.sqrt(2)


def _attraction(r: Tensor) -> Tensor:
    return -1 / (2 * math.pi * r**2)
