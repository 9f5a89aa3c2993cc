"""Fields, with their planning and their checks, beside their peers.

Run alone, it prints the figures of `Convolution` and of `Direct`. It needs FINUFFT.
"""

import argparse
import contextlib
import itertools
import statistics
import sys
from functools import partial

import torch
from release import released
from timing import DEVICE, in_turn, machine, now, ratio, round_off, row, seconds, table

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
    import peers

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


def gaussian_force(z):
    return -z * torch.exp(-z.square().sum(-1, keepdim=True) / 2)


def exponential_force(z):
    return -z * exponential(z)


def steps_of(profile, count, dim, steps, model=mv.McKeanVlasov):
    """A job that solves eagerly, with noise and checks, and gives the final cloud."""
    sde, x = model(mv.Convolution(profile), 0.5), cloud(count, dim)
    return lambda: mv.solve(sde, x, t1=steps * 0.01, dt=0.01, seed=0, compile=False).x


def force_error(profile, x, field):
    """The error as `tol` defines it, from all pairs in float64 at 32 particles."""
    errors, squares = [], []
    for point, found in zip(x[:32].double(), field, strict=False):
        k = profile(point - x.double())
        errors.append((found.to(k) - k.mean(0)).square().mean())
        squares.append(k.square().mean())
    return f"{float(sum(errors) / sum(squares)) ** 0.5:.1e}"


def convolution(rounds, count=10**6):
    import nufft

    title = (
        f"Convolution, N = {count:,}, tol = 1e-4; solves of {STEPS} steps, ns a particle and step"
    )
    table(title, "profile", "d", "peer", "its ns", "ours", "speed-up", "our error", "its error")

    def compare(profile, dim, peer, theirs, their_error=""):
        x, solve = cloud(count, dim), steps_of(profile, count, dim, STEPS)
        error = force_error(profile, x, mv.Convolution(profile)(x, mv.Law(x)))
        ours = [seconds(solve)[0] / STEPS for _ in range(rounds)]
        times = [round_off(t / count * 1e9) for t in (theirs, statistics.median(ours))]
        row(profile.__name__, dim, peer, *times, ratio([theirs] * rounds, ours), error, their_error)

    x = cloud(count, 3)
    ((_, field, times),) = in_turn({"": nufft.gaussian_force_by_finufft(x)}, 3).values()
    its_error = force_error(gaussian_force, x, field)
    compare(gaussian_force, 3, "FINUFFT, one field", statistics.median(times), its_error)
    # Beyond a line the release is too slow for whole solves, so its plans and checks are left out.
    for dim, steps in ((2, 5), (3, 3)):
        with released(bare_step, count, dim, steps) as job:
            compare(exponential_force, dim, "the release's fastest step", job())

    x, job = cloud(count, 1), (count, 1, 100)
    with released(rough_solve, *job) as old:
        (*_, ours), (*_, theirs) = in_turn({"now": rough_solve(*job), "old": old}, rounds).values()
    times = [round_off(statistics.median(t) / 100 / count * 1e9) for t in (theirs, ours)]
    error = force_error(exponential_force, x, mv.Convolution(exponential_force)(x, mv.Law(x)))
    row("exponential_force", 1, "the release, 100 steps", *times, ratio(theirs, ours), error, "")


def rough_solve(count, dim, steps):
    return steps_of(exponential_force, count, dim, steps)


def bare_step(count, dim, steps):
    """A job that solves, and gives the least time between two calls of the drift."""
    times = []

    class Clocked(mv.McKeanVlasov):
        def drift(self, t, x, law):
            times.append(now())
            return super().drift(t, x, law)

    def job():
        steps_of(exponential_force, count, dim, steps, Clocked)()
        return min(b - a for a, b in itertools.pairwise(times))

    return job


def in_tiles(kernel, x, rows):
    """The peer of `Direct`: plain broadcasting, some rows at a time."""
    return lambda: torch.cat([kernel(part[:, None], x).mean(1) for part in x.split(rows)])


@torch.no_grad()
def direct(rounds, count=2000):
    kernels = {
        "z exp(−sqrt(Σz²))": lambda x, y: exponential_force(x - y),
        "z exp(−z.norm())": lambda x, y: (y - x) * torch.exp(-(x - y).norm(dim=-1, keepdim=True)),
        "tanh(z)": lambda x, y: torch.tanh(y - x),
        "exp(x·y)": lambda x, y: torch.exp((x * y).sum(-1, keepdim=True)),
    }
    title = f"Direct, N = {count:,}, against broadcasting in the better of tiles of 16 and 128 rows"
    table(title, "kernel", "d", "ns a pair", "speed-up", "largest difference")
    for dim in (2, 3, 8, 16, 64):
        x = cloud(count, dim) / dim**0.5
        for name, kernel in (kernels | {"NeuralKernel": mv.NeuralKernel(dim).to(DEVICE)}).items():
            jobs = [evaluation(mv.Direct(kernel), x), *(in_tiles(kernel, x, n) for n in (16, 128))]
            (_, field, ours), *plain = in_turn(dict(enumerate(jobs)), rounds).values()
            _, exact, theirs = min(plain, key=lambda timed: statistics.median(timed[2]))
            each, gap = statistics.median(ours) / count**2 * 1e9, float((field - exact).abs().max())
            row(name, dim, round_off(each), ratio(theirs, ours), f"{gap:.0e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["convolution", "direct"])
    parser.add_argument("--rounds", type=int, default=2, help="timed runs of each contender")
    parser.add_argument("--particles", type=int, default=10**6, help="for Convolution")
    parser.add_argument("--points", type=int, default=1500, help="for Direct")
    options = parser.parse_args()
    print(machine())
    if options.only != "direct":
        convolution(options.rounds, options.particles)
    if options.only != "convolution":
        direct(options.rounds, options.points)
