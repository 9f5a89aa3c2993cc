"""The limit on the controller's work, which keeps any call within twice the cost of all pairs."""

import math

from torch import nn

from torchmv._methods.method import OVERHEAD, Method, Plan
from torchmv._methods.query import Query, counts

# A search that fails has cost at most this share of the exact sums that follow it.
_SHARE = 0.7
# What the many small operations of a step and of a check cost, in values of a plain kernel.
STEP, CHECK = 100_000, 1_000_000
# A plan that serves so many steps has repaid the small operations of its trials and its check.
HORIZON = 10


def price_of(kernel: object) -> float:
    """How many times more a kernel costs than a plain one, judged by a module's parameters."""
    parameters = kernel.parameters() if isinstance(kernel, nn.Module) else []
    return 1 + sum(parameter.numel() for parameter in parameters) / 64


def is_costly(kernel: object) -> bool:
    """Whether a kernel's values take most of a check's time, and not its many small operations."""
    return price_of(kernel) > 4


class Budget:
    """What one search for a plan may spend, in values of the kernel for one system.

    It counts work and reads no clock, so that the same input always gets the same plan.

    Args:
        query: The field that is asked for.
        steps: The steps that the plan will serve; 1 outside a solve.
        module: The interaction, whose parameters tell how costly its kernel is.
        checked: Whether the plan's check against direct summation must be paid for too.

    Attributes:
        left: What has not been spent yet.
    """

    def __init__(
        self, query: Query, steps: float, module: nn.Module, checked: bool = False
    ) -> None:
        self._query, self._pairs = query, math.prod(counts(query))
        self._rate = overhead_rate(query, steps, module)
        self.left = _SHARE * steps * self._pairs - checked * self._rate * CHECK

    def is_spent(self) -> bool:
        """Whether not even the cheapest plan could be tried."""
        return self.left < self._rate * OVERHEAD

    def pays_for(self, method: Method[Plan], plan: Plan) -> bool:
        """Whether the plan beats all pairs, and its trial can be paid for. If so, it is paid."""
        overhead = self._rate * method.overhead(self._query, plan)
        # This comes first, because to find the cost of a tree is to build it.
        if overhead > self.left:
            return False
        cost = method.cost(self._query, plan)
        return cost < self._pairs and self.pays(1.5 * cost + overhead)  # A field and an estimate.

    def is_last_chance(self, method: Method[Plan], fallback: Plan, plan: Plan) -> bool:
        """Whether the fallback can be paid for now, but not after a trial of `plan`."""
        # Its cost may be dear to find. On a cloud so small, it is at most about its overhead.
        reserve = 2 * self._rate * method.overhead(self._query, fallback)
        return reserve <= self.left < reserve + self._rate * method.overhead(self._query, plan)

    def pays(self, work: float) -> bool:
        """Whether this work can be paid for. If so, it is paid."""
        if work > self.left:
            return False
        self.left -= work
        return True


def overhead_rate(query: Query, steps: float, module: nn.Module) -> float:
    """What one system pays of work that is counted for a whole batch, in a plain kernel."""
    return 0.0 if steps >= HORIZON else 1 / price_of(module) / query.x.shape[:-2].numel()
