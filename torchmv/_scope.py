"""What a step and the interactions that it calls know of each other.

A model calls `interaction(x, law)` from its own code, perhaps with a law of its own making, so no
argument can carry this. It is the package's only ambient state, and it lasts for one step.
"""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from torch import Tensor

if TYPE_CHECKING:
    from torchmv._interactions.interaction import Interaction
    from torchmv._law import Law
    from torchmv._methods.controller import Choice
    from torchmv._methods.query import Query

T = TypeVar("T")


@dataclass
class Scope:
    """One step's scope. A call is named by its place in it, so a module used twice has two plans.

    Attributes:
        law: A law with the solve's weights and ranks.
        key: The step's key for random partners. None if nothing may be drawn from the seed.
        choices: The plan of each adaptive call. A call that has none adds its first.
        validating: Whether each field is checked at once for finite values, on the host.
        steps: The steps that a first plan will serve.
        replayed: Whether the step is also taken with gradients, and must round alike both times.
        operators: The calls that a compiled step hands back to Python, as custom operators.
        calls: The interaction and the arguments of each call so far, for the checks.
        shapes: The shape of each field that the compiler must not trace.
        place: The place of the next call.
        places: The interactions that the present coefficient has called, each with its first place.
        builds: Whether the step has built an interaction.
    """

    law: "Law"
    key: Tensor | None
    choices: dict[str, "Choice"]
    validating: bool = False
    steps: int = 1
    replayed: bool = False
    operators: Mapping[str, Callable[["Query"], Tensor]] = field(default_factory=dict)
    calls: dict[str, tuple["Interaction", "Query"]] = field(default_factory=dict)
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    place: int = 0
    places: list[tuple["Interaction", int]] = field(default_factory=list)
    builds: bool = False

    def run(self, step: Callable[..., T], *args: object) -> T:
        """Call `step`, whose interactions find this scope."""
        outer, running.scope = running.scope, self
        try:
            return step(*args)
        finally:
            running.scope = outer

    def enter(self, interaction: "Interaction", dim: int) -> tuple[str, int]:
        """Name the next call, and give the index of its random draws.

        Calls of one interaction by one coefficient draw alike, so that their ratio makes sense.
        """
        place, self.place = self.place, self.place + 1
        name = f"{place}:{type(interaction).__name__}:{dim}"
        for earlier, first in self.places:
            if earlier is interaction:
                return name, first
        self.places.append((interaction, place))
        return name, place


class _Running(threading.local):
    def __init__(self) -> None:
        # The scope of the step that this thread is in, if any. It has no default in the class,
        # which the compiler of torch 2.10 would read in place of the thread's value.
        self.scope: Scope | None = None


running = _Running()
