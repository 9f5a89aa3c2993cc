"""What running a model changes besides its result: its attributes, buffers and random generators.

Steps that are rejected, repeated or taken only to look must leave none of it behind.
"""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchmv._internals import tensor_tables, transformed, untransformed


class Generators:
    """The states of the global generators, which dropout draws from."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._python = device, random.getstate()
        with untransformed():
            self._torch = [torch.get_rng_state()]
            module = None if device.type in ("cpu", "meta") else torch.get_device_module(device)
            # A fake tensor may name a device that this machine lacks.
            if module is not None and module.is_available():
                self._torch.append(module.get_rng_state(device))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Generators)
            and self._python == other._python
            and all(map(torch.equal, self._torch, other._torch))
        )

    def restore(self) -> None:
        random.setstate(self._python)
        with untransformed():
            torch.set_rng_state(self._torch[0])
            for state in self._torch[1:]:
                torch.get_device_module(self._device).set_rng_state(state, self._device)


class Buffers:
    """The buffers of some modules, such as the running statistics of batch normalisation."""

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._tables = [(table, dict(table)) for m in modules if (table := tensor_tables(m)[1])]
        tensors = [] if transformed() else [b for _, held in self._tables for b in held.values()]
        self._values = [(b, b.detach().clone()) for b in tensors if b is not None and _writable(b)]

    def restore(self) -> None:
        for table, held in self._tables:
            table.update(held)
        for buffer, value in self._values:
            # Through `data`, so that a graph which has saved a constant buffer stays valid.
            buffer.data.copy_(value)

    def gained_gradients(self) -> list[str]:
        """The names of the buffers that have since been set to a result of recorded operations."""
        return [
            name
            for table, held in self._tables
            for name, buffer in table.items()
            if buffer is not None and buffer is not held.get(name) and buffer.requires_grad
        ]


class Snapshot:
    """The attributes and buffers of some modules, and the generators, as they are now."""

    def __init__(self, modules: Iterable[nn.Module], device: torch.device) -> None:
        modules = list(modules)
        tables = [table for m in modules for table in (vars(m), tensor_tables(m)[0])]
        self._tables = [(table, dict(table)) for table in tables]
        self._lists = [(v, list(v)) for m in modules for v in vars(m).values() if type(v) is list]
        self._buffers, self._generators = Buffers(modules), Generators(device)

    def restore(self) -> None:
        for table, held in self._tables:
            table.update(held)
        for items, contents in self._lists:
            items[:] = contents
        self._buffers.restore()
        self._generators.restore()


@contextmanager
def without_trace(modules: Iterable[nn.Module], device: torch.device) -> Iterator[None]:
    """Undo afterwards what the block does to the modules and to the generators."""
    snapshot = Snapshot(modules, device)
    try:
        yield
    finally:
        snapshot.restore()


def _writable(buffer: Tensor) -> bool:
    frozen = buffer.is_inference() and not torch.is_inference_mode_enabled()
    plain = type(buffer) is Tensor and buffer.layout == torch.strided
    return plain and not frozen and buffer.is_contiguous()
