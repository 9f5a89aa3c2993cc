"""Threads, tails and start-up, for the convolution model."""

import statistics
import subprocess
import sys
from functools import partial

import torch
from solvers import cloud, ours
from timing import in_turn, ratio, row, table

import torchmv as mv


def threads(rounds):
    columns = "one thread / two", "for a product of matrices", "half at 12 to 14 / all near 0"
    table("Threads and tails, N = 10⁶", *columns)
    model, x0 = mv.models.GaussianConvolution(check=False), cloud(10**6)
    far, before = torch.where(x0.roll(1) > 0, 13 + x0.clamp(-1, 1), x0), torch.get_num_threads()
    # What the second core is worth at that moment, to work that needs nothing else.
    product = partial(torch.mm, *cloud(2, 2000, 2000)[..., 0])

    def on(count, job):
        torch.set_num_threads(count)
        return job()

    jobs = {count: partial(on, count, ours(model, x0)) for count in (1, 2)}
    jobs["far"] = partial(on, 2, ours(model, far))
    jobs |= {f"product on {count}": partial(on, count, product) for count in (1, 2)}
    one, two, tails, *products = (times for *_, times in in_turn(jobs, rounds).values())
    row(ratio(one, two), ratio(*products), ratio(tails, two))
    torch.set_num_threads(before)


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
