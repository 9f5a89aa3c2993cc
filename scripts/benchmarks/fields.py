"""Fields, with their planning and their checks, beside all pairs."""

import contextlib
import statistics
import sys
from functools import partial

import peers
import torch
from timing import DEVICE, in_turn, ratio, round_off, row, seconds, table

import torchmv as mv

STEPS = 30


def gaussian(x, y):
    return torch.exp(-(x - y).square().sum(-1, keepdim=True) / 2)


def exponential(z):
    return torch.exp(-z.square().sum(-1, keepdim=True).sqrt())


def cloud(count, dim):
    return torch.randn(count, dim, generator=torch.Generator().manual_seed(0)).to(DEVICE)


def evaluation(interaction, x):
    return lambda: interaction(x, mv.Law(x))


def true_error(kernel, x, field, count=2000):
    """The error as `tol` defines it, from all pairs in float64 at the first `count` particles."""
    points, law = x[:count].double(), mv.Law(x.double())
    both = mv.Direct(lambda a, b: torch.cat([k := kernel(a, b), k * k], -1))(points, law)
    return float(((field[:count, 0] - both[:, 0]).square().mean() / both[:, 1].mean()).sqrt())


def against_all_pairs(rounds):
    columns = "d", "error", "compiled torch, s", "KeOps, s", "a step, ms", "speed-up"
    title = f"A Gaussian kernel as a function, N = 10⁵, tol = 1e-4; solves of {STEPS} steps"
    table(title, *columns, "a lone call, ms", "speed-up")
    for dim in (1, 2, 3):
        x, sde = cloud(10**5, dim), mv.McKeanVlasov(mv.Projected(gaussian), 0.0)
        jobs = {
            "torch": peers.gaussian_by_compiled_torch(x),
            "solve": partial(mv.solve, sde, x, t1=STEPS * 0.01, dt=0.01, compile=False),
            "alone": evaluation(mv.Projected(gaussian), x),
        }
        (_, exact, baseline), (*_, solves), (_, field, alone) = in_turn(jobs, rounds).values()
        with contextlib.redirect_stdout(sys.stderr):
            peers.gaussian_by_keops(x[:100].contiguous())()  # compiles
        keops, theirs = seconds(peers.gaussian_by_keops(x))
        for result in (field, theirs):
            torch.testing.assert_close(result, exact, atol=1e-3, rtol=0)
        cells = [round_off(statistics.median(baseline)), round_off(keops)]
        for times in ([t / STEPS for t in solves], alone):
            gain = ratio([min(keops, t) for t in baseline], times)
            cells += [round_off(statistics.median(times) * 1e3), gain]
        row(dim, f"{true_error(gaussian, x, field):.1e}", *cells)


def growth(rounds):
    columns = "interaction", "d", "N = 10⁵, ms", "error", "N = 10⁶ / N = 10⁵"
    table("Ten times the particles, tol = 1e-4", *columns)
    cases = [("Projected, Gaussian", mv.Projected(gaussian), dim) for dim in (1, 2, 3)]
    cases += [("Convolution, exp(−r)", mv.Convolution(exponential), dim) for dim in (1, 2)]
    for name, interaction, dim in cases:
        jobs = {count: evaluation(interaction, cloud(count, dim)) for count in (10**5, 10**6)}
        (_, field, few), (_, _, many) = in_turn(jobs, rounds).values()
        error = true_error(interaction.kernel, cloud(10**5, dim), field)
        row(name, dim, round_off(statistics.median(few) * 1e3), f"{error:.1e}", ratio(many, few))
