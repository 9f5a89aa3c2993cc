"""Redraw the two figures of Belomestny and Schoenmakers (2018), and measure the rates."""

import argparse
import math
from pathlib import Path

import experiments
import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image

import torchmv as mv

SYSTEMS = 50
BLUE, PALE, ORANGE = "#1f5fa8", "#b9d3ea", "#e2571e"


def panels(rows, columns, size, **options):
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def save(figure, path):
    figure.savefig(path)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def density_figure():
    test_orders = range(1, 11)
    figure, grid = panels(2, 2, (9, 6), sharex=True, sharey=True)
    print("Section 5.1, median L² error of the density, for K_test = 1, ..., 10")
    for axes, (count, order) in zip(
        grid.flat, [(100, 1), (100, 2), (500, 1), (500, 2)], strict=True
    ):
        errors = experiments.density_errors(count, order, test_orders, SYSTEMS).numpy()
        print(f"  N = {count}, K = {order}:", *(f"{e:.3f}" for e in np.median(errors, axis=1)))
        axes.boxplot(
            errors.T,
            positions=test_orders,
            manage_ticks=False,
            patch_artist=True,
            boxprops={"facecolor": PALE},
            medianprops={"color": ORANGE, "linewidth": 2},
            flierprops={"markersize": 3},
        )
        axes.set(title=f"N = {count}, K = {order}", xticks=test_orders)
        axes.set(xlabel="order of the estimate, $K_{test}$", ylabel="L² error of the density")
        axes.label_outer()
    grid[0, 0].set_ylim(bottom=0)
    return figure


def convolution_figure(orders, errors, gains, x):
    figure, (left, right) = panels(1, 2, (9, 3.8))
    left.semilogy(100 * np.array(gains), errors, "o", color=BLUE)
    for order, error, gain in zip(orders, errors, gains, strict=True):
        if order == 1 or order % 5 == 0:
            left.annotate(f"K = {order}", (100 * gain, error), (7, -3), textcoords="offset points")
    left.margins(x=0.18)
    left.locator_params("x", nbins=5)
    left.set(xlabel="time gained over all pairs, %", ylabel="strong error")
    left.set_title(f"{len(x)} systems of {x.shape[1]} particles")

    points = torch.linspace(-4, 5, 400, dtype=x.dtype)[:, None]
    basis = mv.Hermite(orders[-1])
    right.hist(x[0, :, 0], 25, density=True, color=PALE, label="one system")
    right.plot(points, mv.density(x[0], basis)(points), color=BLUE, label="its estimate")
    pooled = mv.density(x.flatten(0, 1), basis)(points)
    right.plot(points, pooled, "--", color=ORANGE, label=f"all {len(x)} systems")
    right.set(xlabel="x", ylabel="density", title=f"$X_1$ on {orders[-1] + 1} Hermite functions")
    right.legend(loc="upper left")
    return figure


def power_law(axes, x, errors, name, color=BLUE):
    slope = experiments.slope(x, errors)
    print(f"  {name}: slope {slope:.3f}, from {errors[0]:.1e} to {errors[-1]:.1e}")
    axes.loglog(x, errors, "o-", color=color, label=f"{name}: slope {slope:.2f}")
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.legend()


def rates_figure(orders, errors):
    figure, (by_count, by_order, by_step) = panels(1, 3, (11, 3.6))
    print("Rates of the strong error")
    counts = [16, 64, 256, 1024, 4096]
    power_law(by_count, counts, experiments.sampling_errors(counts, 4 * SYSTEMS), "particles")
    by_count.set(xlabel="N", ylabel="strong error at t = 1", title="Against the exact paths")
    by_count.set(xticks=counts, xticklabels=counts, ylim=(1e-3, 5e-2))
    by_count.tick_params(which="minor", bottom=False)

    factor = math.exp(np.polyfit(orders, np.log(errors), 1)[0])
    print(f"  order: a factor of {factor:.3f} for each further function")
    by_order.semilogy(orders, errors, "o-", color=BLUE, label=f"× {factor:.2f} an order")
    by_order.set(xlabel="K", xticks=[1, 5, 10, 15, 20], title="Against all pairs")
    by_order.legend()

    steps = [16, 32, 64, 128, 256]
    for name, color in [("multiplicative", BLUE), ("additive", ORANGE)]:
        found = experiments.step_errors(
            steps, 4096, 100, SYSTEMS, multiplicative=name == "multiplicative"
        )
        power_law(by_step, [1 / n for n in steps], found, name, color)
    by_step.set(xlabel="h", title="Against h = 1/4096", ylim=(5e-5, 3e-2))
    by_step.set_xticks([1 / n for n in steps], [f"1/{n}" for n in steps])
    by_step.tick_params(which="minor", bottom=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    images = Path(__file__).parents[2] / "docs" / "images"
    parser.add_argument("--out", type=Path, default=images, help="the folder for the pictures")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    plt.rcParams.update(
        {"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    )

    save(density_figure(), out / "paper-density.png")
    orders = range(1, 21)
    errors, gains, x = experiments.truncation(500, orders, SYSTEMS, repeats=3)
    errors = errors.median(1).values.tolist()
    print(f"Section 5.2, median strong error and time gained ({torch.get_num_threads()} threads)")
    for order, error, gain in zip(orders, errors, gains, strict=True):
        print(f"  K = {order:2}: {error:.1e}  {gain:.1%}")
    save(convolution_figure(orders, errors, gains, x), out / "paper-convolution.png")
    save(rates_figure(orders, errors), out / "paper-rates.png")


if __name__ == "__main__":
    main()
