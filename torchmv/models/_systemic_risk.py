"""A model of lending between banks, with common noise."""

from torch import Tensor

from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar


class SystemicRisk(SDE):
    """dX = kappa (EX − X) dt + sigma (rho dW⁰ + √(1 − rho²) dW).

    All particles of a system share W⁰, and the law is conditional on it.
    """

    dim = 1
    kappa: Scalar
    sigma: Scalar
    rho: Scalar

    def __init__(self, kappa: Scalar = 1.0, sigma: Scalar = 1.0, rho: Scalar = 0.5) -> None:
        super().__init__()
        hold_scalar(self, "kappa", kappa)
        hold_scalar(self, "sigma", sigma, low=0)
        hold_scalar(self, "rho", rho, low=-1, high=1)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return like(self.kappa, x) * (law.mean() - x)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Scalar:
        return like(self.sigma, x) * (1 - like(self.rho, x) ** 2) ** 0.5

    def common_diffusion(self, t: Tensor, x: Tensor, law: Law) -> Scalar:
        return like(self.sigma, x) * like(self.rho, x)
