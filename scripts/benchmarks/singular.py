"""Unsoftened Coulomb forces by Radial, beside fast multipole and tree codes.

Each peer runs in a process of its own, from any interpreter that has it: fmm2dpy needs NumPy 1.

    python scripts/benchmarks/singular.py --python other/bin/python --python numpy1/bin/python
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from timing import DEVICE, machine, round_off, row, seconds, table

import torchmv as mv

TOL, PROBES, ROUNDS = 1e-4, 500, 2
# The seconds that a peer gets for one cloud, compiling included.
PATIENCE = 600
PEERS = {3: ["fmm3dpy", "pytreegrav"], 2: ["fmm2dpy"]}


def cloud(kind, count, dim):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(count, dim, generator=generator, dtype=torch.float64)
    if kind == "Plummer":
        mass = torch.rand(count, 1, generator=generator, dtype=torch.float64)
        x *= (mass ** (-2 / dim) - 1) ** -0.5 / x.norm(dim=1, keepdim=True)
    return x.float()


def exact(x, count):
    """The forces on the first points, from all pairs in float64."""
    x, forces = x.double().T.contiguous(), []
    for point in x.T[:count]:
        z = point[:, None] - x
        squares = z.square().sum(0)
        forces.append(z @ (1 / (squares * squares.sqrt() ** (len(x) - 2))).nan_to_num(0, 0))
    return torch.stack(forces) / x.shape[1]


def ours(x, forces, check):
    """The best time, which includes building the tree, and the error."""
    dim, x = x.shape[1], x.to(DEVICE)
    radial = mv.Radial(lambda r: r**-dim, vector=True, tol=TOL, check=check)
    radial(x[:5000], mv.Law(x[:5000]))
    runs = [seconds(lambda: radial(x, mv.Law(x))) for _ in range(ROUNDS)]
    error = (runs[0][1][: len(forces)].cpu() - forces).norm() / forces.norm()
    return min(time for time, _ in runs), float(error)


def theirs(peer, x, forces, interpreters):
    """The peer's best time, error and setting, or None if no interpreter runs it."""
    threads = str(torch.get_num_threads())
    environment = os.environ | {"OMP_NUM_THREADS": threads, "NUMBA_NUM_THREADS": threads}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problem.npz"
        np.savez(path, x=x.double().numpy(), forces=forces.numpy(), tol=TOL)
        for python in interpreters:
            command = [python, Path(__file__).with_name("singular_peers.py"), peer, path]
            try:
                done = subprocess.run(
                    command, env=environment, capture_output=True, check=False, timeout=PATIENCE
                )
            except subprocess.TimeoutExpired:
                print(f"{peer} did not finish in {PATIENCE} s.", file=sys.stderr)
                return None
            if not done.returncode:
                return json.loads(done.stdout.splitlines()[-1])
            if b"ModuleNotFoundError" not in done.stderr:
                print(f"{peer} failed in {python}: {done.stderr.decode()[-300:]}", file=sys.stderr)
    return None


def compare(dim, kind, arguments):
    x = cloud(kind, arguments.count, dim)
    forces = exact(x, PROBES)
    (plain, error), (checked, _) = ours(x, forces, False), ours(x, forces, True)

    def report(name, time, error, ratios="", count=arguments.count):
        row(dim, kind, f"{count:,}", name, round_off(1e6 * time / count), f"{error:.1e}", ratios)

    report("Radial", plain, error)
    report("Radial, with its check", checked, error)
    for peer in PEERS[dim] + ["jaxfmm"] * (dim == 3 and arguments.jaxfmm):
        if found := theirs(peer, x, forces, [sys.executable, *arguments.python]):
            time, error, setting = found
            ratios = f"{round_off(time / plain)}; {round_off(time / checked)} with the check"
            report(f"{peer}, {setting}", time, error, ratios)
        else:
            row(dim, kind, "", peer, "did not run", "", "")
    x = cloud(kind, 10 * arguments.count, dim)
    time, error = ours(x, exact(x, PROBES // 5), False)
    report("Radial", time, error, round_off(time / plain), len(x))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--dims", type=int, nargs="+", default=[3, 2], choices=[2, 3])
    parser.add_argument("--python", action="append", default=[], help="has some of the peers")
    parser.add_argument("--jaxfmm", action="store_true", help="add it; it compiles for minutes")
    arguments = parser.parse_args()
    print(machine())
    columns = "d", "cloud", "N", "code", "µs a particle", "relative RMS error", "time over Radial's"
    table("Coulomb forces", *columns)
    for dim in arguments.dims:
        for kind in ("normal", "Plummer"):
            compare(dim, kind, arguments)


if __name__ == "__main__":
    main()
