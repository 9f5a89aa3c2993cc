"""Kernels that are a finite sum of products."""

from collections.abc import Callable

from torch import Tensor

from torchmv._arguments import function
from torchmv._interactions.interaction import Interaction
from torchmv._methods.method import Formula
from torchmv._methods.pairs import checked, product_shape, widen
from torchmv._methods.query import Query


class Separable(Interaction):
    """The exact field, in O(NR), of k(x, y) = (left(x) * right(y)).sum(-1).

    Args:
        left: From points (*batch, n, d) to (*batch, n, *out, R).
        right: The same for the law's particles. The two results broadcast after the points' axis.

    Examples:
        >>> def waves(x):
        ...     return torch.cat([x.cos(), x.sin()], -1)
        >>> x = torch.tensor([[0.0], [torch.pi / 3]])
        >>> mv.Separable(waves, waves)(x, mv.Law(x))  # E[cos(x − Y)]
        tensor([0.7500, 0.7500])
    """

    def __init__(self, left: Callable[[Tensor], Tensor], right: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        example = "lambda x: torch.stack([x.cos(), x.sin()], -1)"
        self.left, self.right = function("left", left, example), function("right", right, example)

    def _method(self, query: Query) -> Formula:
        return Formula(self._products)

    def _products(self, query: Query) -> Tensor:
        x, y, axes = query.x, query.y, query.x.ndim - 1
        left = checked("left", self.left(x), x.shape[:-1], x, "one row of terms a point")
        right = checked("right", self.right(y), y.shape[:-1], y, "one row of terms a point")
        shapes = left.shape[axes:], right.shape[axes:]
        ends = zip(shapes[0][-2::-1], shapes[1][-2::-1], strict=False)
        if (
            not shapes[0]
            or shapes[0][-1:] != shapes[1][-1:]
            or any(a != b and 1 not in (a, b) for a, b in ends)
        ):
            raise ValueError(
                "left and right must give (*batch, n, *out, R) with the same number of terms R, "
                f"and shapes that broadcast; got {tuple(left.shape)} and {tuple(right.shape)}."
            )
        rank = 1 + max(len(product_shape(shape[:-1], query.value_shape)) for shape in shapes)
        right = widen(right, axes, rank)
        if query.values is not None:
            values = query.values.reshape(*y.shape[:-1], *query.value_shape, 1)
            right = right * widen(values, axes, rank)
        return (widen(left, axes, rank) * query.law.mean(lambda _: right)).sum(-1)
