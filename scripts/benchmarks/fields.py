"""One evaluation of a field, with its planning and its check, beside all pairs."""

import statistics

import peers
import torch
from timing import DEVICE, in_turn, ratio, round_off, row, seconds, table

import torchmv as mv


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
    columns = "d", "Projected, ms", "error", "compiled torch, s", "KeOps, s", "speed-up"
    table("A Gaussian kernel as a function, N = 10⁵, tol = 1e-4", *columns)
    for dim in (1, 2, 3):
        x = cloud(10**5, dim)
        jobs = {
            "ours": evaluation(mv.Projected(gaussian), x),
            "torch": peers.gaussian_by_compiled_torch(x),
        }
        (_, field, times), (_, exact, baseline) = in_turn(jobs, rounds).values()
        peers.gaussian_by_keops(x[:100].contiguous())()  # compiles
        keops, theirs = seconds(peers.gaussian_by_keops(x))
        for result in (field, theirs):
            torch.testing.assert_close(result, exact, atol=1e-3, rtol=0)
        medians = statistics.median(times) * 1e3, statistics.median(baseline)
        error = f"{true_error(gaussian, x, field):.1e}"
        gain = ratio([min(keops, t) for t in baseline], times)
        row(dim, round_off(medians[0]), error, round_off(medians[1]), round_off(keops), gain)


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
