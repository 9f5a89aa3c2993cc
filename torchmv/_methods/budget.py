"""The limit on the controller's work, which keeps any call within twice the cost of all pairs."""

import math

from torch import nn

from torchmv._methods.method import Method, Plan
from torchmv._methods.query import Query, counts

# A search that fails has cost at most this share of the exact sums that follow it.
_SHARE = 0.7
# What the many small operations of one trial of a plan cost, in values of a plain kernel.
OVERHEAD = 300_000
# A plan that serves so many steps has repaid that overhead.
HORIZON = 10


def price_of(kernel: object) -> float:
    """How many times more a kernel costs than a plain one, judged by a module's parameters."""
    parameters = kernel.parameters() if isinstance(kernel, nn.Module) else []
    return 1 + sum(parameter.numel() for parameter in parameters) / 64


class Budget:
    """What one search for a plan may spend, in values of the kernel for one system.

    It counts work and reads no clock, so that the same input always gets the same plan.

    Args:
        query: The field that is asked for.
        steps: The steps that the plan will serve; 1 outside a solve.
        module: The interaction, whose parameters tell how costly its kernel is.

    Attributes:
        left: What has not been spent yet.
    """

    def __init__(self, query: Query, steps: float, module: nn.Module) -> None:
        self._query, self._pairs = query, math.prod(counts(query))
        self.left, self._overhead = _SHARE * steps * self._pairs, 0.0
        if steps < HORIZON:
            self._overhead = OVERHEAD / price_of(module) / query.x.shape[:-2].numel()

    def is_spent(self) -> bool:
        """Whether not even the cheapest plan could be tried."""
        return self.left < self._overhead

    def pays_for(self, method: Method[Plan], plan: Plan) -> bool:
        """Whether the plan beats all pairs, and its trial can be paid for. If so, it is paid."""
        cost = method.cost(self._query, plan)
        trial = 1.5 * cost + self._overhead  # The field and an estimate of its error.
        if cost >= self._pairs or trial > self.left:
            return False
        self.left -= trial
        return True
