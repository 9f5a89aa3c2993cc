"""Whether `compile="auto"` compiles: when the steps save more time than compiling takes.

Neither a clock nor the compiler's cache has a say, so one job always rounds one way.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv._compile import exporting
from torchmv._internals import traced_by_mode, transformed
from torchmv._law import Law, filled, shard_of
from torchmv._methods.query import Query
from torchmv._operators.build import has_twins
from torchmv._operators.noise import has_twin
from torchmv._scope import Scope
from torchmv._side_effects import without_trace
from torchmv._solver.carry import Carry
from torchmv._solver.problem import Problem
from torchmv._solver.stepper import Stepper, advance


class _Rule(NamedTuple):
    """Seconds: what compiling saves in a step and for each number of the state, and its cost."""

    step: float
    number: float
    cost: float


# A GPU's are estimates, from counts of launches and bytes at 5 µs a launch and 1 TB/s.
_RULES = {"cuda": _Rule(5e-4, 5e-10, 30.0), "cpu": _Rule(1.2e-4, 1.1e-8, 15.0)}
# With native twins, only the model's own arithmetic is left to fuse. Each of its passes over the
# state saves this much, and a compiled step costs as much as so many passes.
_PASS, _OVERHEAD = _Rule(3e-6, 3e-10, 10.0), _Rule(1.5e-4, 1e-9, 0.0)
# A model is not looked at unless it would repay with this many passes.
_MOST_PASSES = 100
# A trial step on this many particles stands for one on a larger cloud.
_TRIAL = 1 << 20
# These do no arithmetic, or take as long in a graph.
_UNFUSED = ("empty", "linear", "matmul", "mm", "einsum", "conv", "sort", "attention", "fft")


def repays(problem: Problem) -> bool:
    """Whether to compile a new solve. All ranks agree."""
    sde, law = problem.equation.sde, problem.equation.law
    x, shard = law.particles, shard_of(law)
    tensors = chain([x, law.weights], sde.parameters(), sde.buffers())
    if torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors):
        return False  # The backward graph more than doubles the wait.
    if problem.equation.scheme.waits or x.device.type not in _RULES:
        return False
    steps, numbers = problem.grid.steps, x.numel() // x.shape[-2] * shard.total / len(shard.counts)

    def saved(rule: _Rule) -> float:
        return steps * (rule.step + rule.number * numbers)

    if not has_twins(x.device.type):
        return saved(_RULES[x.device.type]) > _RULES[x.device.type].cost
    needed = (_PASS.cost + saved(_OVERHEAD)) / max(saved(_PASS), 1e-300)
    if needed > _MOST_PASSES or transformed() or traced_by_mode() or exporting():
        return False
    # If the twins did not build, there is no compiler for a graph either, and a notice has said so.
    if shard.max(x.new_full((), not has_twin(x))):
        return False
    return bool(shard.max(x.new_full((), _passes(problem))) > needed)


def _passes(problem: Problem) -> float:
    """The arrays that a step writes and a graph could fuse, in multiples of the state."""
    law = problem.equation.law
    stride = law.particles.shape[-2] // _TRIAL
    if stride > 1 and law.weights is None and shard_of(law).group is None:
        few = problem.equation._replace(law=Law(law.particles[..., ::stride, :]))
        # A model that holds a number for each particle fails on some of them.
        with suppress(RuntimeError, ValueError, IndexError, AssertionError):
            return _counted(replace(problem, equation=few, given=(None, None)))
    return _counted(problem)


@torch.no_grad()
def _counted(problem: Problem) -> float:
    stepper, equation = Stepper(problem, []), problem.equation
    x = filled(equation.law).particles.clone(memory_format=torch.contiguous_format)
    with without_trace(equation.modules(), x.device):
        first = stepper.evaluate(Carry(0, x))[1]
    # The calls that stay outside a graph are left out.
    zeros = {name: partial(_zeros, shape) for name, shape in first.shapes.items()}
    scope = Scope(equation.law, first.key, first.choices, operators=zeros)
    times, increments = stepper.inputs.at(0).times, stepper.inputs.increments(0)
    with without_trace(equation.modules(), x.device), _Written() as written:
        scope.run(advance, equation, times, x, increments)
    return written.numbers / x.numel()


def _zeros(shape: tuple[int, ...], query: Query) -> Tensor:
    return query.x.new_zeros(()).expand(shape)


class _Written(TorchFunctionMode):
    """Counts the numbers in the new arrays that torch's functions return."""

    numbers = 0

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: tuple[object, ...] = (),
        options: dict[str, object] | None = None,
    ) -> object:
        result, name = function(*arguments, **options or {}), getattr(function, "__name__", "")
        if isinstance(result, Tensor) and not any(part in name for part in _UNFUSED):
            held = {_address(a) for a in arguments if isinstance(a, Tensor)}
            self.numbers += 0 if _address(result) in held else result.numel()
        return result


def _address(x: Tensor) -> int:
    return x.untyped_storage().data_ptr() if x.layout == torch.strided else 0
