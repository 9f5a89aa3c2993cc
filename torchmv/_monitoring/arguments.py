"""The interval between a callback's steps."""

from numbers import Integral

# An interval that no run reaches, for callbacks that follow the solver's checks instead.
NEVER = 1 << 62


def interval(every: int) -> int:
    """`every`, if it is a whole number of steps."""
    if isinstance(every, bool) or not isinstance(every, Integral):
        raise TypeError(f"every must be a whole number of steps, not {every!r}.")
    if every < 1:
        raise ValueError(f"every must be at least 1 step, not {every}.")
    return int(every)
