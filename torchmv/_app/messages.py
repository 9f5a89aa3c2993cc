"""Errors, warnings and signals, each as one message."""

import os
import signal
import sys
import sysconfig
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_TERMINATED = 128 + signal.SIGTERM


def describe(error: BaseException) -> tuple[str, int]:
    """The message and the exit status for whatever ended a command."""
    notes = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
    if isinstance(error, KeyboardInterrupt):
        return f"stopped by Ctrl-C{notes}", 128 + signal.SIGINT
    if isinstance(error, SystemExit) and error.code == _TERMINATED:
        return f"stopped by SIGTERM{notes}", _TERMINATED
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if not (
        text and isinstance(error, ValueError | TypeError | OSError | RuntimeError | MemoryError)
    ):
        text = f"{type(error).__name__}: {text}".removesuffix(": ")
    return f"error: {text}{_users_line(error.__cause__ or error)}{notes}", 1


def _users_line(error: BaseException) -> str:
    """The last line of the user's own code that an error passed through, if any."""
    libraries = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    ours = (*libraries, f"{Path(__file__).parents[1]}{os.sep}", "<")
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(ours) and "torchinductor" not in frame.filename:
            return f" (in {frame.filename}, line {frame.lineno})"
    return ""


@contextmanager
def reporting(loud: bool) -> Iterator[list[str]]:
    """Collect each warning once, printing it if `loud`, and let SIGTERM raise `SystemExit`."""
    seen: list[str] = []

    def show(message: Warning | str, *details: object) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            if loud:
                start = "\r\x1b[K" if sys.stderr.isatty() else ""  # Over the progress bar.
                print(f"{start}torchmv: warning: {message}", file=sys.stderr, flush=True)

    handles = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED)) if handles else None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            # Lightning says this of any folder that holds a file. It deletes none of ours.
            warnings.filterwarnings("ignore", "Experiment logs directory")
            yield seen
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)
