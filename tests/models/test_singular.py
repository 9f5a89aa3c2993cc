"""The models with singular kernels, against what theory says of them."""

import math

import pytest
import torch

import torchmv as mv
from torchmv import models
from torchmv._app.clouds import Draws, draw
from torchmv._app.schema import Maxwellian, Plummer


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def cloud(kind, count):
    draws = Draws(0, range(count), torch.float32, torch.device("cpu"))
    return draw(kind, draws, kind.DIM, range(count))


def test_keller_segel_spreads_below_the_critical_mass_and_shrinks_above():
    chi = torch.tensor([4.0, 12.0]) * math.pi
    x0, model = normal(2, 6000, 2), models.KellerSegel(chi[:, None, None])
    exact = 2 * (x0 * model.drift(torch.zeros(()), x0, mv.Law(x0))).sum(-1).mean(-1) + 4
    assert exact.tolist() == pytest.approx([2, -2], abs=2e-3)
    x = mv.solve(model, x0, t1=0.2, dt=0.01, seed=0).x
    rate = (x.square() - x0.square()).sum(-1).mean(-1) / 0.2
    # The noise adds a deviation of 0.12, and the step a bias of E|drift|² dt < 0.06.
    assert rate.tolist() == pytest.approx([2, -2], abs=0.4)


def test_a_normal_vortex_turns_and_spreads_as_lamb_and_oseen_found():
    x0 = torch.cat([0.3 * normal(5000, 2), torch.ones(5000, 1)], -1)
    model = models.Vortices(viscosity=0.02)
    velocity, squares = model.drift(torch.zeros(()), x0, mv.Law(x0)), x0[:, :2].square().sum(-1)
    spin = x0[:, 0] * velocity[:, 1] - x0[:, 1] * velocity[:, 0]
    enclosed = 1 - torch.exp(-squares / (2 * 0.3**2))
    assert (2 * math.pi * spin - enclosed).square().mean().sqrt() < 0.03
    x = mv.solve(model, x0, t1=1.0, dt=0.1, scheme="heun", seed=0).x
    after = x[:, :2].square().sum(-1)
    assert float(after.mean() - squares.mean()) == pytest.approx(4 * 0.02, abs=0.008)
    assert float(after.square().mean() / after.mean() ** 2) == pytest.approx(2, abs=0.1)
    assert torch.equal(x[:, 2], x0[:, 2])


def test_two_opposite_vortices_travel_at_their_known_speed():
    sign = torch.tensor([1.0, -1.0]).repeat_interleave(1000)[:, None]
    x0 = torch.cat([0.1 * normal(2000, 2) + sign * torch.tensor([0.0, 0.5]), 2 * sign], -1)
    x = mv.solve(models.Vortices(0.0), x0, t1=0.3, dt=0.02, scheme="heun").x
    assert ((x - x0).mean(0) / 0.3).tolist() == pytest.approx([1 / (2 * math.pi), 0, 0], abs=2e-3)


def test_a_plummer_sphere_has_its_force_and_keeps_its_radii():
    x0, model = cloud(Plummer(), 4000), models.Gravity(softening=0.05)
    r = x0[:, :3].norm(dim=-1)
    inward = -(model.drift(torch.zeros(()), x0, mv.Law(x0))[:, 3:] * x0[:, :3]).sum(-1) / r
    assert float((inward / (r * (1 + r**2) ** -1.5)).median()) == pytest.approx(1, abs=0.03)
    x = mv.solve(model, x0, t1=3.0, dt=0.1, scheme="heun").x
    shares = torch.tensor([0.25, 0.5, 0.75])
    radii = (shares ** (-2 / 3) - 1).rsqrt()
    assert float(radii[1]) == pytest.approx(1.305, abs=1e-3)
    assert x[:, :3].norm(dim=-1).quantile(shares).tolist() == pytest.approx(
        radii.tolist(), rel=0.06
    )


def test_a_wave_in_a_plasma_is_damped_at_landaus_rate():
    x0 = cloud(Maxwellian(period=4 * math.pi, amplitude=0.02, quiet=True), 100_000)
    times = torch.arange(161) / 10
    xs = mv.solve(models.VlasovPoisson(), x0, t1=16.0, dt=0.1, scheme="heun", save_at=times).xs
    wave = torch.cos(xs[..., 0] / 2).mean(-1).abs()
    peaks = 1 + ((wave[1:-1] > wave[:-2]) & (wave[1:-1] > wave[2:])).nonzero()[:, 0]
    first, last = peaks[1], peaks[-1]  # The first peak still holds modes that fade faster.
    rate = (wave[first] / wave[last]).log() / (times[last] - times[first])
    assert float(rate) == pytest.approx(0.15336, abs=0.008)
