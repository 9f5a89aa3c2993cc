"""Run the Triton kernels of a compiled step without a GPU, and compile them for sm_80.

    python scripts/gpu/kernels.py

A short solve takes all its graphs from Triton's interpreter, and is compared with the same solve by
the operators' torch definitions. It needs a CUDA build of torch, with Triton, and exits with 1 if
they differ by more than rounding.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

os.environ["TORCHMV_NATIVE"] = "0"

import cases
import interpreter
import lowering
import torch
import torch._inductor

import torchmv as mv

# A long step, so that an error in the field is not lost beside the particles' own rounding.
STEP = 0.125
# For the largest difference in a particle, relative to the RMS of the field's share in its move.
BOUND = 1e-3


def solve(name, x0, compile, strength=1.0):
    """The first step's field is eager, and the second's is a graph."""
    sde = cases.model(name, tol=1e-2) if strength else mv.McKeanVlasov(0.0, 0.5)
    return mv.solve(sde, x0, t1=2 * STEP, dt=STEP, seed=0, compile=compile, check_step=False).x


def examine(name, x0, folder):
    """The graphs, the files of their kernels, and the solve's difference from an eager one."""
    graphs, paths = [], []

    def backend(module, examples, options):
        built = []

        def run(*arguments):
            if not built:
                lowered = lowering.lower(module, arguments, options)
                call, files = interpreter.program(lowered.source, folder)
                built.extend([call, lowered.constants])
                graphs.append(module)
                paths.extend(files)
            return built[0]([*arguments, *built[1]])

        return run

    torch.compiler.reset()
    with mock.patch.object(torch._inductor, "compile", backend):
        found = solve(name, x0, True)
    expected = solve(name, x0, False)
    share = (expected - solve(name, x0, False, strength=0)).square().mean().sqrt()
    return len(graphs), paths, float((found - expected).abs().max() / share)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    cases.add_arguments(parser, 10_001)
    options, passed = parser.parse_args(), True
    warnings.filterwarnings("error", ".*runs eagerly")
    lowering.take_gpu_branches()
    print(f"torch {torch.__version__}, Triton {interpreter.triton.__version__}\n")
    print("| interaction | d | graphs | kernels | difference | kB for sm_80 |\n" + "|---" * 6 + "|")
    # The interpreter alters Triton's language, so the compiler gets a process from before that.
    with (
        multiprocessing.get_context("fork").Pool(1) as pool,
        tempfile.TemporaryDirectory() as files,
    ):
        for name in options.interactions:
            for dim in options.dims:
                graphs, paths, gap = examine(name, cases.cloud(options.particles, dim), Path(files))
                size = sum(pool.map(interpreter.compile_for_sm_80, paths)) // 1000
                print(f"| `{name}` | {dim} | {graphs} | {len(paths)} | {gap:.0e} | {size} |")
                # One graph is the step's, and the other the field's.
                passed &= graphs >= 2 and gap < BOUND
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
