"""Gradients from a few stored states: the backward pass takes each stretch of steps again.

The forward pass builds no graph at all, because the small nodes of one fragment the heap.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchmv._device import peak
from torchmv._internals import graph_is_retained
from torchmv._law import shard_of
from torchmv._methods.controller import Choice
from torchmv._scope import running
from torchmv._side_effects import Buffers, Generators, Snapshot
from torchmv._solver.carry import Carry
from torchmv._solver.stepper import Stepper, Trace


class _Closures(TorchFunctionMode):
    """Finds the tensors from outside that need gradients, however the model came by them."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self._inner = WeakIdKeyDictionary()

    def __torch_function__(
        self,
        f: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        self._look(args)
        if kwargs:
            self._look(kwargs.values())
        result = f(*args, **kwargs or {})
        for x in result if isinstance(result, tuple | list) else (result,):
            # A view of a parameter claims to need a gradient, even under no_grad.
            if isinstance(x, Tensor) and x.requires_grad and id(x) not in self.found:
                self._inner[x] = True
        return result

    def _look(self, items: Iterable[object]) -> None:
        for x in items:
            if isinstance(x, Tensor):
                if x.requires_grad and x not in self._inner and torch.func.debug_unwrap(x) is x:
                    self.found[id(x)] = x
            elif isinstance(x, tuple | list):
                self._look(x)


class Tape:
    """What the backward pass needs to take the steps again exactly as they were.

    Attributes:
        first: The carry from which the forward pass starts.
    """

    def __init__(self, stepper: Stepper, first: Carry) -> None:
        self._stepper, self._x0, x = stepper, first.x, first.x.detach()
        stepper.replayed = True
        self._steps, sde = (
            range(first.step, stepper.problem.grid.steps),
            stepper.problem.equation.sde,
        )
        # A step's graph weighs as much as some 25 states.
        self._stride = max(1, round(math.sqrt(len(self._steps)) / 5))
        self._states = x.new_empty(math.ceil(len(self._steps) / self._stride) + 1, *x.shape)
        # The plans and the generators of each step, and the buffers at each stored state.
        self._before: dict[int, tuple[Mapping[str, Choice], Generators]] = {}
        self._buffers: dict[int, Buffers] = {}
        self._closures = _Closures()
        self._closures.found = {id(p): p for p in sde.parameters() if p.requires_grad}
        self._modules = list(sde.modules())
        self.first = self._warmed_up(replace(first, x=x))
        self._model, kind = Snapshot(self._modules, x.device), x.device.type
        self._autocast = kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)

    def step(self, carry: Carry) -> tuple[Carry, Trace]:
        """A step of the forward pass."""
        index, within = divmod(carry.step - self._steps.start, self._stride)
        if not within:
            self._states[index], self._buffers[index] = carry.x, Buffers(self._modules)
        generators, before = Generators(carry.x.device), self._before.get(carry.step - 1)
        shared = before[1] if before and before[1] == generators else generators
        self._before[carry.step] = carry.choices, shared
        # A graph reads the same tensors in every step, and the warm-up step has found them.
        with nullcontext() if self._stepper.compiled else self._closures:
            return self._stepper.step(carry)

    def attach(self, last: Carry, saved: dict[int, Tensor]) -> tuple[Carry, dict[int, Tensor]]:
        """The results of the forward pass, now with gradients."""
        self._states[-1], self._saved = last.x, list(saved)
        integral = last.x.new_zeros(()) if last.integral is None else last.integral
        results, closures = [last.x, integral, *saved.values()], self._closures.found.values()
        x, integral, *states = _Recomputed.apply(self, results, self._x0, *closures)
        last = replace(last, x=x, integral=None if last.integral is None else integral)
        del self.first, self._x0
        return last, dict(zip(self._saved, states, strict=True))

    def pull(self, grads: tuple[Tensor | None, ...], closures: list[Tensor]) -> list[Tensor | None]:
        """The gradients of x0 and the closures, from those of the results."""
        flow = torch.zeros_like(self._states[0]) if grads[0] is None else grads[0]
        pairs = zip(self._saved, grads[2:], strict=True)
        wanted = {index: grad for index, grad in pairs if grad is not None}
        totals: list[Tensor | None] = [None] * len(closures)
        with self._as_it_was(closures):
            for index in reversed(range(len(self._states) - 1)):
                x = self._states[index].detach().requires_grad_()
                end, saved = self._replay(x, index)
                seeds = [(end.x, flow), *((saved[i], wanted[i]) for i in saved if i in wanted)]
                if grads[1] is not None and end.integral is not None:
                    seeds.append((end.integral, grads[1].sum_to_size(end.integral.shape)))
                # A boundary may detach its result. The zero seed then gives x a gradient.
                seeds = [(x, torch.zeros_like(x)), *(s for s in seeds if s[0].requires_grad)]
                outputs, weights = zip(*seeds, strict=True)
                flow, *parts = torch.autograd.grad(
                    outputs, [x, *closures], weights, retain_graph=True, allow_unused=True
                )
                del end, saved, seeds, outputs
                for i, (total, part) in enumerate(zip(totals, parts, strict=True)):
                    if part is not None:
                        totals[i] = part.clone() if total is None else total.add_(part)
        at_start = self._stepper.on_grid.get(self._steps.start, ())
        return [sum((wanted[i] for i in at_start if i in wanted), flow), *totals]

    def _warmed_up(self, first: Carry) -> Carry:
        """Take a step only to find the plans, and the modules that the model calls."""
        device, known = first.x.device, set(map(id, self._modules))
        snapshots = [Snapshot(self._modules, device)]

        def note(module: nn.Module, _: object) -> None:
            if running.scope is not None and id(module) not in known:
                known.add(id(module))
                self._modules.append(module)
                snapshots.append(Snapshot([module], device))

        with torch.no_grad(), self._closures, register_module_forward_pre_hook(note):
            choices = self._stepper.evaluate(first)[1].choices
        for snapshot in reversed(snapshots):
            snapshot.restore()
        with torch.no_grad():
            return self._stepper.prepared(replace(first, choices=choices))

    def _replay(self, x: Tensor, index: int) -> tuple[Carry, dict[int, Tensor]]:
        """The steps from one stored state to the next, and the states that they saved."""
        stepper, end = self._stepper, Carry(0, x)
        saved: dict[int, Tensor] = {}
        self._buffers[index].restore()
        with torch.enable_grad(), torch.autocast(*self._autocast, cache_enabled=False):
            for step in self._steps[index * self._stride :][: self._stride]:
                choices, generators = self._before[step]
                generators.restore()
                carry = Carry(step, end.x, end.integral, choices)
                end = Stepper.step(stepper, carry)[0]
                saved |= stepper.saves(carry, end)
        if names := self._buffers[index].gained_gradients():
            raise RuntimeError(
                f"The model carries its buffer {names[0]!r} from step to step with gradients, "
                "which recompute=True cannot follow. Make it a coordinate of the state, detach it, "
                "or pass recompute=False."
            )
        stored = self._states[index + 1]
        travel = (stored - self._states[index]).abs().max()
        slack = 1e-3 * travel + 100 * torch.finfo(x.dtype).eps * stored.abs().max()
        shard = shard_of(stepper.problem.equation.law)
        if peak(shard.max(((end.x - stored).abs().max() > slack).int())):
            raise RuntimeError(
                "recompute=True took steps again and got other particles: something that the "
                "model reads has changed since the solve, or the model keeps a memory of its steps "
                "outside its buffers. Call backward first, or pass recompute=False."
            )
        return end, saved

    @contextmanager
    def _as_it_was(self, closures: list[Tensor]) -> Iterator[None]:
        """The model as the solve found it, before a later call or `functional_call`."""
        with ExitStack() as stack:
            stack.callback(Snapshot(self._modules, self._states.device).restore)
            self._model.restore()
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
        if not graph_is_retained():
            ctx.tape = ctx.closures = None
        return None, None, *result
