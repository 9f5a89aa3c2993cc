"""What a caller may want to catch."""


class AccuracyWarning(UserWarning):
    """An approximation's measured error exceeds its tolerance."""


class BlowUpError(RuntimeError):
    """The particles stopped being finite.

    Attributes:
        time: The end of the first step whose result was not finite.
    """

    def __init__(self, message: str, time: float) -> None:
        super().__init__(message, time)
        self.time = time

    def __str__(self) -> str:
        return str(self.args[0])
