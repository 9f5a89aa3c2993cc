"""McKean-Vlasov SDEs by projected particles.

Names load on first use, so that the command line answers without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

_HOMES = {
    "_errors": ["AccuracyWarning", "BlowUpError"],
    "_law": ["Law"],
    "_bases": ["Chebyshev", "Fourier", "Hermite"],
    "_density": ["Density", "density", "strong_error"],
    "_interactions": [
        "Convolution",
        "Direct",
        "Expansion",
        "NeuralKernel",
        "Projected",
        "RandomBatch",
        "Rank",
        "Separable",
    ],
    "_boundaries": ["Periodic", "Reflecting"],
    "_sde": ["SDE", "McKeanVlasov"],
    "_solver": ["Callback", "MeanFieldLayer", "Solution", "State", "solve"],
    "_monitoring": ["Checkpoint", "Monitor", "Progress"],
    "_files": ["read_cloud"],
}
_PACKAGES = ["exact", "models"]
__all__ = [*_PACKAGES, *(name for names in _HOMES.values() for name in names)]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
