"""The table of docs/interactions.md: what each interaction costs, on a job that suits it."""

import argparse
import math
import warnings

import torch
from timing import DEVICE, machine, round_off, row, seconds, table

import torchmv as mv


def gaussian(x, y):
    return (y - x) * torch.exp(-(x - y).square().mean(-1, keepdim=True) / 2)


def kinked(z):
    return -z * torch.exp(-z.norm(dim=-1, keepdim=True))


def sine():
    return mv.Separable(
        lambda x: torch.stack([x.cos(), -x.sin()], -1),
        lambda y: torch.stack([y.sin(), y.cos()], -1),
    )


# The interaction, its kernel, the dimension, the particles, and the steps that are timed.
JOBS = [
    ("`law.mean`", lambda x, law: law.mean() - x, "y − x", 1, 100_000, 200),
    ("`Separable`", sine(), "sin(y − x)", 1, 100_000, 200),
    ("`Rank`", mv.Rank(), "1{y ≤ x}", 1, 100_000, 50),
    ("`Projected`", mv.Projected(gaussian), "Gaussian force", 1, 100_000, 200),
    ("`Projected`", mv.Projected(gaussian), "Gaussian force", 2, 100_000, 200),
    ("`Projected`", mv.Projected(gaussian), "Gaussian force", 3, 100_000, 20),
    ("`Convolution`", mv.Convolution(kinked), "−z exp(−r)", 1, 100_000, 200),
    ("`Convolution`", mv.Convolution(kinked), "−z exp(−r)", 2, 100_000, 100),
    ("`Convolution`", mv.Convolution(kinked), "−z exp(−r)", 3, 100_000, 20),
    ("`Radial`", mv.Radial(lambda r: r**-2, vector=True), "Coulomb force", 2, 100_000, 10),
    ("`Radial`", mv.Radial(lambda r: r**-3, vector=True), "Coulomb force", 3, 100_000, 10),
    (
        "`Radial`, `tol=1e-3`",
        mv.Radial(lambda r: -torch.exp(-(r**2) / 80), vector=True, tol=1e-3),
        "Gaussian force",
        20,
        100_000,
        10,
    ),
    ("`Attention`", mv.Attention(), "softmax", 64, 4000, 10),
    ("`RandomBatch`, 8 partners", mv.RandomBatch(gaussian, 8), "Gaussian force", 3, 100_000, 20),
    ("`Direct`", mv.Direct(gaussian), "Gaussian force", 3, 4000, 10),
]


class Model(mv.SDE):
    def __init__(self, field):
        super().__init__()
        self.field = field

    def drift(self, t, x, law):
        return self.field(x, law)

    def diffusion(self, t, x, law):
        return 0.5


def measure(field, dim, count, steps):
    """Nanoseconds a particle and step, and the measured error."""
    x = torch.randn(count, dim, generator=torch.Generator().manual_seed(0)).to(DEVICE)

    def solve(steps):
        with torch.no_grad():
            return mv.solve(Model(field), x, t1=steps * 1e-4, dt=1e-4, seed=0, check_step=False)

    solve(1)
    time, solution = min((seconds(lambda: solve(steps)) for _ in range(2)), key=lambda run: run[0])
    return 1e9 * time / steps / count, solution.error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on particles and steps")
    scale = parser.parse_args().scale
    warnings.simplefilter("error", mv.AccuracyWarning)
    print(machine())
    table("Cost", "interaction", "kernel", "d", "N", "ns a particle and step", "measured error")
    for name, field, kernel, dim, count, steps in JOBS:
        count = math.ceil(count * scale)
        time, error = measure(field, dim, count, math.ceil(steps * scale))
        row(name, kernel, dim, f"{count:,}", round_off(time), f"{error:.0e}" if error else "Exact")


if __name__ == "__main__":
    main()
