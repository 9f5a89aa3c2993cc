"""A solve as a module."""

from torch import Tensor, nn

from torchmv._arguments import cloud, flag, widened
from torchmv._sde import SDE
from torchmv._solver.entry import Compile, solve
from torchmv._solver.grid import Grid
from torchmv._solver.problem import check_settings


class MeanFieldLayer(nn.Module):
    """Maps clouds (*batch, N, d) to where an equation takes them.

    The arguments are those of `solve`. With `seed=None` each call has new noise.
    """

    def __init__(
        self,
        sde: SDE,
        *,
        t1: float,
        dt: float,
        t0: float = 0.0,
        seed: int | None = None,
        scheme: str = "euler",
        compile: Compile = False,
        recompute: bool = False,
    ) -> None:
        super().__init__()
        check_settings(sde, scheme, seed, compile)
        grid = Grid.of(t0, t1, dt)
        self.sde, self.t0, self.t1, self.dt = sde, grid.t0, grid.t1, grid.dt
        self.seed, self.scheme, self.recompute = seed, scheme, flag("recompute", recompute)
        self._compile = compile  # `compile` is a method of every module.

    def forward(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        """The clouds at t1, in float32 at least.

        Sets of unequal size go in one batch through `weights` (*batch, N): 0 marks padding, which
        has no effect and is returned as it came.
        """
        return solve(
            self.sde,
            widened(cloud("x", x)),
            t0=self.t0,
            t1=self.t1,
            dt=self.dt,
            seed=self.seed,
            scheme=self.scheme,
            compile=self._compile,
            recompute=self.recompute,
            weights=weights,
        ).x

    def extra_repr(self) -> str:
        return f"t0={self.t0:g}, t1={self.t1:g}, dt={self.dt:g}, scheme={self.scheme!r}"
