"""Gradients from a few stored states: the backward pass takes each stretch of steps again.

The forward pass builds no graph at all, because the small nodes of one fragment the heap.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchmv._device import peak
from torchmv._interactions.call import Plan
from torchmv._law import shard_of
from torchmv._solver.stepper import Stepper


class _Closures(TorchFunctionMode):
    """Finds the tensors from outside that need gradients, however the model came by them."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._inner = WeakIdKeyDictionary()

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._look(args)
        if kwargs:
            self._look(kwargs.values())
        result = f(*args, **kwargs or {})
        for x in result if isinstance(result, tuple | list) else (result,):
            # A view of a parameter claims to need a gradient, even under no_grad.
            if isinstance(x, Tensor) and x.requires_grad and id(x) not in self.found:
                self._inner[x] = True
        return result

    def _look(self, items: Any) -> None:
        for x in items:
            if isinstance(x, Tensor):
                if x.requires_grad and x not in self._inner and torch.func.debug_unwrap(x) is x:
                    self.found[id(x)] = x
            elif isinstance(x, tuple | list):
                self._look(x)


class Tape:
    """What the backward pass needs to take the steps again exactly as they were."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, problem = stepper, stepper.problem
        self._steps, x = range(problem.start, problem.grid.steps), problem.law.particles
        # A step's graph weighs as much as some 25 states.
        self._stride = max(1, round(math.sqrt(len(self._steps)) / 5))
        self._states = x.new_empty(math.ceil(len(self._steps) / self._stride) + 1, *x.shape)
        self._plans: dict[int, dict[str, Plan]] = {}
        self._random: dict[int, list[Tensor]] = {}
        self._closures = _Closures()
        self._closures.found = {id(p): p for p in problem.sde.parameters() if p.requires_grad}
        self._model = _attributes(problem.sde)
        kind = x.device.type
        self._autocast = kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)

    @staticmethod
    def watching(tape: "Tape | None", x: Tensor, step: int) -> AbstractContextManager[None]:
        return nullcontext() if tape is None else tape._watching(x, step)

    def attach(self, x: Tensor, saved: dict[int, Tensor]) -> tuple[Tensor, dict[int, Tensor]]:
        """The results of the forward pass, now with gradients."""
        self._states[-1], self._saved = x, list(saved)
        x0 = self._stepper.problem.law.particles
        closures = list(self._closures.found.values())
        x, *states = _Recomputed.apply(self, [x, *saved.values()], x0, *closures)
        return x, dict(zip(self._saved, states, strict=True))

    @contextmanager
    def _watching(self, x: Tensor, step: int) -> Iterator[None]:
        index, within = divmod(step - self._steps.start, self._stride)
        if not within:
            self._states[index] = x
        now, before = _random_state(x), self._random.get(step - 1)
        self._random[step] = before if before and all(map(torch.equal, now, before)) else now
        stepper = self._stepper
        if stepper.compiled and step == self._steps.start:
            with self._closures:  # A graph reads the same tensors in every step.
                stepper.eagerly(x, step)
        with nullcontext() if stepper.compiled else self._closures:
            yield
        self._plans[step] = dict(self._stepper.scope.plans)

    def pull(self, grads: tuple[Tensor | None, ...], closures: list[Tensor]) -> list[Tensor | None]:
        """The gradients of x0 and the closures, from those of the final and the saved states."""
        like, stepper = self._states[0], self._stepper
        flow = torch.zeros_like(like) if grads[0] is None else grads[0]
        pairs = zip(self._saved, grads[1:], strict=True)
        wanted = {index: grad for index, grad in pairs if grad is not None}
        totals: list[Tensor | None] = [None] * len(closures)
        with self._as_it_was(closures):
            for index in reversed(range(len(self._states) - 1)):
                x = self._states[index].detach().requires_grad_()
                end, saved = self._replay(x, index)
                seeds = [(end, flow), *((saved[i], wanted[i]) for i in saved if i in wanted)]
                outputs, weights = zip(*seeds, strict=True)
                flow, *parts = torch.autograd.grad(
                    outputs, [x, *closures], weights, retain_graph=True, allow_unused=True
                )
                del end, saved, seeds, outputs
                for i, (total, part) in enumerate(zip(totals, parts, strict=True)):
                    if part is not None:
                        totals[i] = part.clone() if total is None else total.add_(part)
        at_start = stepper.on_grid.get(self._steps.start, ())
        return [sum((wanted[i] for i in at_start if i in wanted), flow), *totals]

    def _replay(self, x: Tensor, index: int) -> tuple[Tensor, dict[int, Tensor]]:
        stepper = self._stepper
        saved: dict[int, Tensor] = {}
        with torch.enable_grad(), torch.autocast(*self._autocast, cache_enabled=False):
            for step in self._steps[index * self._stride :][: self._stride]:
                stepper.scope.plans = dict(self._plans[step])
                _set_random_state(x, self._random[step])
                before, x = x, stepper.eagerly(x, step)
                saved |= stepper.saves(before, x, step)
        stepper.scope.calls.clear()
        stored = self._states[index + 1]
        travel = (stored - self._states[index]).abs().max()
        slack = 1e-3 * travel + 100 * torch.finfo(x.dtype).eps * stored.abs().max()
        if peak(shard_of(stepper.problem.law).max(((x - stored).abs().max() > slack).int())):
            raise RuntimeError(
                "recompute=True took steps again and got other particles: something that the "
                "model reads has changed since the solve. Call backward first, or pass "
                "recompute=False."
            )
        return x, saved

    @contextmanager
    def _as_it_was(self, closures: list[Tensor]) -> Iterator[None]:
        like, self._stepper.scope.careful = self._states[0], False
        with ExitStack() as stack:
            stack.callback(_set_random_state, like, _random_state(like))
            stack.callback(_set_attributes, _attributes(self._stepper.problem.sde))
            _set_attributes(self._model)
            # Gradients stop at a closure. The outer pass takes them on to what it came from,
            # which may be a closure too.
            for node in {tensor.grad_fn for tensor in closures if tensor.grad_fn is not None}:
                stack.enter_context(node.register_prehook(lambda grads: (None,) * len(grads)))
            yield


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tape: Tape, results: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.tape, ctx.closures = tape, list(inputs[1:])
        ctx.save_for_backward(*inputs[1:])
        ctx.set_materialize_grads(False)
        return tuple(result.clone() for result in results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("recompute=True has no second derivatives. Pass recompute=False.")
        _ = ctx.saved_tensors  # Raises if one was changed in place.
        result = ctx.tape.pull(grads, ctx.closures)
        if not torch._C._autograd._get_current_graph_task_keep_graph():
            ctx.tape = ctx.closures = None
        return None, None, *result


Attributes = list[tuple[dict[str, Any], dict[str, Any]]]


def _attributes(model: nn.Module) -> Attributes:
    """What the model holds now. A later forward pass, or `functional_call`, may replace it."""
    tables = (t for m in model.modules() for t in (vars(m), m._parameters, m._buffers))
    return [(table, dict(table)) for table in tables]


def _set_attributes(attributes: Attributes) -> None:
    for table, content in attributes:
        table.update(content)


def _random_state(like: Tensor) -> list[Tensor]:
    """The generators that dropout in a model would use."""
    if like.device.type == "cpu":
        return [torch.get_rng_state()]
    return [torch.get_rng_state(), torch.get_device_module(like.device).get_rng_state(like.device)]


def _set_random_state(like: Tensor, states: list[Tensor]) -> None:
    torch.set_rng_state(states[0])
    for state in states[1:]:
        torch.get_device_module(like.device).set_rng_state(state, like.device)
