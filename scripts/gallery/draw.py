"""Draw each ready-made model against theory, and print how far apart the two are."""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import singular
import theory
import torch
from common import COLORS, THEORY, legend, panels, solve
from PIL import Image

from torchmv import models

COUNT = 100_000


def histogram(axes, x, ends, color, label):
    heights, edges = np.histogram(x, 90, ends)
    heights = heights / (x.numel() * np.diff(edges))
    axes.stairs(heights, edges, fill=True, color=color, alpha=0.5, label=label)
    axes.set(xlabel="x", ylabel="density", xlim=ends)


def against_law(model, x0, shown, ends, pdf, moments, dt=2e-3):
    """Draw the densities at the times `shown`, and the mean and variance all along.

    `pdf(t, points (n, 1))` gives (n,), and `moments(t)` the mean and the variance.
    """
    left, right = panels()
    times = np.linspace(0, shown[-1], 21).tolist()
    xs = solve(model, x0, t1=times[-1], dt=dt, save_at=times).xs
    points = torch.linspace(*ends, 400)[:, None]
    for t, color in zip(shown, COLORS, strict=False):
        x = xs[round(20 * t / times[-1])]
        if model.period:
            x = (x - ends[0]) % model.period + ends[0]
        histogram(left, x, ends, color, f"t = {t:g}")
        left.plot(points, pdf(t, points), **THEORY)
    legend(left, "theory")

    found = torch.stack([xs.mean((1, 2)), xs.var((1, 2))], dim=1).numpy()
    expected = np.array([moments(t) for t in times])
    for column, name in enumerate(["mean", "variance"]):
        right.plot(times, found[:, column], "o", color=COLORS[column], markersize=4, label=name)
    right.plot(times, expected, **THEORY)
    right.set_xlabel("t")
    legend(right, "theory")
    return "mean {:.1e}, variance {:.1e}".format(*np.abs(found - expected).max(0))


def from_point(model, start, shown, ends):
    exact, x0 = model.exact(start), torch.full((COUNT, 1), start)
    return against_law(
        model, x0, shown, ends, exact.pdf, lambda t: (exact.mean(t), exact.variance(t))
    )


def convolution():
    times = np.linspace(0, 2, 21).tolist()
    x, densities = theory.convolution_densities(times, 0.1)

    def pdf(t, points):
        return np.interp(points[:, 0], x, densities[times.index(t)])

    def moments(t):
        mean = np.average(x, weights=densities[times.index(t)])
        return mean, np.average((x - mean) ** 2, weights=densities[times.index(t)])

    model, x0 = models.GaussianConvolution(30), torch.randn(COUNT, 1)
    return against_law(model, x0, [0, 1, 2], (-3.5, 4.5), pdf, moments)


def desai_zwanzig():
    left, right = panels()
    sigma = torch.linspace(0.3, 1.3, 21)
    model = models.DesaiZwanzig(sigma=sigma[:, None, None])
    late = np.linspace(30, 60, 31).tolist()
    xs = solve(model, torch.ones(21, 10_000, 1), t1=60, dt=0.025, scheme="heun", save_at=late).xs
    means = xs.mean((2, 3)).mean(0).abs()

    fine = np.sort(np.r_[np.linspace(0.3, 1.3, 400), theory.CRITICAL_NOISE])
    left.plot(sigma, means, "o", color=COLORS[0], label="one system each")
    left.plot(fine, [theory.double_well_mean(s) for s in fine], **THEORY)
    left.axvline(theory.CRITICAL_NOISE, color="grey", linewidth=0.6)
    left.set(xlabel="σ", ylabel="stationary |EX|")
    legend(left, "self-consistency", loc="lower left")

    x = np.linspace(-2.5, 2.5, 400)
    expected = [theory.double_well_mean(s) for s in sigma.tolist()]
    for system, color in zip([6, 10, 18], COLORS, strict=False):
        s = float(sigma[system])
        histogram(right, xs[:, system], (-2.5, 2.5), color, f"σ = {s:.1f}")
        right.plot(x, theory.double_well_density(x, expected[system], s), **THEORY)
    legend(right, "theory", loc="upper left")
    gaps, near = (means - torch.tensor(expected)).abs(), (sigma - theory.CRITICAL_NOISE).abs() < 0.1
    return f"|EX| {gaps[~near].max():.1e}, and {gaps[near].max():.1e} within 0.1 of the transition"


def cucker_smale():
    left, right = panels()
    beta = torch.tensor([0.0, 0.25, 0.5])
    x0 = torch.randn(5000, 4) * torch.tensor([1, 1, 0.6, 0.6]) + torch.tensor([0, 0, 1.6, 0.5])
    times = np.linspace(0, 5, 21)
    model = models.CuckerSmale(beta[:, None, None])
    options = {"t1": 5, "dt": 0.05, "scheme": "heun", "save_at": times.tolist()}
    xs = solve(model, x0.expand(3, -1, -1), **options).xs
    for index, color in zip([0, 20], COLORS, strict=False):
        arrows = xs[index, 2, :250].T
        left.quiver(*arrows, color=color, angles="xy", scale=35, label=f"t = {times[index]:g}")
    left.set(xlabel="x₁", ylabel="x₂", aspect="equal", title="250 of the birds, β = 0.5")
    left.legend(loc="upper left")

    variance = xs[..., 2:].var(2).sum(-1)
    variance = (variance / variance[0]).numpy()
    for system, b in enumerate(beta.tolist()):
        style = {"color": COLORS[system], "markersize": 4, "label": f"β = {b:g}"}
        right.semilogy(times, variance[:, system], "o", **style)
    right.plot(times, np.exp(-2 * times), **THEORY)
    right.set(xlabel="t", ylabel="variance of V, relative to the start")
    legend(right, "exp(−2t)")
    moved = (xs[..., 2:].mean(2) - x0[:, 2:].mean(0)).abs().max()
    gap = np.abs(variance[:, 0] * np.exp(2 * times) - 1).max()
    return f"mean velocity {moved:.1e}, variance at β = 0 {gap:.1e} (relative)"


def aggregation():
    left, right = panels()
    x0 = (2 * torch.rand(20_000, 2) - 1) * torch.tensor([1.5, 0.3])
    x = solve(models.Aggregation(core=0.05, sigma=0.02), x0, t1=10, dt=0.05).x
    x = x - x.mean(0)
    angle = np.linspace(0, 2 * math.pi, 200)
    for cloud, color, t in [(x0, COLORS[1], 0), (x, COLORS[0], 10)]:
        left.scatter(*cloud[:6000].T, s=1.5, linewidths=0, color=color, label=f"t = {t}")
    left.plot(np.cos(angle), np.sin(angle), **THEORY)
    left.set(xlabel="x₁", ylabel="x₂", aspect="equal", xlim=(-1.7, 1.7))
    left.legend(loc="upper right", markerscale=4, handletextpad=0, borderaxespad=0)

    radii, share = x.norm(dim=-1).sort().values, torch.linspace(0, 1, len(x))
    right.plot(radii, share, color=COLORS[0], linewidth=3, alpha=0.6, label="t = 10")
    right.plot(share.sqrt(), share, **THEORY)
    right.set(xlabel="distance r from the centre", ylabel="share of the swarm within r")
    legend(right, "even disc: r²")
    return f"share within r {(share - radii.clamp(max=1) ** 2).abs().max():.1e}"


def systemic_risk():
    left, right = panels()
    steps, dt, rho = 400, 5e-3, 0.5
    times = np.linspace(0, 2, steps + 1)
    common = dt**0.5 * torch.randn(steps, 3, 1, 1)
    options = {"t1": 2, "dt": dt, "common_increments": common, "save_at": times.tolist()}
    xs = solve(models.SystemicRisk(4.0, 1.0, rho), torch.zeros(3, 20_000, 1), **options).xs[..., 0]
    means = rho * torch.cat([torch.zeros(1, 3), common.view(steps, 3).cumsum(0)])
    variance = (1 - rho**2) * (1 - math.exp(-16)) / 8

    left.plot(times, xs[:, 0, :25], color=COLORS[0], linewidth=0.4, alpha=0.3)
    left.plot(times, xs[:, 0].mean(-1), color=COLORS[0], linewidth=3, label="mean of system 1")
    left.plot(times, means[:, 0], **THEORY)
    left.set(xlabel="t", ylabel="x", ylim=(-1.2, 1.6))
    legend(left, "ρσW⁰", loc="upper left")
    x = torch.linspace(-1.5, 2.5, 400)
    for system in range(3):
        histogram(right, xs[-1, system], (-1.5, 2.5), COLORS[system], f"system {system + 1}")
        normal = torch.distributions.Normal(means[-1, system], variance**0.5)
        right.plot(x, normal.log_prob(x).exp(), **THEORY)
    legend(right, "given W⁰")
    return f"mean given W⁰ {(xs.mean(-1) - means).abs().max():.1e}"


def vicsek():
    left, right = panels()
    coupling = torch.tensor([1.0, 2.0, 3.5, 4.0, 5.0, 6.5, 8.0])
    x0 = torch.tensor([0.0, 0.0, 1.0]).expand(7, 4000, 3)
    late = np.linspace(4, 7, 16).tolist()
    xs = solve(models.Vicsek(coupling[:, None, None]), x0, t1=7, dt=0.01, save_at=late).xs
    means = xs.mean(2, keepdim=True)
    order = means.norm(dim=-1).mean((0, 2))

    fine = np.linspace(0.5, 8.5, 400)
    left.plot(coupling, order, "o", color=COLORS[0], label="one system each")
    left.plot(fine, [theory.vicsek_order(k) for k in fine], **THEORY)
    left.set(xlabel="coupling", ylabel="stationary |Eω|")
    legend(left, "self-consistency", loc="upper left")

    cosines, c = torch.cosine_similarity(xs, means, dim=-1), np.linspace(-1, 1, 400)
    expected = [theory.vicsek_order(k) for k in coupling.tolist()]
    for system, color in zip([2, 4], COLORS, strict=False):
        k = float(coupling[system]) * expected[system]
        histogram(right, cosines[:, system], (-1, 1), color, f"coupling {coupling[system]:g}")
        right.plot(c, k * np.exp(k * c) / (2 * math.sinh(k)), **THEORY)
    right.set_xlabel("cosine of the angle between ω and Eω")
    legend(right, "von Mises-Fisher", loc="upper left")
    return f"|Eω| {(order - torch.tensor(expected)).abs().max():.1e}"


def integrate_and_fire():
    left, right = panels()
    coupling = torch.tensor([-2.0, -1.0, 0.0, 0.5, 1.0])
    model, late = models.IntegrateAndFire(coupling[:, None, None]), np.linspace(5, 13, 9).tolist()
    xs = solve(model, torch.zeros(5, 10_000, 3), t1=13, dt=0.01, save_at=late).xs
    rates = (xs[-1] - xs[0])[..., 1].mean(-1) / 8
    expected = [theory.firing_rate(b) for b in coupling.tolist()]

    v = np.linspace(-4, 2, 400)
    histogram(left, xs[:, 3, :, 0], (-4, 2), COLORS[0], "coupling 0.5")
    left.plot(v, expected[3] * theory.neuron_density(v, expected[3] / 2), **THEORY)
    left.set_xlabel("V")
    legend(left, "theory", loc="upper left")
    fine = np.linspace(-2.2, 1.2, 18)
    right.plot(coupling, rates, "o", color=COLORS[0], label="one system each")
    right.plot(fine, [theory.firing_rate(b) for b in fine], **THEORY)
    right.set(xlabel="coupling", ylabel="stationary firing rate")
    legend(right, "Siegert's formula", loc="upper left")
    return f"rate {(rates / torch.tensor(expected) - 1).abs().max():.1e} (relative)"


def excitatory_inhibitory():
    sigmas, times, start, gaps = [0.5, 1.5], np.linspace(0, 12, 121), [0.5, -0.5], []
    x0 = torch.tensor([[start[0], 1.0], [start[1], -1.0]]).repeat(2, 10_000, 1)
    model = models.ExcitatoryInhibitory(sigma=torch.tensor(sigmas)[:, None, None])
    xs = solve(model, x0, t1=12, dt=0.025, scheme="heun", save_at=times.tolist()).xs
    means = xs[..., 0].unflatten(-1, (-1, 2)).mean(-2).numpy()
    for system, axes in enumerate(panels()):
        expected = theory.population_means(times, start, sigmas[system])
        for i, name in enumerate(["excitatory", "inhibitory"]):
            style = {"color": COLORS[1 - i], "linewidth": 3, "alpha": 0.6, "label": name}
            axes.plot(times, means[:, system, i], **style)
        axes.plot(times, expected, **THEORY)
        axes.set(xlabel="t", ylabel="mean of V", title=f"σ = {sigmas[system]:g}")
        gaps.append(np.abs(means[:, system] - expected).max())
        if system == 0:
            legend(axes, "theory")
    return f"means {max(gaps):.1e}"


PICTURES = {
    "convolution": convolution,
    "hermite_affine": lambda: from_point(models.HermiteAffine(), 0.0, [0.1, 0.4, 1], (-1.5, 3)),
    "kuramoto": lambda: from_point(
        models.Kuramoto([1.0, 0.5]), 1.0, [0.1, 0.4, 2], (1 - math.pi, 1 + math.pi)
    ),
    "shimizu_yamada": lambda: from_point(models.ShimizuYamada(), 2.0, [0.1, 0.5, 2], (-1.5, 3.5)),
    "affine": lambda: from_point(models.Affine(), 0.2, [0.4, 1.6, 4], (-1.5, 3.5)),
    "burgers": lambda: from_point(models.Burgers(), 0.0, [0.2, 1, 4], (-2, 6)),
    "desai_zwanzig": desai_zwanzig,
    "cucker_smale": cucker_smale,
    "aggregation": aggregation,
    "systemic_risk": systemic_risk,
    "keller_segel": singular.keller_segel,
    "vortices": singular.vortices,
    "plummer": singular.plummer,
    "landau": singular.landau,
    "vicsek": vicsek,
    "integrate_and_fire": integrate_and_fire,
    "excitatory_inhibitory": excitatory_inhibitory,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    images = Path(__file__).parents[2] / "docs" / "images"
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PICTURES)}; by default all")
    parser.add_argument("--out", type=Path, default=images, help="the folder for the pictures")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in PICTURES]:
        parser.error(f"no picture of {', '.join(unknown)}; choose from {', '.join(PICTURES)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    plt.rcParams.update(
        {"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    )
    print("Largest distance from theory")
    for name in arguments.names or PICTURES:
        torch.manual_seed(0)
        print(f"  {name}: {PICTURES[name]()}", flush=True)
        plt.savefig(path := arguments.out / f"gallery-{name.replace('_', '-')}.png")
        plt.close()
        Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


if __name__ == "__main__":
    main()
