"""The state of a solve between two steps."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from torchmv._methods.controller import Choice
from torchmv._solver.step_size import Motion


@dataclass(frozen=True)
class Checks:
    """What the checks remember.

    Attributes:
        due: The step of the next check against direct summation.
        error: The largest error at the last one.
        warned: The kinds of warning that the solve has given. Each is given once.
        rejections: How often the steps from here have been rejected.
        review: The step by which the plans must be reviewed by their own estimates.
        rooms: For each adaptive call, the widths of its clouds beyond which that happens at once.
    """

    due: int = 1
    error: float | None = None
    warned: frozenset[str] = frozenset()
    rejections: int = 0
    review: int = 1
    rooms: Mapping[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Carry:
    """All that a rejected window, a recomputation or a checkpoint restores.

    Attributes:
        step: The steps taken. With the seed, it decides the noise of the next.
        x: The particles.
        integral: The integral so far, or None if there is no integrand or no step yet.
        choices: The plan of each adaptive call, by the call's name.
        checks: What the checks remember.
        motion: A sample of the last step, if the next will be compared with it.
        waits: In compiled steps, how many more each plan must serve before it is compiled too.
    """

    step: int
    x: Tensor
    integral: Tensor | None = None
    choices: Mapping[str, Choice] = field(default_factory=dict)
    checks: Checks = Checks()
    motion: Motion | None = None
    waits: Mapping[str, int] = field(default_factory=dict)
