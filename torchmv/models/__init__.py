"""Ready-made equations.

A real parameter may be a number, an `nn.Parameter`, or a tensor of shape (*batch, 1, 1) with one
value a system, and gradients reach it.

A model whose law can be known has `exact(mean=0.0, variance=0.0)`. It returns the solution from
N(mean, variance) at the parameters' present values, as one of the classes of `torchmv.exact`, or
None when that law is not known or the model holds a sweep.
"""

from torchmv._sde import SDE
from torchmv.models._affine import Affine
from torchmv.models._aggregation import Aggregation
from torchmv.models._burgers import Burgers
from torchmv.models._coefficients import hermite_coefficients
from torchmv.models._convolution import GaussianConvolution
from torchmv.models._cucker_smale import CuckerSmale
from torchmv.models._desai_zwanzig import DesaiZwanzig
from torchmv.models._gravity import Gravity
from torchmv.models._hermite_affine import HermiteAffine
from torchmv.models._keller_segel import KellerSegel
from torchmv.models._kuramoto import Kuramoto
from torchmv.models._neurons import ExcitatoryInhibitory, IntegrateAndFire
from torchmv.models._shimizu_yamada import GeneralisedShimizuYamada, ShimizuYamada
from torchmv.models._systemic_risk import SystemicRisk
from torchmv.models._vicsek import Vicsek
from torchmv.models._vlasov_poisson import VlasovPoisson
from torchmv.models._vortices import Vortices

__all__ = [
    "Affine",
    "Aggregation",
    "Burgers",
    "CuckerSmale",
    "DesaiZwanzig",
    "ExcitatoryInhibitory",
    "GaussianConvolution",
    "GeneralisedShimizuYamada",
    "Gravity",
    "HermiteAffine",
    "IntegrateAndFire",
    "KellerSegel",
    "Kuramoto",
    "ShimizuYamada",
    "SystemicRisk",
    "Vicsek",
    "VlasovPoisson",
    "Vortices",
    "hermite_coefficients",
]

# The names by which a config asks for a model.
_NAMES: dict[str, type[SDE]] = {
    "convolution": GaussianConvolution,
    "hermite_affine": HermiteAffine,
    "kuramoto": Kuramoto,
    "shimizu_yamada": ShimizuYamada,
    "affine": Affine,
    "desai_zwanzig": DesaiZwanzig,
    "burgers": Burgers,
    "cucker_smale": CuckerSmale,
    "aggregation": Aggregation,
    "systemic_risk": SystemicRisk,
    "keller_segel": KellerSegel,
    "vortices": Vortices,
    "gravity": Gravity,
    "vlasov_poisson": VlasovPoisson,
    "vicsek": Vicsek,
    "integrate_and_fire": IntegrateAndFire,
    "excitatory_inhibitory": ExcitatoryInhibitory,
}
