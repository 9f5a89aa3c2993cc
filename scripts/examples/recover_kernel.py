"""Recover the kernel of dX = E[K(Y − X)] dt + σ dW from unpaired snapshots of one population."""

import argparse
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import torch
from fitting import Fit, count, publish, train
from lightning.pytorch.loggers import TensorBoardLogger

import torchmv as mv

SIGMA, GAP, SNAPSHOTS = 0.2, 0.5, 6


def true_kernel(x, y):
    """Repulsion nearby and attraction further out."""
    z = y - x
    return z * (torch.exp(-z.square() / 8) - 2 * torch.exp(-z.square()))


class Reciprocal(mv.NeuralKernel):
    """An odd profile of z = x − y, since forces are equal and opposite."""

    def forward(self, z):
        return super().forward(z, 0 * z) - super().forward(0 * z, z)


def observe(size):
    """Snapshots (T, size, 1). Each takes its own particles, so none is seen twice."""
    x0 = torch.randn(SNAPSHOTS * size, 1)
    x0 = torch.where(torch.rand_like(x0) < 0.35, 0.15 * x0 - 2, 0.3 * x0 + 2)
    times = GAP * torch.arange(SNAPSHOTS)
    sde = mv.McKeanVlasov(mv.Projected(true_kernel), SIGMA)
    xs = mv.solve(sde, x0, t1=times[-1], dt=GAP / 10, scheme="heun", save_at=times).xs
    return torch.stack([x.chunk(SNAPSHOTS)[i] for i, x in enumerate(xs)])


@torch.no_grad()
def relative_error(kernel, x, y):
    """The L² error over the given pairs, relative to the true kernel's norm there."""
    return ((kernel(x, y) - true_kernel(x, y)).norm() / true_kernel(x, y).norm()).item()


@torch.no_grad()
def picture(kernel, snapshots, predicted, differences, error):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    edges = torch.linspace(snapshots.min(), snapshots.max(), 70)
    for i, x in enumerate(snapshots):
        heights = 0.7 * GAP * torch.histogram(x, edges, density=True).hist
        left.stairs(heights + i * GAP, edges, baseline=i * GAP, fill=True, color="#b9d3ea")
    for i, x in enumerate(predicted, 1):
        heights = 0.7 * GAP * torch.histogram(x, edges, density=True).hist
        left.plot((edges[1:] + edges[:-1]) / 2, heights + i * GAP, color="#e2571e")
    left.set(xlabel="x", ylabel="t", title="Snapshots, each predicted from the one before")

    reach = differences.abs().quantile(0.999).item()
    z = torch.linspace(-reach, reach, 300)[:, None]
    below = right.inset_axes((0, 0, 1, 0.2), sharex=right, zorder=0)
    below.hist(differences[:, 0].numpy(), 80, range=(-reach, reach), color="0.88")
    below.axis("off")
    right.plot(z, true_kernel(0 * z, z), color="#1f5fa8", label="true")
    right.plot(z, kernel(0 * z, z), "--", color="#e2571e", label="learned")
    right.fill_between([], [], color="0.88", label="distances that occur")
    right.set(xlabel="y − x", title=f"The kernel: L² error {error:.1%}")
    right.legend(frameon=False)
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=count, default=450, help="training steps")
    parser.add_argument("--size", type=count, default=20_000, help="points in a snapshot")
    parser.add_argument("--particles", type=count, default=2000, help="of those, points a step")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default="tb_logs", help="folder for the logs")
    options = parser.parse_args(arguments)
    lightning.seed_everything(options.seed, verbose=False)
    snapshots = observe(options.size)

    # Exact sums of a network cost more than these short solves, so they wait until the end.
    pull = mv.Convolution(Reciprocal(1, (12, 12)), tol=1e-2, check=False)
    layer = mv.MeanFieldLayer(mv.McKeanVlasov(pull, SIGMA), t1=GAP, dt=GAP / 2, scheme="heun")
    logger = TensorBoardLogger(options.out, "recover_kernel", default_hp_metric=False)
    train(Fit(layer, rate=0.02), snapshots, options.steps, options.particles, logger)

    x, y = snapshots.flatten(0, 1), snapshots.roll(1, 1).flatten(0, 1)
    error = relative_error(pull.kernel, x, y)
    print(f"L² error of the kernel over the distances that occur: {error:.1%}")
    few = snapshots[:, :1000]
    print(f"Error of the field against exact sums: {pull.error(few, mv.Law(few)):.1e}")
    with torch.no_grad():
        figure = picture(pull.kernel, snapshots, layer(snapshots[:-1]), y - x, error)
    publish(logger, figure, {"kernel_error": error}, options.steps)
    return pull.kernel, error


if __name__ == "__main__":
    main()
