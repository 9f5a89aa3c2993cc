"""Fit dX = f(X) dt + E[K(X − Y)] dt + σ dW to the snapshots in a table, and score it.

Half of each snapshot is held out. Each held-out snapshot is predicted from the one before.
"""

import argparse
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import torch
from fitting import Fit, count, publish, train
from lightning.pytorch.loggers import TensorBoardLogger
from scipy.stats import wasserstein_distance
from torch import nn
from torch.nn.utils.rnn import pad_sequence

import torchmv as mv

FEWEST, MOST_TIMES, REPEATS = 20, 50, 5


class Bumps(nn.Module):
    """A learnable profile of the distance: Gaussians whose heights start at 0."""

    def __init__(self, dim):
        super().__init__()
        self.heights = nn.Parameter(torch.zeros(3))
        self.register_buffer("squares", dim * torch.tensor([0.25, 1.0, 4.0]))

    def forward(self, r):
        terms = zip(self.heights, self.squares, strict=True)
        return sum(height * torch.exp(-(r**2) / square) for height, square in terms)


class Population(mv.SDE):
    """System i runs through the i-th gap between snapshots, on a clock that goes from 0 to 1."""

    def __init__(self, dim, gaps, interacting):
        super().__init__()
        self.register_buffer("gaps", gaps[:, None, None])
        self.flow = nn.Sequential(
            nn.Linear(dim, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, dim)
        )
        self.log_sigma = nn.Parameter(torch.full((dim,), -1.5))
        self.interacting = interacting
        # Exact sums of a network cost more than these short solves, so they wait until the end.
        if dim <= 3:
            self.kernel = mv.NeuralKernel(dim) if interacting else None
            self.pull = mv.Convolution(self.profile, tol=1e-2, check=False)
        else:  # No grid covers so many coordinates, so K(z) is a function of |z| times z.
            self.pull = mv.Radial(Bumps(dim), vector=True, tol=1e-2, check=False)

    def profile(self, z):
        return self.kernel(z, torch.zeros_like(z))

    def drift(self, t, x, law):
        return self.gaps * (self.flow(x) + (self.pull(x, law) if self.interacting else 0))

    def diffusion(self, t, x, law):
        return self.gaps.sqrt() * self.log_sigma.exp()


def read_snapshots(path, time, columns):
    """The times (T,), in order, and the cloud (N_t, d) at each."""
    table = mv.read_cloud(path, [time, *columns])
    times, sizes = table[:, 0].unique(return_counts=True)
    if not 2 <= len(times) <= MOST_TIMES:
        raise ValueError(
            f"{path}: column {time!r} must hold 2 to {MOST_TIMES} different times, not "
            f"{len(times)}; set --time to the column that tells the snapshots apart"
        )
    if sizes.min() < FEWEST:
        raise ValueError(
            f"{path}: the snapshot at {times[sizes.argmin()]:g} has too few rows, {sizes.min()}; "
            f"remove it, or give it at least {FEWEST}"
        )
    if (table[:, 1:] == table[0, 1:]).all():
        raise ValueError(f"{path}: all rows are one point in {columns}; choose other --columns")
    return times, [table[table[:, 0] == t, 1:] for t in times]


def sliced_wasserstein(x, y):
    """The Wasserstein-1 distance between two clouds' projections, averaged over directions."""
    lines = torch.randn(128, x.shape[1], generator=torch.Generator().manual_seed(0))
    lines = nn.functional.normalize(lines.to(x), dim=1)
    return sum(wasserstein_distance(x @ line, y @ line) for line in lines) / len(lines)


@torch.no_grad()
def predict(layer, clouds):
    """Where the layer takes clouds of unequal size. They go in one batch, padded at weight 0."""
    weights = pad_sequence([torch.ones(len(x)) for x in clouds], batch_first=True)
    moved = layer(pad_sequence(clouds, batch_first=True), weights)
    return [x[real > 0] for x, real in zip(moved, weights, strict=True)]


def picture(times, held, guesses, distances, names):
    rows = len(times) - 1
    figure, grid = plt.subplots(
        rows, 4, figsize=(12, 3 * rows), sharex=True, sharey=True, squeeze=False
    )
    figure.set_layout_engine("constrained")
    for column, (name, clouds) in enumerate(guesses.items()):
        for axes, t, x, y, distance in zip(
            grid[:, column], times[1:], clouds, held[1:], distances[name], strict=True
        ):
            for cloud, colour, label in (y, "0.6", "held out"), (x, "#e2571e", "predicted"):
                if len(names) == 1:
                    axes.hist(cloud[:, 0], 40, density=True, color=colour, alpha=0.6, label=label)
                else:
                    axes.scatter(*cloud.T[:2], s=4, color=colour, alpha=0.6, lw=0, label=label)
            axes.set_title(f"{name}, t = {t:g}: {distance:.3g}", fontsize=11)
    figure.supxlabel(names[0])
    figure.supylabel(names[1] if len(names) > 1 else "density")
    grid[0, 0].legend(frameon=False, markerscale=3)
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="a CSV file with a header, one individual a row")
    parser.add_argument("--time", default="samples", help="the column of snapshot times")
    parser.add_argument("--columns", nargs="+", default=["x1", "x2"], help="the coordinates")
    parser.add_argument("--steps", type=count, default=300, help="training steps of each model")
    parser.add_argument("--particles", type=count, default=700, help="points a snapshot and step")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default="tb_logs", help="folder for the logs")
    options = parser.parse_args(arguments)
    try:
        times, snapshots = read_snapshots(options.table, options.time, options.columns)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    lightning.seed_everything(options.seed, verbose=False)
    seen, held = zip(*(x[torch.randperm(len(x))].chunk(2) for x in snapshots), strict=True)

    # The models work in units where the spread and the mean gap are 1.
    centre, scale = torch.cat(seen).mean(0), torch.cat(seen).var(0).mean().sqrt()
    fitted, starts = ([((x - centre) / scale).float() for x in half] for half in (seen, held[:-1]))
    gaps = (times.diff() / times.diff().mean()).float()

    def score(clouds):
        return torch.tensor([*map(sliced_wasserstein, clouds, held[1:])])

    guesses, distances = {"no movement": held[:-1]}, {"no movement": score(held[:-1])}
    logger = TensorBoardLogger(options.out, "fit_snapshots", default_hp_metric=False)
    for name, interacting in ("no interaction", False), ("mean field", True):
        torch.manual_seed(options.seed)
        sde = Population(len(centre), gaps, interacting)
        layer = mv.MeanFieldLayer(sde, t1=1.0, dt=1 / 8)
        train(Fit(layer, 0.01, f"loss/{name}"), fitted, options.steps, options.particles, logger)
        sde.pull.check = True
        runs = [[centre + scale * x for x in predict(layer, starts)] for _ in range(REPEATS)]
        guesses[name], distances[name] = runs[0], sum(map(score, runs)) / REPEATS
    guesses["sampling floor"], distances["sampling floor"] = seen[1:], score(seen[1:])

    print("Sliced Wasserstein-1 distance to the held-out half, in the table's units")
    print(" " * 16, *(f"{f't = {t:g}':>10}" for t in times[1:]))
    for name, row in distances.items():
        print(f"{name:16}", *(f"{distance:10.3g}" for distance in row))
    figure = picture(times, held, guesses, distances, options.columns)
    publish(
        logger, figure, {f"distance/{k}": v.mean() for k, v in distances.items()}, options.steps
    )
    return distances


if __name__ == "__main__":
    main()
