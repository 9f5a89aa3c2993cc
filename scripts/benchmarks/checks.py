"""The share of a solve, and of a lone call, that goes to the checks.

The checks' own time is taken inside the run, so noise from the machine mostly cancels.
"""

import argparse
import time
from unittest import mock

import torch
from timing import DEVICE, machine, now, row, table

import torchmv as mv
from torchmv._methods import controller
from torchmv._solver.control import Control


def force(z):
    return -z * torch.exp(-z.square().sum(-1, keepdim=True))


def rough(z):
    return -z * torch.exp(-z.square().sum(-1, keepdim=True).sqrt())


INTERACTIONS = {
    "`Projected`, Gaussian force": lambda: mv.Projected(lambda x, y: force(x - y)),
    "`Convolution`, −z exp(−r)": lambda: mv.Convolution(rough),
}


class Confined(mv.McKeanVlasov):
    def drift(self, t, x, law):
        return super().drift(t, x, law) - x


def share(job, owner, name, clock):
    """The time of a job, and the part of it that is spent in one function."""
    inner, spent = getattr(owner, name), []

    def timed(*arguments, **options):
        start = clock()
        result = inner(*arguments, **options)
        spent.append(clock() - start)
        return result

    with mock.patch.object(owner, name, timed):
        start = clock()
        job()
        total = clock() - start
    return total, sum(spent) / total


def measure(name, shape, steps, clock):
    x = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(DEVICE)
    sde = Confined(interaction := INTERACTIONS[name](), 1.0)

    def solve(steps):
        return mv.solve(sde, x, t1=steps / 100, dt=0.01, seed=0, compile=False)

    solve(10)
    calls = [
        share(lambda: interaction(x, mv.Law(x)), controller, "verify", clock) for _ in range(3)
    ]
    seconds, part = share(lambda: solve(steps), Control, "check", clock)
    size, (call, checked) = " × ".join(f"{n:,}" for n in shape[:-1]), min(calls)
    figures = f"{1e3 * seconds / steps:.3g}", f"{part:.1%}", f"{1e3 * call:.3g}", f"{checked:.0%}"
    row(name, shape[-1], size, f"{steps:,}", *figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the steps")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; one thread")
    options = parser.parse_args()
    print(machine())
    columns = "ms a step", "of it checks", "ms a lone call", "of it checks"
    table("The cost of the checks", "interaction", "d", "N", "steps", *columns)
    projected, convolution = INTERACTIONS
    for name, shape, steps in [
        (projected, (50, 500, 1), 5000),
        (projected, (10_000, 1), 5000),
        (projected, (100_000, 1), 5000),
        (projected, (1_000_000, 1), 2000),
        (projected, (100_000, 2), 2000),
        (convolution, (100_000, 1), 2000),
        (convolution, (100_000, 2), 2000),
    ]:
        clock = time.process_time if options.cpu_time else now
        measure(name, shape, round(steps * options.scale), clock)


if __name__ == "__main__":
    main()
