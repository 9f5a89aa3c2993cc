"""An equation as a scheme sees it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv._boundaries import Absorbing, Boundary
from torchmv._compile import as_input
from torchmv._law import Law, filled, is_padded, moved
from torchmv._scope import running
from torchmv._side_effects import Snapshot
from torchmv._solver.coefficients import Coefficients, Diffusion
from torchmv._solver.implicit import backward_euler
from torchmv._solver.noise import Increment


class Dynamics:
    """What a `Scheme` gets: the equation's coefficients, and the Wiener increments of one step.

    Below, a is the drift, b the diffusion and b⁰ the common diffusion.

    Attributes:
        sde: The equation, for its attributes. Call its coefficients through this object.
        end: The time at which the step ends. Unlike t + h, it never lies beyond t1.
    """

    def __init__(
        self,
        _coefficients: Coefficients,
        _start: Law,
        _increments: tuple[Increment, Increment],
        _end: Tensor,
    ) -> None:
        self.sde, self.end = _coefficients.sde, _end
        self._coefficients, self._start, self._increments = _coefficients, _start, _increments
        # Under an absorbing boundary, which particles can still move.
        self._free: Tensor | None = None
        if (walls := self.sde.boundary) is not None and isinstance(walls, Absorbing):
            self._free = walls.inside(_start.particles)

    @property
    def dw(self) -> Tensor:
        """The particles' own increments ΔW, (*batch, N, m)."""
        return self._increments[0]()

    def law(self, x: Tensor) -> Law:
        """The law of a state. Take the state from its `particles`, where padding is harmless."""
        return filled(moved(self._start, x, is_padded(self._start)))

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        """a, which broadcasts to x's shape. It is 0 for a particle that has been absorbed."""
        a = self._coefficients.drift(t, x, law)
        return a if self._free is None else torch.where(self._free[..., None], a, 0)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor | float:
        """b, as the model returns it."""
        return self._coefficients.diffusion(t, x, law).b

    def common_diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor | float:
        """b⁰, as the model returns it."""
        return self._coefficients.common_diffusion(t, x, law).b

    def noise(self, t: Tensor, x: Tensor, law: Law, common_law: Law | None = None) -> Tensor:
        """b ΔW + b⁰ ΔW⁰ at (t, x, law). If `common_law` is given, b⁰ sees that law."""
        return self._noisy(x.new_zeros(()), self._diffusions(t, x, law, common_law or law))

    def move(self, t: Tensor, x: Tensor, law: Law, velocity: Tensor, h: Tensor) -> Tensor:
        """x + velocity h + the stochastic integrals over the step, by the equation's `sde_type`.

        Itô's take b and b⁰ at (t, x, law). Stratonovich's take the mean of that and of their values
        where the noise alone leads. The law is taken there too, since common noise moves it.
        """
        own, common = self._diffusions(t, x, law, law)
        constant = not isinstance(own.b, Tensor) and not isinstance(common.b, Tensor)
        if self.sde.sde_type == "stratonovich" and not constant:
            first = self._noisy(x.new_zeros(()), (own, common))
            trial = self.law(self.confine(x + first))
            second = self.noise(self.end, trial.particles, trial)
            return torch.addcmul(x, velocity, h) + (first + second) / 2
        if own.columns is not None or own.is_zero:
            return self._noisy(torch.addcmul(x, velocity, h), (own, common))
        y = self._increments[0].add_to(x, velocity, h, as_input(own.b, x))
        return y if common.is_zero else y + common.times(self._increments[1])

    def implicit(self, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        """The y that solves y = x + h a(t, y, law of y). A scheme that uses it sets `waits`."""

        def displacement(y: Tensor) -> Tensor:
            law = self.law(y)
            return h * self.drift(t, law.particles, law)

        return backward_euler(self.repeatable(displacement), self.law(x), t)

    def confine(self, x: Tensor) -> Tensor:
        """A trial state, brought into the box of `Periodic`, `Reflecting` or `Absorbing`.

        Any other boundary acts only after the step.
        """
        if isinstance(self.sde.boundary, Boundary):
            x = self.sde.boundary(x)
        if self._free is None:
            return x
        return torch.where(self._free[..., None], x, self._start.particles)

    def repeatable(self, f: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """f as one fixed function, fit for differences and iterations.

        Each call uses the plans and the random draws of the first, and only the last leaves a
        trace in the model's buffers.
        """
        scope, evaluated = running.scope, self._coefficients.evaluated
        assert scope is not None
        place, kept, compiling = scope.place, None, torch.compiler.is_compiling()
        model = None if compiling else Snapshot(self.sde.modules(), self.end.device)

        def again(x: Tensor) -> Tensor:
            nonlocal kept
            if kept is None:
                result, kept = f(x), len(evaluated)
                return result
            if model is not None:
                model.restore()
            # A trial may lie where a kernel is not finite, which is no fault of the model's.
            scope.place, validating, scope.validating = place, scope.validating, False
            result, scope.validating = f(x), validating
            del evaluated[kept:]
            return result

        return again

    def _diffusions(
        self, t: Tensor, x: Tensor, law: Law, common_law: Law
    ) -> tuple[Diffusion, Diffusion]:
        own = self._coefficients.diffusion(t, x, law)
        return own, self._coefficients.common_diffusion(t, x, common_law)

    def _noisy(self, y: Tensor, diffusions: tuple[Diffusion, Diffusion]) -> Tensor:
        for diffusion, dw in zip(diffusions, self._increments, strict=True):
            y = y if diffusion.is_zero else y + diffusion.times(dw)
        return y
