"""Time stepping."""

from torchmv._solver.callbacks import Callback, State
from torchmv._solver.entry import Solution, solve
from torchmv._solver.layer import MeanFieldLayer

__all__ = ["Callback", "MeanFieldLayer", "Solution", "State", "solve"]
