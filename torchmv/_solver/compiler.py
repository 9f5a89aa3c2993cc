"""The whole step, noise included, as one compiled graph."""

from itertools import chain

import torch
from torch import Tensor

from torchmv._errors import warn
from torchmv._fusion import packed
from torchmv._interactions.interaction import Interaction
from torchmv._internals import transformed
from torchmv._law import Law, shard_of
from torchmv._sde import SDE
from torchmv._solver.dynamics import Dynamics
from torchmv._solver.noise import Increment, Wiener
from torchmv._solver.problem import Problem
from torchmv._solver.replay import Replay
from torchmv._solver.schemes import Scheme, advance
from torchmv._solver.stepper import Stepper

# What compiling saves, in seconds a step and a number of the state, and what it must save in all:
# most of a cold start. Neither a clock nor the cache has a say, so one job always rounds one way.
_SAVED_A_STEP, _SAVED_A_NUMBER, _WORTHWHILE = 1.2e-4, 1.1e-8, 7.0


def repays(problem: Problem) -> bool:
    """Whether "auto" should compile."""
    law, sde = problem.law, problem.sde
    tensors = chain([law.particles, law.weights], sde.parameters(), sde.buffers())
    if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in tensors):
        return False  # The backward graph more than doubles the wait.
    numbers = law.particles[..., 0, :].numel() * shard_of(law).total / len(shard_of(law).counts)
    steps = problem.grid.steps - problem.start
    return steps * (_SAVED_A_STEP + _SAVED_A_NUMBER * numbers) > _WORTHWHILE


class CompiledStepper(Stepper):
    """Compiled steps, which give way to eager ones, with a warning, when they cannot serve."""

    def __init__(self, problem: Problem, save_at: list[float], required: bool) -> None:
        super().__init__(problem, save_at)
        self._required, self._rehearsed = required, False
        x = problem.law.particles
        self.compiled = not transformed() and x.untyped_storage().device.type != "meta"
        self._graph = Replay(_step)
        self._buffers: list[tuple[Tensor, int]] = []
        self._detours = any(
            isinstance(module, Interaction) and module._may_detour()
            for module in problem.sde.modules()
        )
        if self.compiled and x.device.type == "cpu" and not _has_compiler():
            self._give_up("there is no C++ compiler (install g++ or clang)", fatal=True)

    def __call__(self, x: Tensor, step: int) -> tuple[Tensor, Tensor]:
        if self.compiled and self._detours and not self._rehearsed:
            self._rehearse(x, step)
        if not self.compiled:
            return super().__call__(x, step)
        problem, scope, graph = self.problem, self.scope, self._graph
        t, h, key, own, common = self.inputs.sources(step)
        scope.calls.clear()
        out = self._spare(x)
        # Only Dynamo sees what a detour's Python has changed, and sets hooks for gradients.
        again = graph.ready and not (scope.detours or x.requires_grad)
        inputs = key, own, common, t, x if again else packed(x), h, out
        if again:
            return out, graph.again(inputs)
        try:
            args = self.scheme, problem.sde, problem.law, self.inputs.wieners, *inputs[1:]
            total = scope.run(key, graph.checked, inputs, *args)
        except torch._dynamo.exc.TorchDynamoException as error:
            # An eager step reports a fault of the model better, or shows a hidden detour.
            if self._rehearsed:
                cause = f"torch.compile cannot make one graph of it ({str(error).splitlines()[0]})"
                self._give_up(cause, fatal=True, error=error)
            else:
                self._rehearse(x, step)
            return self(x, step)
        for name, way in scope.detours.items():
            if name in scope.calls:
                scope.calls[name].plan, scope.calls[name].fit = scope.plans.get(name), way.fit
        return out, total

    def recheck(self) -> None:
        self._graph.ready = False

    def is_stale(self) -> bool:
        """A detour reads its kernel as it was before the step, which may itself change it."""
        calls, ways = self.scope.calls, self.scope.detours.items()
        if self.compiled and any(name in calls and way.is_stale(calls[name]) for name, way in ways):
            self._give_up("a kernel changes during the step")
            return True
        return False

    def _give_up(self, cause: str, fatal: bool = False, error: Exception | None = None) -> None:
        if fatal and self._required:
            message = f"The step cannot be compiled: {cause}. Pass compile=False."
            raise RuntimeError(message) from error
        self.compiled = False
        self.scope.detours.clear()
        message = f"The solve runs eagerly: {cause}. Pass compile=False to silence this."
        warn(message)

    def _spare(self, like: Tensor) -> Tensor:
        """Room for a state, if possible where an earlier one was that nothing refers to any more.

        A CPU takes longer to fault in the pages of a large new tensor than to make the step.
        """
        if like.device.type != "cpu" or like.numel() < 1 << 16:
            return like.new_empty(like.shape)
        for buffer, idle in self._buffers:
            if _users(buffer) == idle:
                return buffer.data
        buffer = like.new_empty(like.shape)
        self._buffers = [*self._buffers[-2:], (buffer, _users(buffer))]
        return buffer.data

    def _rehearse(self, x: Tensor, step: int) -> None:
        """Take the step eagerly, only to learn its plans and its detours."""
        scope, self._rehearsed = self.scope, True
        careful, scope.careful = scope.careful, True
        differentiated = self.eagerly(x, step).requires_grad
        scope.careful = careful
        if scope.detours and differentiated:
            self._give_up("gradients through this interaction are not compiled")
        elif any(way.interaction._transient for way in scope.detours.values()):
            self._give_up("the step builds an interaction; build it in __init__")


def _step(
    scheme: Scheme,
    sde: SDE,
    law: Law,
    wieners: tuple[Wiener, Wiener],
    own: Tensor,
    common: Tensor,
    t: Tensor,
    x: Tensor,
    h: Tensor,
    out: Tensor,
) -> Tensor:
    """Fill `out`, and return its sum. `own` and `common` are increments, or their keys."""

    def increment(wiener: Wiener, source: Tensor) -> Increment:
        return Increment(lambda: source if source.is_floating_point() else wiener.draw(source, h))

    f = Dynamics(sde, law, increment(wieners[0], own), increment(wieners[1], common))
    y = advance(scheme, f, t, x, h)
    out.copy_(y)
    return y.detach().sum()


def _users(buffer: Tensor) -> int:
    return torch._C._storage_Use_Count(buffer.untyped_storage()._cdata)


def _has_compiler() -> bool:
    from torch._inductor import cpp_builder

    try:
        cpp_builder.get_cpp_compiler()
    except RuntimeError:
        return False
    return True
