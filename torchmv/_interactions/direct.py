"""The sum over all pairs."""

from torchmv._arguments import function
from torchmv._interactions.approximation import EXAMPLE
from torchmv._interactions.interaction import Interaction, fits_a_graph, refuse_ranks
from torchmv._methods.method import Formula
from torchmv._methods.pairs import Kernel
from torchmv._methods.query import Query


class Direct(Interaction):
    """All pairs, in tiles: exact, in O(N²) time and O(N) memory.

    Args:
        kernel: From two views (*batch, n, m, d) to (*batch, n, m, *out).

    Examples:
        >>> x = torch.tensor([[0.0], [1.0], [5.0]])
        >>> mv.Direct(lambda x, y: y - x)(x, mv.Law(x))[:, 0]
        tensor([ 2.,  1., -3.])
    """

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = function("kernel", kernel, EXAMPLE)

    def _method(self, query: Query) -> Formula:
        refuse_ranks(self, query)
        return Formula(Query.exact, fits_a_graph(self, query, query.y.shape[-2]))
