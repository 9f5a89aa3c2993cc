"""The speed of a user's own kernel and of the convolution model, on a CPU, with default settings.

Noise and checks are included, and each peer runs in turn with torchmv. It needs the `peers` extra,
this repository's history, 3 GB of memory and a machine with nothing else to do.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import jobs
import nufft
import release
from timing import in_fresh_process, in_turn, machine, ratio, round_off, row, seconds, table

import torchmv as mv

# A small cloud's time varies most from round to round, so it gets this many times the rounds.
SHORT = 7


def nanoseconds(times, count):
    return round_off(statistics.median(times) / count * 1e9)


def field_error(x, field):
    """The error as `tol` defines it, from exact sums in float64 at 50 particles."""
    errors = squares = 0
    for point, found in zip(x[:50].double(), field, strict=False):
        k = jobs.gaussian_force(point, x.double())
        errors, squares = errors + (found - k.mean(0)).square().mean(), squares + k.square().mean()
    return float((errors / squares).sqrt())


def against_finufft(rounds, shrink):
    columns = (
        "d",
        "a step, ns",
        "its error",
        "FINUFFT's field, ns",
        "its error",
        "speed-up",
        "target",
    )
    table("`Projected` of the Gaussian force, N = 10⁶, a particle", *columns)
    count = 10**6 // shrink
    for dim, steps, target in [(1, 100, 8), (2, 50, 4)]:
        x = jobs.cloud(count, dim)
        peer = nufft.gaussian_force_by_finufft(x)
        contenders = {"ours": jobs.projected(count, dim, steps), "peer": peer}
        (_, (_, error), ours), (_, field, theirs) = in_turn(contenders, rounds).values()
        ours = [time / steps for time in ours]
        cells = nanoseconds(ours, count), f"{error:.0e}", nanoseconds(theirs, count)
        row(dim, *cells, f"{field_error(x, field):.0e}", ratio(theirs, ours), target)


def against_release(rounds, shrink):
    columns = "case", "steps", "ns", "the release, ns", "results differ by", "speed-up", "target"
    table("Against the first release, a particle and step", *columns)
    cases = [
        ("`Projected`, d = 3, N = 10⁶", jobs.projected, (10**6 // shrink, 3, 5), 1, 4),
        ("`Projected`, d = 1, N = 500", jobs.projected, (500, 1, 200), SHORT * rounds, 4),
        ("`NeuralKernel`, both ways, d = 1", jobs.training, (10**5 // shrink, 1, 20), rounds, 3),
        ("`NeuralKernel`, both ways, d = 2", jobs.training, (10**5 // shrink, 2, 20), rounds, 3),
    ]
    for case, make, (count, dim, steps), repeats, target in cases:
        with release.released(make, count, dim, steps) as old:
            found = in_turn({"ours": make(count, dim, steps), "old": old}, repeats)
        (_, new, ours), (_, before, theirs) = found.values()
        if make is jobs.projected:  # How far the particles went.
            new, before = (x - jobs.cloud(count, dim) for x, _ in (new, before))
        times = (nanoseconds(t, count * steps) for t in (ours, theirs))
        gap = (new - before).norm() / before.norm()
        row(case, steps, *times, f"{gap:.0e}", ratio(theirs, ours), target)


def against_solvers(rounds, shrink):
    import peers
    import solvers

    solvers.heading("The convolution model. The targets are 4, 1 and 3")
    model = mv.models.GaussianConvolution()
    cases = [
        ("N = 10⁶", (10**6 // shrink,), "JAX"),
        ("50 × 500", (50, 500), "JAX"),
        ("N = 10⁴", (10**4,), "torchsde"),
    ]
    for case, shape, name in cases:
        x0 = solvers.cloud(*shape)
        peer = solvers.PEERS[name](peers.convolution, 0.1, x0, solvers.STEPS)
        repeats = rounds * (SHORT if x0.numel() < 10**5 else 1)
        solvers.compare(case, {"torchmv": solvers.ours(model, x0), name: peer}, x0, 0.1, repeats)


def size(rounds, shrink):
    count = 10**8 // shrink
    table("`Projected` in d = 1, N = 10⁸", "figure", "measured", "target")
    found = in_fresh_process("growth", count, min(rounds, 2))
    row("bytes a particle, with x0", round_off(found["bytes"] / count), "at most 24")
    row("time a particle, over that at 10⁶", ratio(found["large"], found["small"]), "at most 1.5")


def main_job(rounds, shrink):
    table(
        "The main job, from empty caches", "s", "again, s", "the release, s", "speed-up", "target"
    )
    command = [
        sys.executable,
        "-m",
        "torchmv",
        "run",
        "convolution",
        f"particles={10**6 // shrink}",
    ]

    def run(folder, **more):
        caches = {
            "TORCHMV_CACHE": f"{folder}/native",
            "TORCHINDUCTOR_CACHE_DIR": f"{folder}/graphs",
        }
        options = {"env": os.environ | caches | more, "capture_output": True, "check": True}
        return seconds(partial(subprocess.run, command, cwd=folder, **options))[0]

    with tempfile.TemporaryDirectory() as new, tempfile.TemporaryDirectory() as old:
        cold, warm, theirs = run(new), run(new), run(old, PYTHONPATH=release.checkout())
    row(*map(round_off, (cold, warm, theirs, theirs / cold)), 1.5)


def build(rounds, shrink):
    table("Building the C++ for a first solve", "d", "s", "target")
    for dim in (1, 2, 3):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (in_fresh_process("first", dim, TORCHMV_CACHE=cache) for _ in range(2))
        row(dim, f"{cold - warm:.1f}", "at most 5")


PARTS = {
    "finufft": against_finufft,
    "release": against_release,
    "solvers": against_solvers,
    "size": size,
    "job": main_job,
    "build": build,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=3, help="timed runs of each contender")
    parser.add_argument("--shrink", type=int, default=1, help="divides the large N, for a trial")
    options = parser.parse_args()
    print(machine())
    for part in options.only:
        PARTS[part](options.rounds, options.shrink)
