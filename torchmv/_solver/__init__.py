"""Time stepping."""

from torchmv._solver.callbacks import Callback, State
from torchmv._solver.layer import MeanFieldLayer
from torchmv._solver.solve import Solution, solve

__all__ = ["Callback", "MeanFieldLayer", "Solution", "State", "solve"]
