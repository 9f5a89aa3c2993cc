"""Laws that are known without particles, to test and to monitor a solve against.

Each solution starts from N(mean, variance) at time 0, where variance 0 is a point, and has
`mean(t)`, `variance(t)` and `pdf(t, points)`. They compute in float64 on the CPU and carry no
gradients.
"""

from torchmv.exact._affine import AffineSolution
from torchmv.exact._burgers import BurgersSolution
from torchmv.exact._gaussian import GaussianSolution
from torchmv.exact._kuramoto import KuramotoSolution
from torchmv.exact._transform import gauss_transform

__all__ = [
    "AffineSolution",
    "BurgersSolution",
    "GaussianSolution",
    "KuramotoSolution",
    "gauss_transform",
]
