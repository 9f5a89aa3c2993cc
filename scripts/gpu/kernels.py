"""Run the Triton kernels of a compiled step without a GPU, and compile them for sm_80.

    python scripts/gpu/kernels.py

A short solve takes all its graphs from Triton's interpreter, and is compared with the same solve by
the operators' torch definitions. It needs the CUDA build of torch 2.16, and exits with 1 if
they differ by more than rounding.
"""

import argparse
import itertools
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
# The interpreter is slow, and a loose tolerance keeps the grids small.
TOL = 1e-2
# For the largest difference in a particle, relative to the RMS of the field's share in its move.
BOUND = 1e-3


def solve(sde, x0, compile):
    """The first step's field is eager, and the second's is a graph."""
    return mv.solve(sde, x0, t1=2 * STEP, dt=STEP, seed=0, compile=compile, check_step=False).x


def examine(name, x0, folder):
    """The files of the solve's graphs, and its difference from an eager solve."""
    paths = []

    def backend(module, examples, options):
        built = []

        def run(*arguments):
            if not built:
                lowered = lowering.lower(module, arguments, options)
                paths.append(folder / f"{name}_{x0.shape[-1]}_{len(paths)}.py")
                built.extend([interpreter.program(lowered.source, paths[-1]), lowered.constants])
            return built[0]([*arguments, *built[1]])

        return run

    torch.compiler.reset()
    with mock.patch.object(torch._inductor, "compile", backend):
        found = solve(cases.model(name, tol=TOL), x0, True)
    expected = solve(cases.model(name, tol=TOL), x0, False)
    share = (expected - solve(mv.McKeanVlasov(0.0, 0.5), x0, False)).square().mean().sqrt()
    return paths, float((found - expected).abs().max() / share)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    cases.add_arguments(parser, 10_001)
    options, passed = parser.parse_args(), True
    warnings.filterwarnings("error", ".*runs eagerly")
    lowering.take_gpu_branches()
    print(f"torch {torch.__version__}, Triton {interpreter.triton.__version__}\n")
    print("| interaction | d | graphs | difference | kernels for sm_80 | kB |\n" + "|---" * 6 + "|")
    # The interpreter alters Triton's language, so the compiler gets a process from before that.
    pool = multiprocessing.get_context("fork").Pool(1)
    with pool, tempfile.TemporaryDirectory() as folder:
        for name, dim in itertools.product(options.interactions, options.dims):
            paths, gap = examine(name, cases.cloud(options.particles, dim), Path(folder))
            print(f"| `{name}` | {dim} | {len(paths)} | {gap:.0e} ", end="", flush=True)
            sizes = [size for of in pool.map(interpreter.compile_for_sm_80, paths) for size in of]
            print(f"| {len(sizes)} | {sum(sizes) // 1000} |")
            # One graph is the step's, and the other the field's.
            passed &= len(paths) >= 2 and gap < BOUND
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
