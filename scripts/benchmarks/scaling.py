"""Size, threads, compilation and start-up, for the convolution model."""

import bisect
import statistics
import subprocess
import sys
import tempfile
from functools import partial

import torch
from solvers import cloud, ours
from timing import in_fresh_process, in_turn, ratio, round_off, row, table

import torchmv as mv


def size(rounds):
    columns = "mode", "time a particle, N = 10⁷ / 10⁶", "10⁸ / 10⁶", "bytes a particle at 10⁸"
    table("Large clouds", *columns)
    for mode, steps in [("compiled", 40), ("eager", 4)]:
        sizes = [(10**7, 5 * steps), (10**8, steps)]
        runs = [in_fresh_process("growth", *job, mode, min(rounds, 3)) for job in sizes]
        memory = in_fresh_process("solves", 10**8, min(steps, 12), mode)["bytes"] / 10**8
        row(mode, *(ratio(large, small) for small, large in runs), round_off(memory))
    x = cloud(10**8)
    single, double = (mv.density(y, mv.Hermite(20)).coefficients for y in (x, x.double()))
    print(
        f"\nAt N = 10⁸, γ in float32 differs from float64 by {(single - double).abs().max():.1e}."
    )


def threads(rounds):
    columns = (
        "mode",
        "one thread / two",
        "for a product of matrices",
        "half at 12 to 14 / all near 0",
    )
    table("Threads and tails, N = 10⁶", *columns)
    model, x0, before = (
        mv.models.GaussianConvolution(check=False),
        cloud(10**6),
        torch.get_num_threads(),
    )
    far = torch.where(cloud(10**6).roll(1) > 0, 13 + x0.clamp(-1, 1), x0)
    # What the second core is worth at that moment, to work that needs nothing else.
    product = partial(torch.mm, *cloud(2, 2000, 2000)[..., 0])

    def on(count, job):
        torch.set_num_threads(count)
        return job()

    for mode, compile in [("compiled", True), ("eager", False)]:
        jobs = {count: partial(on, count, ours(model, x0, compile)) for count in (1, 2)}
        jobs["far"] = partial(on, 2, ours(model, far, compile))
        jobs |= {f"product on {count}": partial(on, count, product) for count in (1, 2)}
        one, two, tails, *products = (times for *_, times in in_turn(jobs, rounds).values())
        row(mode, ratio(one, two), ratio(*products), ratio(tails, two))
    torch.set_num_threads(before)


class _ChoiceError(Exception):
    pass


class _Choice(mv.Callback):
    def on_start(self, state):
        raise _ChoiceError(state._record["compiled"])


def _compiles(count, steps):
    try:
        mv.solve(
            mv.models.GaussianConvolution(), cloud(count), t1=steps, dt=1, callbacks=[_Choice()]
        )
    except _ChoiceError as choice:
        return choice.args[0]


def compilation(rounds):
    """Each N is run at the length from which "auto" compiles, where its choice is at its worst.

    For the other lengths, a total is the measured wait plus the steps times the time of one.
    """
    lengths = 100, 1000, 10_000
    columns = "N", "wait, s", "compiles from", "there", *(f"{n:,} steps" for n in lengths)
    table('compile="auto" against the better choice. Pairs are cold cache, warm cache', *columns)
    for count in (500, 10**4, 10**5, 10**6, 10**7):
        steps = bisect.bisect(range(10**6), False, lo=1, key=partial(_compiles, count))
        with tempfile.TemporaryDirectory() as cache:
            run = partial(in_fresh_process, "solves", count, steps, TORCHINDUCTOR_CACHE_DIR=cache)
            cold, warm, eager = run("compiled"), run("compiled"), run("eager")
        waits = [found["first"] - found["second"] for found in (cold, warm)]
        # One step shorter, the choice is the other one.
        gaps = [found["first"] / eager["first"] for found in (cold, warm)]
        cells = [", ".join(f"{max(gap, 1 / gap):.2f}" for gap in gaps)]
        for length in lengths:
            slow, chosen = eager["second"] / steps * length, length >= steps
            fast = [wait + warm["second"] / steps * length for wait in waits]
            losses = [(total if chosen else slow) / min(total, slow) for total in fast]
            cells.append(f"{'compiled' if chosen else 'eager'}: {losses[0]:.2f}, {losses[1]:.2f}")
        row(f"{count:,}", f"{waits[0]:.1f}, {waits[1]:.1f}", f"{steps:,} steps", *cells)


def start_up(rounds):
    table("Start-up", "command", "s")
    commands = {
        "import torch": ["-c", "import torch"],
        "import torchmv, and load the solver": ["-c", "import torchmv; torchmv.solve"],
        "torchmv --help": ["-m", "torchmv", "--help"],
    }
    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    jobs = {name: partial(run, [sys.executable, *words]) for name, words in commands.items()}
    for name, (*_, times) in in_turn(jobs, rounds).items():
        row(name, f"{statistics.median(times):.2f}")
