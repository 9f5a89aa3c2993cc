"""Takes any one step of a problem, with that step's time and noise."""

from collections import defaultdict

from torch import Tensor

from torchmv._device import warm_heap
from torchmv._interactions.call import Scope
from torchmv._solver.dynamics import Dynamics
from torchmv._solver.inputs import Inputs
from torchmv._solver.noise import bridged
from torchmv._solver.problem import Problem
from torchmv._solver.schemes import SCHEMES, advance


class Stepper:
    """Eager steps. Between two checks, none of them waits for the device.

    Attributes:
        scope: What the interactions share with the solve.
        on_grid: For each step, the indices of the save times that fall on it.
        compiled: Whether the steps are compiled.
    """

    compiled = False

    def __init__(self, problem: Problem, save_at: list[float]) -> None:
        self.problem, self.scheme, self.inputs = problem, SCHEMES[problem.scheme], Inputs(problem)
        warm_heap()
        self.scope = Scope(problem.law)
        grid = problem.grid
        self.on_grid: dict[int, list[int]] = defaultdict(list)
        self._inside: dict[int, dict[float, list[int]]] = defaultdict(dict)
        for index, t in sorted(enumerate(save_at), key=lambda pair: pair[1]):
            step, between = (grid.steps, False) if t >= grid.t1 - grid.slack(t) else grid.locate(t)
            if between:
                self._inside[step].setdefault(t - grid.time(step), []).append(index)
            else:
                self.on_grid[step].append(index)

    def __call__(self, x: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """The state one step after x, and its sum, which shows a blow-up."""
        x = self.eagerly(x, step)
        return x, x.detach().sum()

    def recheck(self) -> None:
        """Have the next step read the model afresh, and leave its calls in the scope."""

    def is_stale(self) -> bool:
        """Whether the last step was wrong, and must be taken again."""
        return False

    def eagerly(self, x: Tensor, step: int) -> Tensor:
        t, h, key, _, _ = self.inputs.at(step)
        f = Dynamics(self.problem.sde, self.problem.law, *self.inputs.increments(step))
        return self.scope.run(key, advance, self.scheme, f, t, x, h)

    def saves(self, before: Tensor, after: Tensor, step: int) -> dict[int, Tensor]:
        """The states at the save times in this step, by index.

        One inside the step is a shorter step, along the Brownian bridge. It leaves no trace.
        """
        found = dict.fromkeys(self.on_grid.get(step + 1, ()), after)
        if not (inside := self._inside.get(step)):
            return found
        problem, inputs = self.problem, self.inputs
        (t, _, key, *keys), h = inputs.at(step), problem.grid.length(step)
        sources = zip(inputs.wieners, keys, inputs.increments(step), strict=True)
        bridges = [bridged(*source, h, list(inside)) for source in sources]
        for (offset, indices), *noise in zip(inside.items(), *bridges, strict=True):
            scope = Scope(problem.law, dict(self.scope.plans))
            f = Dynamics(problem.sde, problem.law, *noise)
            x = scope.run(key, advance, self.scheme, f, t, before, t.new_full((), offset))
            found.update(dict.fromkeys(indices, x))
        return found
