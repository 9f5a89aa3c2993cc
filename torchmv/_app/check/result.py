"""One check, and what it finds."""

from collections.abc import Callable
from typing import NamedTuple


class NotApplicableError(Exception):
    """The machine lacks an optional part, which is no failure."""


class Finding(NamedTuple):
    passed: bool
    text: str


class Check(NamedTuple):
    name: str
    run: Callable[[], Finding]


def within(bound: float, errors: dict[str, float]) -> Finding:
    """The finding for some named errors. NaN fails."""
    listed = ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
    return Finding(all(error <= bound for error in errors.values()), f"{listed}; bound {bound:.0e}")
