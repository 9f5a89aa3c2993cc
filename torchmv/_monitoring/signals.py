"""SIGTERM and Ctrl-C, put off until the run can stop in good order."""

import signal
import threading
from collections.abc import Callable
from types import FrameType


class Signals:
    """Notes the first SIGTERM or SIGINT. A second Ctrl-C interrupts at once.

    Attributes:
        received: The number of the signal, or 0.
    """

    def __init__(self) -> None:
        self.received = 0
        self._previous: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}

    def install(self) -> None:
        """Take over both signals; off the main thread, where Python cannot, do nothing."""
        self.received = 0
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                self._previous[number] = signal.signal(number, self._note)

    def restore(self) -> None:
        """Hand the signals back."""
        while self._previous:
            number, handler = self._previous.popitem()
            # None stands for a handler that was not set from Python.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and self.received:
            raise KeyboardInterrupt
        self.received = self.received or number


def exit_for(number: int) -> BaseException:
    """The exception with which a program ends after a signal."""
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
