"""What compiling saves on a CPU, beside what compile="auto" expects of it."""

import argparse
import time

import torch

import torchmv as mv
from torchmv._solver.callbacks import resumable


class Wells(mv.SDE):
    """A drift whose own arithmetic writes about four arrays for each term."""

    def __init__(self, terms):
        super().__init__()
        self.terms = terms

    def drift(self, t, x, law):
        return law.mean() - x + sum(torch.sin(k * x) / k for k in range(1, self.terms + 1))

    def diffusion(self, t, x, law):
        return 0.5


class _StartedError(Exception):
    pass


class _Choice(mv.Callback):
    def on_start(self, state):
        raise _StartedError(resumable(state)[0]["compiled"])


def chosen(sde, x0, steps):
    """Whether "auto" compiles a solve of so many steps."""
    try:
        mv.solve(sde, x0, t1=steps * 1e-3, dt=1e-3, seed=0, callbacks=[_Choice()])
    except _StartedError as started:
        return started.args[0]


def seconds(sde, x0, steps, compile):
    start = time.perf_counter()
    mv.solve(sde, x0, t1=steps * 1e-3, dt=1e-3, seed=0, compile=compile)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=10**6)
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    x0 = torch.randn(options.particles, 1, generator=torch.Generator().manual_seed(0))
    pull = mv.Projected(lambda x, y: (y - x) * torch.exp(-((x - y) ** 2) / 4))
    models = {
        "The convolution model": mv.models.GaussianConvolution(),
        "`Projected`": mv.McKeanVlasov(pull, 0.5),
        "2 sines": Wells(2),
        "8 sines": Wells(8),
    }
    columns = "eager, ms", "compiled, ms", "wait, s", "steps that repay it", '"auto" compiles from'
    print("| model |", " | ".join(columns), "|\n" + "|---" * 6 + "|")
    for name, sde in models.items():
        seconds(sde, x0, 2, False)
        wait = seconds(sde, x0, 2, True)
        eager, compiled = (
            min(seconds(sde, x0, options.steps, compile) for _ in range(3)) / options.steps
            for compile in (False, True)
        )
        repaid = f"{wait / (eager - compiled):,.0f}" if eager > compiled else "never"
        first = next((f"{2**k:,}" for k in range(8, 21) if chosen(sde, x0, 2**k)), "never")
        times = f"{1e3 * eager:.2f} | {1e3 * compiled:.2f} | {wait:.0f}"
        print(f"| {name} | {times} | {repaid} | {first} |", flush=True)


if __name__ == "__main__":
    main()
