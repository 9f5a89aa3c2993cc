"""The two kinds of way to compute a field: a method with a plan, and a formula without one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

from torchmv._methods.query import Query

Plan = TypeVar("Plan")
# The least that the many small operations of one trial of a plan cost, in values of a plain kernel.
OVERHEAD = 300_000


class Method(ABC, Generic[Plan]):
    """An approximation of the field whose accuracy and cost are set by a plan.

    A plan is a number, a string, or a list or dict of such, since checkpoints store it as JSON. It
    serves for many steps while the cloud moves. Only `apply` runs in every step, so it alone must
    not wait for the device. A method keeps no state: the controller holds the plan, compares the
    field with direct summation, and asks for a finer plan when the error exceeds `query.tol`.

    Examples:
        For one cloud on a line, this rounds the particles to a grid, whose spacing is the plan:

        >>> class Rounded(mv.Method):
        ...     def plan(self, query):
        ...         return 0.1
        ...
        ...     def apply(self, query, spacing):
        ...         cells, index = (query.y[:, 0] / spacing).round().unique(return_inverse=True)
        ...         masses = torch.zeros(len(cells), 1).index_add(0, index, query.masses())
        ...         return query.sums(query.x, spacing * cells[:, None], masses)
        ...
        ...     def refine(self, query, spacing, error):
        ...         return spacing / 2
        >>> x = torch.linspace(-1, 1, 5000)[:, None]
        >>> field = mv.Approximation(lambda x, y: torch.tanh(y - x), Rounded())
        >>> field.error(x, mv.Law(x)) < field.tol
        True
    """

    @abstractmethod
    def plan(self, query: Query) -> Plan:
        """The plan to try first. It comes before any budget, so it should cost next to nothing."""

    @abstractmethod
    def apply(self, query: Query, plan: Plan) -> Tensor:
        """The field at `query.x`, of shape (*batch, n, *out)."""

    def revise(self, query: Query, plan: Plan) -> Plan:
        """The first plan, after any costly look at the kernel. Its trial has been paid for."""
        return plan

    def refine(self, query: Query, plan: Plan, error: float) -> Plan | None:
        """A plan that should do better than this one's `error`, or None if there is none."""
        return None

    def fallback(self, query: Query, plan: Plan) -> Plan | None:
        """A surer kind of plan, or None. A search turns to it before its budget runs out."""
        return None

    def coarsen(self, query: Query, plan: Plan) -> Plan | None:
        """The next cheaper plan, or None. It is taken only if its `estimate` is good enough."""
        return None

    def estimate(self, query: Query, plan: Plan) -> float | None:
        """The error as `tol` defines it, if there is a cheaper way to it than direct summation."""
        return None

    def cost(self, query: Query, plan: Plan) -> float:
        """All the work of `apply` for one system, counted in values of the kernel."""
        return 0.0

    def overhead(self, query: Query, plan: Plan) -> float:
        """The work of trying a plan that `cost` leaves out, for the whole batch, in the same unit.

        Small clouds go to all pairs at once if that is cheaper.
        """
        return OVERHEAD

    def ignores_count(self, plan: Plan) -> bool:
        """Whether the plan approximates the kernel alike on a sample with the cloud's extremes.

        A grid does, and a tree does not. If so, a large cloud is checked on such a sample first.
        """
        return False

    def fuses(self, query: Query, plan: Plan) -> bool:
        """Whether `apply` may be compiled as one graph, which has no tiles to bound its memory."""
        return False

    def all_pairs(self, query: Query) -> Tensor:
        """The exact field, which is taken when it costs less than a plan that meets `tol`."""
        return query.exact()

    def remedy(self, query: Query) -> str:
        """What a user can do when no plan meets `tol`."""
        return "Raise tol, or use mv.Direct."


@dataclass(frozen=True)
class Formula:
    """A field with nothing to adapt: an exact one, a random one, or one on a fixed basis.

    Attributes:
        apply: From a query to its field.
        traceable: Whether the compiler may see it whole. One that needs tiles would take too much
            memory in a graph.
        remedy: What a user can do when its error exceeds `tol`.
    """

    apply: Callable[[Query], Tensor]
    traceable: bool = True
    remedy: Callable[[Query], str] = lambda query: "Raise tol."


# A compiled graph may hold temporaries of this many numbers.
TRACED = 1 << 22
