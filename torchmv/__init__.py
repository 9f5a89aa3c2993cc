"""McKean-Vlasov SDEs by projected particles.

Names load on first use, so that the command line answers without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from torchmv import exact, models
    from torchmv._bases import Chebyshev, Fourier, Hermite
    from torchmv._boundaries import Absorbing, Periodic, Reflecting
    from torchmv._density import Density, density, strong_error
    from torchmv._errors import AccuracyWarning, BlowUpError
    from torchmv._estimate import Estimate, estimate
    from torchmv._files import read_cloud
    from torchmv._interactions import (
        Approximation,
        Attention,
        Convolution,
        Direct,
        Expansion,
        NeuralKernel,
        Projected,
        Radial,
        RandomBatch,
        Rank,
        Separable,
        mmd,
    )
    from torchmv._law import Law
    from torchmv._methods.method import Method
    from torchmv._methods.query import Query
    from torchmv._monitoring import Checkpoint, Monitor, Progress
    from torchmv._sde import SDE, McKeanVlasov
    from torchmv._solver import Callback, Dynamics, MeanFieldLayer, Scheme, Solution, State, solve

__all__ = [
    "SDE",
    "Absorbing",
    "AccuracyWarning",
    "Approximation",
    "Attention",
    "BlowUpError",
    "Callback",
    "Chebyshev",
    "Checkpoint",
    "Convolution",
    "Density",
    "Direct",
    "Dynamics",
    "Estimate",
    "Expansion",
    "Fourier",
    "Hermite",
    "Law",
    "McKeanVlasov",
    "MeanFieldLayer",
    "Method",
    "Monitor",
    "NeuralKernel",
    "Periodic",
    "Progress",
    "Projected",
    "Query",
    "Radial",
    "RandomBatch",
    "Rank",
    "Reflecting",
    "Scheme",
    "Separable",
    "Solution",
    "State",
    "density",
    "estimate",
    "exact",
    "mmd",
    "models",
    "read_cloud",
    "solve",
    "strong_error",
]

# The modules that hold the public names, with the quickest to import first.
_HOMES = [
    "_errors",
    "_law",
    "_bases",
    "_density",
    "_methods.query",
    "_methods.method",
    "_interactions",
    "_boundaries",
    "_sde",
    "_solver",
    "_estimate",
    "_monitoring",
    "_files",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("exact", "models"):
            return import_module(f"{__name__}.{name}")
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        modules = (import_module(f"{__name__}.{home}") for home in _HOMES)
        globals()[name] = next(getattr(module, name) for module in modules if hasattr(module, name))
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
