"""Interactions whose error is measured against direct summation."""

from typing import Any

import torch

from torchmv._arguments import flag, function, positive
from torchmv._interactions.interaction import Interaction
from torchmv._methods.method import Formula, Method
from torchmv._methods.pairs import Kernel
from torchmv._methods.query import LOW_DIMENSION, Query

EXAMPLE = "lambda x, y: torch.tanh(y - x)"


class Measured(Interaction):
    """An interaction with a tolerance."""

    def __init__(self, tol: float, check: bool) -> None:
        super().__init__()
        self.tol, self.check = positive("tol", tol), flag("check", check)

    def _tolerance(self) -> float:
        return self.tol

    def _checked(self) -> bool:
        return self.check and self.kernel is not None


class Approximation(Measured):
    """An interaction that computes its field by a `Method` of your own.

    The method's plan is refined until the field agrees with direct summation, and a warning says
    if it never does. Plans are kept in checkpoints.

    Args:
        kernel: From two views (*batch, n, m, d) to (*batch, n, m, *out).
        method: An instance of a subclass of `Method`.
        tol: The bound on the field's RMS error, relative to the kernel's RMS over pairs.
        check: False turns off the comparison with direct summation, and its warning.

    Examples:
        A method that puts all the mass at the mean, which is exact for a kernel linear in y:

        >>> class AtMean(mv.Method):
        ...     def plan(self, query):
        ...         return 1
        ...
        ...     def apply(self, query, plan):
        ...         return query.sums(query.x, query.law.mean(), query.masses().sum(-2, True))
        >>> x = torch.linspace(0, 1, 2000)[:, None]
        >>> mv.Approximation(lambda x, y: y - x, AtMean())(x, mv.Law(x))[0]
        tensor([0.5000])
    """

    def __init__(
        self, kernel: Kernel, method: Method[Any], *, tol: float = 1e-4, check: bool = True
    ) -> None:
        super().__init__(tol, check)
        if not isinstance(method, Method):
            raise TypeError(f"method must be an instance of a subclass of mv.Method: {method!r}.")
        self.kernel, self.method = function("kernel", kernel, EXAMPLE), method

    def _method(self, query: Query) -> Method[Any] | Formula:
        require_reach(query)
        return self.method


def require_reach(query: Query) -> None:
    """Refuse a tolerance that rounding would keep an adaptive method from."""
    dtype = query.x.dtype
    if query.tol < (reach := 8 * torch.finfo(dtype).eps):
        remedy = "Use float64, or a" if dtype == torch.float32 else "Use mv.Direct, or a"
        raise ValueError(
            f"tol={query.tol:g} is below the reach of {dtype}. {remedy} tol above {reach:.2g}."
        )


def require_few_dimensions(interaction: Interaction, query: Query) -> None:
    """Refuse points of more coordinates than a grid can cover."""
    if (dim := query.x.shape[-1]) > LOW_DIMENSION:
        raise ValueError(
            f"{type(interaction).__name__} serves 1 to 3 dimensions, not {dim}. Use mv.Radial for "
            "a kernel of distance, or else mv.RandomBatch or mv.Direct, or keep the coordinates "
            "that the kernel needs with law.map and pass the others as values=."
        )
