"""The two models in the plane."""

import math

import pytest
import torch

import torchmv as mv
from torchmv import models

T = torch.zeros((), dtype=torch.float64)


def flock(count):
    torch.manual_seed(0)
    x = torch.randn(count, 4, dtype=torch.float64)
    return x * x.new_tensor([1, 1, 0.5, 0.5]) + x.new_tensor([0, 0, 1, -2])


def test_a_flock_that_all_hear_equally_aligns_at_the_exact_rate():
    x0 = flock(500)
    x = mv.solve(models.CuckerSmale(beta=0.0), x0, t1=1, dt=0.02, scheme="heun", compile=False).x
    mean, deviation = x0[:, 2:].mean(0), x0[:, 2:] - x0[:, 2:].mean(0)
    assert (x[:, 2:].var(0) / deviation.var(0)).tolist() == pytest.approx([math.exp(-2)] * 2, 2e-4)
    positions = x0[:, :2] + mean + (1 - math.exp(-1)) * deviation
    torch.testing.assert_close(x[:, :2], positions, rtol=0, atol=1e-4)


def test_a_flock_keeps_its_mean_velocity_and_aligns_more_slowly_with_distance():
    x0 = flock(3000)
    x = mv.solve(models.CuckerSmale(), x0, t1=1, dt=0.1, compile=False).x
    torch.testing.assert_close(x[:, 2:].mean(0), x0[:, 2:].mean(0), rtol=0, atol=1e-5)
    assert math.exp(-2) < x[:, 2:].var(0).sum() / x0[:, 2:].var(0).sum() < math.exp(-1)


def test_the_drift_of_a_flock_is_the_sum_over_pairs():
    x = flock(3000)
    drift = models.CuckerSmale(0.7, 1.5, tol=1e-5).drift(T, x, mv.Law(x))[:100]
    weight = (1 + torch.cdist(x[:100, :2], x[:, :2]) ** 2) ** -0.7
    pull = (weight[..., None] * (x[:, 2:] - x[:100, None, 2:])).mean(1)
    torch.testing.assert_close(drift, torch.cat([x[:100, 2:], 1.5 * pull], -1), rtol=0, atol=2e-5)


def test_noise_acts_on_the_velocities_only():
    x0, dw = flock(5), torch.ones(1, 5, 4, dtype=torch.float64)
    calm, noisy = (
        mv.solve(models.CuckerSmale(sigma=sigma), x0, t1=0.1, dt=0.1, increments=dw).x
        for sigma in (0.0, 0.3)
    )
    torch.testing.assert_close(noisy - calm, x0.new_tensor([0, 0, 0.3, 0.3]).expand(5, 4))


def test_the_drift_of_a_swarm_is_the_sum_over_pairs():
    torch.manual_seed(0)
    x = torch.rand(3000, 2, dtype=torch.float64) + 5
    drift = models.Aggregation(0.7, 1.3, core=0.2, tol=1e-4).drift(T, x, mv.Law(x))[:100]
    z = x[:100, None] - x
    expected = ((1.3 / (z.square().sum(-1, keepdim=True) + 0.04) - 0.7) * z).mean(1)
    torch.testing.assert_close(drift, expected, rtol=0, atol=1e-3)


def flock_drift(x, beta):
    weight = (1 + (x[:50, None, :2] - x[:, :2]).square().sum(-1, keepdim=True)) ** -beta
    return torch.cat([x[:50, 2:], (weight * (x[:, 2:] - x[:50, None, 2:])).mean(1)], -1)


def swarm_drift(x, core):
    z = x[:50, None] - x
    return (z / (z.square().sum(-1, keepdim=True) + core**2) - z).mean(1)


@pytest.mark.parametrize(
    ("make", "pairs"),
    [
        (lambda beta: models.CuckerSmale(beta, tol=1e-6), flock_drift),
        (lambda core: models.Aggregation(core=core, tol=1e-6), swarm_drift),
    ],
    ids=["flock", "swarm"],
)
def test_gradients_through_the_nodes_are_those_of_the_sum_over_pairs(make, pairs):
    parameter = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    model = make(parameter)
    x = (3 * torch.rand(3000, model.dim, dtype=torch.float64)).requires_grad_()
    drifts = model.drift(T, x, mv.Law(x))[:50], pairs(x, parameter)
    assert (drifts[0] - drifts[1]).abs().max() > 1e-13, "the model summed all pairs itself"
    found, expected = (torch.autograd.grad(d.square().sum(), (x, parameter)) for d in drifts)
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() < 1e-3 * b.norm()


def test_a_swarm_fills_its_disc_evenly():
    attraction, repulsion, core, count = 2.0, 8.0, 0.15, 1000
    torch.manual_seed(0)
    x0 = torch.rand(count, 2, dtype=torch.float64) * torch.tensor([3.0, 2.0])
    model = models.Aggregation(attraction, repulsion, core, sigma=0.0)
    x = mv.solve(model, x0, t1=3, dt=0.1, compile=False).x
    torch.testing.assert_close(x.mean(0), x0.mean(0), rtol=0, atol=1e-3)
    squares = (x - x.mean(0)).square().sum(-1)

    # At rest, 2 attraction E|X − EX|² = repulsion E[|Z|² / (|Z|² + core²)] for Z = X − Y.
    pairs = torch.cdist(x, x) ** 2
    push = float((pairs / (pairs + core**2)).mean())
    assert 2 * attraction * float(squares.mean()) == pytest.approx(repulsion * push, rel=1e-3)
    # On a disc |X|² is uniform. The core moves the edge by less than its own length.
    radius = math.sqrt(repulsion / attraction)
    gap = squares.sort().values / radius**2 - (torch.arange(count) + 0.5) / count
    assert gap.abs().max() < 2 * core / radius
    assert gap[: count // 2].abs().max() < 0.02
