"""Count the launches and the bytes of a compiled step on a GPU, without a GPU.

    python scripts/gpu/launches.py

The solve runs on the CPU, along the branches that a GPU takes. Each graph counts as the kernels
that Inductor makes of it for an A100, and each eager operation that is no view as one launch. An
array counts in full whenever a launch reads or writes it. With another version of torchmv first on
PYTHONPATH, the counts are that version's. It needs a CUDA build of torch, with Triton.
"""

import argparse
import contextlib
import os
from collections import Counter
from unittest import mock

os.environ["TORCHMV_NATIVE"] = "0"

import cases
import lowering
import torch
import torch._inductor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import torchmv as mv

aten = torch.ops.aten
FREE = {aten.empty, aten.new_empty, aten.empty_like, aten.empty_strided, aten._unsafe_view}
FREE |= {aten.squeeze_, aten.unsqueeze_, aten.transpose_, aten.promote_types}
WAITS = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.lift_fresh, aten.masked_select}
# A step between two checks, and the last, which a check follows.
PLAIN, CHECKED = 2, 3


class Tally(TorchDispatchMode):
    """The counts of each step, which include the check that follows it."""

    def __init__(self, verbose):
        super().__init__()
        self.steps, self.step, self.in_graph, self.verbose = {}, None, False, verbose

    @classmethod
    def ignore_compile_internals(cls):
        return True

    def begin(self, step):
        self.step, self.steps[step] = step, Counter()

    def add(self, what, largest, **counts):
        if self.step is not None:
            total = self.steps[self.step]
            total.update(counts)
            total["largest"] = max(total["largest"], largest)
            if self.verbose and self.step == PLAIN:
                print(what, counts, largest)

    @contextlib.contextmanager
    def graph(self, inside):
        before, self.in_graph = self.in_graph, inside
        yield
        self.in_graph = before

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation.namespace == "torchmv":
            with self, self.graph(False):
                keys = torch.DispatchKeySet(torch.DispatchKey.CPU)
                return operation.redispatch(keys, *arguments, **options or {})
        result, kind = operation(*arguments, **options or {}), operation.overloadpacket
        if self.in_graph:
            return result
        if kind in WAITS:
            self.add(operation, 0, waits=1)
        elif not operation.is_view and kind not in FREE:
            read, written = _sizes((arguments, options)), _sizes(result)
            moved = sum(count * size for count, size in read + written)
            self.add(operation, max(written, default=[0])[0], launches=1, moved=moved)
        return result

    def backend(self, module, examples, options=None):
        """In place of Inductor: count its kernels, and run the graph's operations one by one."""

        def run(*arguments):
            with _disable_current_modes():
                program = lowering.lower(module, arguments, options or {}, self.verbose)
            source, _, launches, moved, largest = program
            self.add(source, largest, launches=launches, moved=moved)
            with self.graph(True):
                return module(*arguments)

        return run


def _sizes(tree):
    """For each tensor, its distinct entries and the bytes of one."""
    return [
        (torch.Size(n for n, s in zip(x.shape, x.stride(), strict=True) if s).numel(), x.itemsize)
        for x in tree_leaves(tree)
        if torch.is_tensor(x)
    ]


def marking_steps(tally):
    """Tell the tally where each step begins."""
    try:
        from torchmv._solver.compiled import CompiledStepper

        name = "step"
    except ImportError:  # Version 0.1.
        from torchmv._solver.compiler import CompiledStepper

        name = "__call__"
    take = getattr(CompiledStepper, name)

    def marked(self, *arguments):
        tally.begin(getattr(arguments[-1], "step", arguments[-1]))
        return take(self, *arguments)

    return mock.patch.object(CompiledStepper, name, marked)


def count(name, dim, options):
    tally, x0 = Tally(options.verbose), cases.cloud(options.particles, dim)
    torch.compiler.reset()
    with (
        mock.patch.object(torch._inductor, "compile", tally.backend),
        marking_steps(tally),
        tally,
    ):
        mv.solve(cases.model(name), x0, t1=(CHECKED + 1) / 1024, dt=1 / 1024, seed=0, compile=True)
    return tally.steps[PLAIN], tally.steps[CHECKED] - tally.steps[PLAIN]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    cases.add_arguments(parser, 50_000)
    parser.add_argument("--verbose", action="store_true", help="print the code of one step")
    options = parser.parse_args()
    lowering.take_gpu_branches()
    print(f"torch {torch.__version__}, N = {options.particles:,}, float32\n")
    columns = "launches", "MB moved", "largest array / N", "waits", "launches a check", "MB a check"
    print("| interaction | d |", " | ".join(columns), "|\n" + "|---" * 8 + "|")
    for name in options.interactions:
        for dim in options.dims:
            step, check = count(name, dim, options)
            print(
                f"| `{name}` | {dim} | {step['launches']} | {step['moved'] / 1e6:,.1f} "
                f"| {step['largest'] / options.particles:.1f} | {step['waits']} "
                f"| {check['launches']} | {check['moved'] / 1e6:,.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
