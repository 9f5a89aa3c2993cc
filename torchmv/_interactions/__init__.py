"""Ways to compute the field E[k(x, Y)]."""

from torchmv._interactions.approximation import Approximation
from torchmv._interactions.attention import Attention
from torchmv._interactions.convolution import Convolution
from torchmv._interactions.direct import Direct
from torchmv._interactions.discrepancy import mmd
from torchmv._interactions.expansion import Expansion
from torchmv._interactions.neural import NeuralKernel
from torchmv._interactions.projected import Projected
from torchmv._interactions.radial import Radial
from torchmv._interactions.random_batch import RandomBatch
from torchmv._interactions.rank import Rank
from torchmv._interactions.separable import Separable

__all__ = [
    "Approximation",
    "Attention",
    "Convolution",
    "Direct",
    "Expansion",
    "NeuralKernel",
    "Projected",
    "Radial",
    "RandomBatch",
    "Rank",
    "Separable",
    "mmd",
]
