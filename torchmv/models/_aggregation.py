"""A swarm in the plane that attracts from afar and repels close by."""

from torch import Tensor

from torchmv._interactions import Convolution
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar


class Aggregation(SDE):
    """dX = E[(repulsion / (|X − Y|² + core²) − attraction) (X − Y)] dt + sigma dW.

    The repulsion is Newtonian, softened within the distance `core`, and summed to the tolerance
    `tol`. As core and sigma vanish, the swarm fills a disc of radius √(repulsion / attraction)
    evenly.
    """

    dim = 2
    attraction: Scalar
    repulsion: Scalar
    core: Scalar
    sigma: Scalar

    def __init__(
        self,
        attraction: Scalar = 1.0,
        repulsion: Scalar = 1.0,
        core: Scalar = 0.1,
        sigma: Scalar = 0.05,
        *,
        tol: float = 1e-3,
    ) -> None:
        super().__init__()
        hold_scalar(self, "attraction", attraction)
        hold_scalar(self, "repulsion", repulsion)
        hold_scalar(self, "core", core, low=1e-6)
        hold_scalar(self, "sigma", sigma, low=0)
        self.push = Convolution(_softened_newton, tol=tol)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        # In units of the core, one profile serves every system of a sweep.
        core = like(self.core, x)
        push = self.push(x / core, law.map(lambda y: y / core)) / core
        return like(self.repulsion, x) * push + like(self.attraction, x) * (law.mean() - x)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Scalar:
        return like(self.sigma, x)


def _softened_newton(z: Tensor) -> Tensor:
    return z / (1 + z.square().sum(-1, keepdim=True))
