"""The Desai-Zwanzig model of a phase transition."""

from torch import Tensor

from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar


class DesaiZwanzig(SDE):
    """dX = (X − X³ + coupling (EX − X)) dt + sigma dW: a double well, and a pull to the mean.

    With coupling 1, the population settles in one of the wells if sigma is below 0.956.
    """

    dim = 1
    coupling: Scalar
    sigma: Scalar

    def __init__(self, coupling: Scalar = 1.0, sigma: Scalar = 0.6) -> None:
        super().__init__()
        hold_scalar(self, "coupling", coupling)
        hold_scalar(self, "sigma", sigma, low=0)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return x - x**3 + like(self.coupling, x) * (law.mean() - x)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Scalar:
        return like(self.sigma, x)
