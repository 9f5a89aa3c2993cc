"""A solve as a module."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchmv._arguments import cloud, flag, widened
from torchmv._sde import SDE
from torchmv._solver.entry import Compile, Solution, solve
from torchmv._solver.grid import Grid
from torchmv._solver.problem import Integrand, check_settings
from torchmv._solver.schemes import Scheme


class MeanFieldLayer(nn.Module):
    """Maps clouds (*batch, N, d) to where an equation takes them.

    The arguments are those of `solve`. With `seed=None` each call has new noise.

    Examples:
        >>> sde = mv.McKeanVlasov(mv.Projected(mv.NeuralKernel(1)), diffusion=0.1)
        >>> layer = mv.MeanFieldLayer(sde, t1=1.0, dt=0.5)
        >>> layer(torch.randn(4, 100, 1)).shape
        torch.Size([4, 100, 1])
    """

    # For a layer that was pickled without it.
    _check_step = True

    def __init__(
        self,
        sde: SDE,
        *,
        t1: float,
        dt: float,
        t0: float = 0.0,
        seed: int | None = None,
        scheme: str | Scheme = "euler",
        compile: Compile = False,
        recompute: bool = False,
        check_step: bool = True,
    ) -> None:
        super().__init__()
        check_settings(sde, scheme, seed, compile)
        grid = Grid.of(t0, t1, dt)
        self.sde, self.t0, self.t1, self.dt = sde, grid.t0, grid.t1, grid.dt
        self.seed, self.scheme, self.recompute = seed, scheme, flag("recompute", recompute)
        self._compile = compile  # `compile` is a method of every module.
        self._check_step = flag("check_step", check_step)

    def forward(self, x: Tensor, weights: Tensor | None = None, context: object = None) -> Tensor:
        """The clouds at t1, in float32 at least.

        Sets of unequal size go in one batch through `weights` (*batch, N): 0 marks padding, which
        has no effect and is returned as it came. `context` goes to the equation's coefficients.
        """
        # Not through `self.solve`, a name that a subclass may have given another meaning.
        return MeanFieldLayer.solve(self, x, weights, context).x

    def solve(
        self,
        x: Tensor,
        weights: Tensor | None = None,
        context: object = None,
        integrand: Integrand | None = None,
        save_at: Sequence[float] | Tensor | None = None,
    ) -> Solution:
        """The whole `Solution`, with the integral of `integrand` and the states at `save_at`."""
        return solve(
            self.sde,
            widened(cloud("x", x)),
            t0=self.t0,
            t1=self.t1,
            dt=self.dt,
            seed=self.seed,
            save_at=save_at,
            scheme=self.scheme,
            compile=self._compile,
            recompute=self.recompute,
            weights=weights,
            context=context,
            integrand=integrand,
            check_step=self._check_step,
        )

    def extra_repr(self) -> str:
        return f"t0={self.t0:g}, t1={self.t1:g}, dt={self.dt:g}, scheme={self.scheme!r}"
