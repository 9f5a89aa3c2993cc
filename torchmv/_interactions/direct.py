"""The sum over all pairs."""

from torch import Tensor

from torchmv._arguments import function
from torchmv._interactions.call import Call
from torchmv._interactions.interaction import TRACED, Interaction
from torchmv._interactions.pairs import Kernel

EXAMPLE = "lambda x, y: torch.tanh(y - x)"


class Direct(Interaction):
    """All pairs, in tiles: exact, in O(N²) time and O(N) memory.

    Args:
        kernel: From two views (*batch, n, m, d) to (*batch, n, m, *out).
    """

    _shareable = False

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = function("kernel", kernel, EXAMPLE)

    def _field(self, call: Call) -> Tensor:
        return call.exact()

    def _may_detour(self) -> bool:
        return True

    def _traceable(self, call: Call) -> bool:
        return call.x.shape[:-1].numel() * call.y.shape[-2] <= TRACED
