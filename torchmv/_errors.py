"""What a caller may want to catch."""

import inspect
import warnings


class AccuracyWarning(UserWarning):
    """An approximation's measured error exceeds its tolerance."""


class BlowUpError(RuntimeError):
    """The particles stopped being finite, or an implicit step found no solution.

    Attributes:
        time: The end of the first step that failed.
    """

    def __init__(self, message: str, time: float) -> None:
        super().__init__(message, time)
        self.time = time

    def __str__(self) -> str:
        return str(self.args[0])


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the line of the user's that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchmv", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
