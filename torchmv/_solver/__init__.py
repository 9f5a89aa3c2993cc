"""Time stepping."""

from torchmv._solver.callbacks import Callback, State
from torchmv._solver.dynamics import Dynamics
from torchmv._solver.entry import Solution, solve
from torchmv._solver.layer import MeanFieldLayer
from torchmv._solver.schemes import Scheme

__all__ = ["Callback", "Dynamics", "MeanFieldLayer", "Scheme", "Solution", "State", "solve"]
