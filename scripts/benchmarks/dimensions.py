"""Interactions in many dimensions, and the layer's training step, beside plain torch."""

import argparse
import math
import statistics
import warnings
from functools import partial

import torch
from timing import DEVICE, in_turn, machine, ratio, round_off, row, table
from torch import nn
from torch.nn.functional import scaled_dot_product_attention

import torchmv as mv

STEPS, SIGMA = 10, 0.1


def cloud(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed)).to(DEVICE)


def median_width(x):
    return float(torch.pdist(x[:1000]).median())


def gaussian(width):
    return lambda r: torch.exp(-((r / width) ** 2))


def field(interaction, x, y, values=None):
    return interaction(x, mv.Law(y), values)


def attention(x, y):
    return scaled_dot_product_attention(x[None, None], y[None, None], y[None, None])


def milliseconds(times):
    return round_off(1e3 * statistics.median(times))


def true_error(radial, x, y, found, count=256):
    """The error as `tol` defines it, from all pairs in float64 at some of the points."""
    rows, y, errors, sizes = torch.randperm(len(x))[:count], y.double(), [], []
    for part in rows.split(16):
        points = x[part].double()
        r = torch.cdist(points, y)
        f = radial.profile(r) / len(y)
        exact = f.sum(1, keepdim=True) * points - f @ y if radial.vector else f.sum(1, keepdim=True)
        errors.append((found[part] - exact).norm(dim=1))
        sizes.append((f * r if radial.vector else f).sum(1))
    errors, sizes = torch.cat(errors), torch.cat(sizes)
    return f"{(errors / sizes.clamp(min=sizes.median())).square().mean().sqrt():.1e}"


def exact_sums(count, rounds):
    title = f"Exact Radial, N = {count:,}, d = 64 (target: at most 2 times fused attention)"
    table(title, "kernel", "attention, ms", "Radial, ms", "ratio", "error")
    y = cloud(count, 64)
    wide = gaussian(median_width(y))
    cases = {
        "Gaussian": (wide, False, y),
        "Gaussian force": (wide, True, y),
        "Gaussian force, at other points": (wide, True, cloud(count, 64, seed=1)),
        "narrow Gaussian": (gaussian(1.0), False, y),
    }
    for name, (profile, vector, x) in cases.items():
        radial = mv.Radial(profile, vector=vector, tol=1e-5)
        jobs = {"torch": partial(attention, x, y), "ours": partial(field, radial, x, y)}
        (*_, theirs), (_, found, ours) = in_turn(jobs, rounds).values()
        cells = milliseconds(theirs), milliseconds(ours), ratio(ours, theirs)
        row(name, *cells, true_error(radial, x, y, found))


def linear_time(count, rounds):
    title = (
        f"Radial, exp(−r²/h²) at the median distance h, N = {count:,}, tol = 1e-3, with its plan "
        "and check (target: 20 times fused attention, which is timed on N/50 of the points)"
    )
    columns = "attention, s", "Radial, ms", "speed-up", "error", "time at 10 N / at N", "error"
    table(title, "d", "field", *columns)
    for dim in 20, 64:
        y, large = cloud(count, dim), cloud(10 * count, dim)
        for vector in False, True:
            radial = mv.Radial(gaussian(median_width(y)), vector=vector, tol=1e-3)
            jobs = {"torch": partial(attention, y[::50], y), "ours": partial(field, radial, y, y)}
            (*_, theirs), (_, found, ours) = in_turn(jobs, rounds).values()
            theirs = [50 * time for time in theirs]
            cells = [round_off(statistics.median(theirs)), milliseconds(ours), ratio(theirs, ours)]
            cells += [true_error(radial, y, y, found), "", ""]
            if vector:
                time, found, _ = in_turn({"ours": partial(field, radial, large, large)}, 0)["ours"]
                cells[-2] = round_off(time / statistics.median(ours))
                cells[-1] = true_error(radial, large, large, found, 96)
            row(dim, "force" if vector else "scalar", *cells)


def pull(x, y):
    return torch.tanh(y - x)


def by_hand_random_batch(x):
    chosen = torch.randint(x.shape[1], (*x.shape[:2], 8), device=x.device)
    partners = x.gather(1, chosen.flatten(1)[..., None].expand(-1, -1, x.shape[-1]))
    return pull(x[:, :, None], partners.unflatten(1, (-1, 8))).mean(2)


# Each field as a user of the layer writes it, and in plain torch.
FIELDS = {
    "Attention": (mv.Attention(), lambda x: scaled_dot_product_attention(*[x[:, None]] * 3)[:, 0]),
    "a mean only": (lambda x, law: law.mean(), lambda x: x.mean(1, keepdim=True)),
    "RandomBatch(8)": (mv.RandomBatch(pull, 8), by_hand_random_batch),
}


class Block(mv.SDE):
    """dX = tanh(W (field − X) + b) dt + σ dW."""

    def __init__(self, field, dim):
        super().__init__()
        self.field, self.linear = field, nn.Linear(dim, dim)

    def drift(self, t, x, law):
        return self.linear(self.field(x, law) - x).tanh()

    def diffusion(self, t, x, law):
        return SIGMA


def euler_by_hand(linear, field, x):
    for _ in range(STEPS):
        drift = linear(field(x) - x).tanh()
        x = x + drift / STEPS + SIGMA / math.sqrt(STEPS) * torch.randn_like(x)
    return x


def training_step(model, parameters, x):
    loss = model(x).square().mean()
    torch.autograd.grad(loss, parameters)
    return float(loss.detach())


def training_jobs(name, sets):
    ours, theirs = FIELDS[name]
    x, sde = cloud(sets, 256, 64).requires_grad_(), Block(ours, 64).to(DEVICE)
    models = {
        "by hand": partial(euler_by_hand, sde.linear, theirs),
        "layer": mv.MeanFieldLayer(sde, t1=1.0, dt=1 / STEPS),
    }
    return {k: partial(training_step, f, [x, *sde.parameters()], x) for k, f in models.items()}


def training(sets, rounds):
    title = (
        f"A training step on {sets} sets of 256 × 64, through {STEPS} Euler steps "
        "(target: at most 1.2 times a loop written by hand)"
    )
    table(title, "field", "by hand, ms", "layer, ms", "ratio", "loss by hand", "layer's loss")
    for name in FIELDS:
        (_, a, theirs), (_, b, ours) = in_turn(training_jobs(name, sets), rounds).values()
        cells = milliseconds(theirs), milliseconds(ours), ratio(ours, theirs)
        row(name, *cells, f"{a:.4f}", f"{b:.4f}")


KERNELS = {
    "tanh(y − x)": pull,
    "Gaussian": lambda x, y: torch.exp(-(x - y).square().sum(-1, keepdim=True) / x.shape[-1]),
    "(y − x) / (1 + norm)": lambda x, y: (y - x) / (1 + (y - x).norm(dim=-1, keepdim=True)),
}


def broadcast(kernel, x, rows):
    return torch.cat([kernel(part[:, None], x[None]).mean(1) for part in x.split(rows)])


def any_kernel(count, rounds):
    title = f"Direct, N = {count:,} (target: no slower than broadcasting, at its best tile)"
    table(title, "kernel", "d", "broadcasting, ms", "Direct, ms", "ratio", "largest difference")
    for name, kernel in KERNELS.items():
        for dim in 2, 8, 64:
            x = cloud(count, dim)
            tiles = {max(1, numbers // x.numel()) for numbers in (2**17, 2**19, 2**21)}
            jobs = {rows: partial(broadcast, kernel, x, rows) for rows in tiles}
            results = in_turn(jobs | {"ours": partial(field, mv.Direct(kernel), x, x)}, rounds)
            _, found, ours = results.pop("ours")
            _, exact, theirs = min(results.values(), key=lambda found: statistics.median(found[2]))
            cells = milliseconds(theirs), milliseconds(ours), ratio(ours, theirs)
            row(name, dim, *cells, f"{(found - exact).abs().max():.1e}")


def main():
    parts = {
        "exact": (exact_sums, 4096, 512, 5),
        "linear": (linear_time, 10**5, 10**4, 3),
        "training": (training, 32, 2, 7),
        "direct": (any_kernel, 2048, 256, 9),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--small", action="store_true", help="a quick trial at small sizes")
    options = parser.parse_args()
    warnings.simplefilter("error", mv.AccuracyWarning)
    torch.manual_seed(0)
    print(machine())
    for name in options.only:
        part, full, small, rounds = parts[name]
        part(*(small, 1) if options.small else (full, rounds))


if __name__ == "__main__":
    main()
