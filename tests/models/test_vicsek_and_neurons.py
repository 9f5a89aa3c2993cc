"""The models with a manifold, a reset and two populations, against theory."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import torchmv as mv
from torchmv import models


def test_vicsek_orders_as_the_von_mises_law_says_and_only_above_the_threshold():
    model = models.Vicsek(torch.tensor([5.0, 1.0])[:, None, None])
    x0 = torch.tensor([0.0, 0.0, 1.0]).expand(2, 2000, 3)
    xs = mv.solve(model, x0, t1=4, dt=0.01, seed=0, save_at=np.linspace(2.5, 4, 16)).xs
    torch.testing.assert_close(xs.norm(dim=-1), torch.ones(16, 2, 2000))
    ordered, disordered = xs.mean(-2).norm(dim=-1).mean(0).tolist()
    assert ordered == pytest.approx(0.725882, abs=0.015)
    assert disordered < 0.06


def test_neurons_fire_at_siegerts_rate():
    """Uncoupled, the rate is 0.120; without the lower threshold, it is about 0.11."""
    model, x0 = models.IntegrateAndFire(), torch.zeros(10_000, 3)
    early, late = mv.solve(model, x0, t1=12, dt=0.02, seed=0, save_at=[4, 12]).xs
    assert (late - early)[:, 1].mean() / 8 == pytest.approx(0.134775, abs=0.006)


def test_two_unequal_populations_follow_the_equations_of_their_means():
    def rates(t, mean):
        variance = 1.5**2 / 2 * (1 - np.exp(-2 * t))
        return [[15, -12], [16, -5]] @ ndtr(mean / np.sqrt(1 + variance)) + [0, -3] - mean

    expected = solve_ivp(rates, (0, 1), [0.5, -0.5], rtol=1e-8).y[:, -1]
    x0 = torch.tensor([[0.5, 1.0], [0.5, 1.0], [-0.5, -1.0]]).repeat(10_000, 1)
    x = mv.solve(models.ExcitatoryInhibitory(), x0, t1=1, dt=0.02, seed=0, scheme="heun").x
    assert torch.equal(x[:, 1], x0[:, 1])
    found = [x[x[:, 1] == label, 0].mean().item() for label in (1, -1)]
    assert found == pytest.approx(expected, abs=0.08)


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="reset must lie below threshold"):
        models.IntegrateAndFire(reset=3.0)
    with pytest.raises(ValueError, match=r"weights must have shape \(2, 2\)"):
        models.ExcitatoryInhibitory([1.0, 2.0])
