"""The pictures of the models with singular kernels."""

import math

import numpy as np
import torch
from common import COLORS, THEORY, legend, panels, solve

import torchmv as mv
from torchmv import models
from torchmv._app.clouds import Draws, draw
from torchmv._app.schema import Maxwellian, Plummer


def start(cloud, count):
    """A cloud as a config would draw it."""
    draws = Draws(0, range(count), torch.float32, torch.device("cpu"))
    return draw(cloud, draws, cloud.DIM, range(count))


def signed(axes, x, y, weights, ranges, bins):
    heights = np.histogram2d(x, y, bins, ranges, weights=weights)[0].T
    top, extent = np.abs(heights).max(), [*ranges[0], *ranges[1]]
    axes.imshow(heights, "RdBu_r", vmin=-top, vmax=top, origin="lower", extent=extent)


def keller_segel():
    left, right = panels()
    times, x0, misses = np.linspace(0, 0.3, 11), torch.randn(20_000, 2), []
    edges = np.geomspace(0.02, 5, 25)
    for multiple, color in zip([4, 8, 16], COLORS, strict=False):
        model = models.KellerSegel(multiple * math.pi)
        xs = solve(model, x0, t1=0.3, dt=0.003, scheme="heun", save_at=times.tolist()).xs
        moment, label = xs.square().sum(-1).mean(-1).numpy(), f"χ = {multiple}π"
        left.plot(times, moment, "o", color=color, markersize=4, label=label)
        left.plot(times, line := moment[0] + (4 - multiple / 2) * times, **THEORY)
        misses.append(np.abs(moment - line).max())
        shares = np.histogram(xs[-1].norm(dim=-1), edges)[0] / len(x0)
        right.stairs(shares / np.diff(math.pi * edges**2), edges, baseline=None, color=color)
    left.set(xlabel="t", ylabel="E|X|²")
    legend(left, "theory", loc="lower left")
    right.set(xlabel="|x|", ylabel="density at t = 0.3", xscale="log", yscale="log")
    return f"second moment {max(misses):.1e}"


def vortices():
    left, right = panels()
    sign = torch.tensor([1.0, -1.0]).repeat_interleave(10_000)[:, None]
    x0 = torch.cat([0.1 * torch.randn(20_000, 2) + sign * torch.tensor([0.0, 0.5]), 2 * sign], -1)
    times = np.linspace(0, 10, 11)
    xs = solve(models.Vortices(1e-3), x0, t1=10, dt=0.05, scheme="heun", save_at=times.tolist()).xs
    signed(left, *xs[[0, -1]].flatten(0, 1).T, [(-0.6, 2.4), (-1.1, 1.1)], (90, 66))
    left.set(xlabel="x₁", ylabel="x₂", title="Vorticity at t = 0 and at t = 10")
    travelled = (xs - x0)[..., 0].mean(-1).numpy()
    right.plot(times, travelled, "o", color=COLORS[0], markersize=4, label="particles")
    right.plot(times, times / (2 * math.pi), **THEORY)
    right.set(xlabel="t", ylabel="distance travelled")
    legend(right, "t / 2π")
    return f"speed {abs(travelled[-1] * 2 * math.pi / 10 - 1):.2%}"


def plummer():
    left, right = panels()
    model, x0, times = models.Gravity(softening=0.02), start(Plummer(), 20_000), np.arange(11.0)
    r = x0[:, :3].norm(dim=-1)
    inward = -(model.drift(torch.zeros(()), x0, mv.Law(x0))[:, 3:] * x0[:, :3]).sum(-1) / r
    fine = np.geomspace(0.05, 30, 200)
    left.loglog(r[:3000], inward[:3000], ".", color=COLORS[0], markersize=2, label="stars")
    left.plot(fine, fine * (1 + fine**2) ** -1.5, **THEORY)
    left.set(xlabel="r", ylabel="force towards the centre", xlim=(0.05, 30), ylim=(8e-4, 1))
    legend(left, "theory")
    xs = solve(model, x0, t1=10, dt=0.1, scheme="heun", save_at=times.tolist()).xs
    shares = torch.tensor([0.1, 0.25, 0.5, 0.75])
    radii, expected = (
        xs[..., :3].norm(dim=-1).quantile(shares, -1),
        (shares ** (-2 / 3) - 1) ** -0.5,
    )
    for share, found, radius, color in zip(shares, radii, expected, COLORS, strict=True):
        right.plot(times, found, "o", color=color, markersize=4, label=f"{share:.0%}")
        right.axhline(radius, **THEORY)
    right.set(xlabel="t", ylabel="radius that holds a share of the mass", ylim=(0, 2.8))
    right.legend(ncols=4, loc="upper center")
    return f"radii {(radii / expected[:, None] - 1).abs().max():.1%}"


def landau():
    left, right = panels()
    length, times = 4 * math.pi, torch.arange(201) / 10
    x0 = start(Maxwellian(period=length, amplitude=0.02, quiet=True), 300_000)
    xs = solve(models.VlasovPoisson(), x0, t1=20, dt=0.1, scheme="heun", save_at=times).xs
    wave = 4 * torch.cos(xs[..., 0] / 2).mean(-1).abs()
    peaks = 1 + ((wave[1:-1] > wave[:-2]) & (wave[1:-1] > wave[2:])).nonzero()[1:, 0]
    rate = -np.polyfit(times[peaks], wave[peaks].log(), 1)[0]
    left.semilogy(times, wave, color=COLORS[0], label="particles")
    left.plot(times, wave[peaks[0]] * torch.exp(-0.15336 * (times - times[peaks[0]])), **THEORY)
    left.set(xlabel="t", ylabel="amplitude of the force", ylim=(2e-4, 0.06))
    legend(left, "Landau's rate")
    x, v = xs[100].T
    heights = np.histogram2d(x % length, v, (16, 80), [(0, length), (-4, 4)])[0].T
    ripple = heights - heights.mean(1, keepdims=True)
    top, extent = np.abs(ripple).max(), [0, length, -4, 4]
    right.imshow(
        ripple, "RdBu_r", vmin=-top, vmax=top, origin="lower", extent=extent, aspect="auto"
    )
    right.set(xlabel="x", ylabel="v", title="The density less its mean over x, at t = 10")
    return f"rate {rate:.4f}"
