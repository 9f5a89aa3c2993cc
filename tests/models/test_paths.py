"""The solver against exact paths, with given increments."""

import math

import pytest
import torch

import torchmv as mv
from torchmv import models

MEAN, VARIANCE = 0.4, 0.09
SOLVABLE = {
    "hermite_affine": lambda: models.HermiteAffine(3, rho=-0.7, sigma=0.6),
    "shimizu_yamada": lambda: models.ShimizuYamada(0.5, 1.5, 0.7),
    "affine": lambda: models.Affine(0.3, 0.5, -1.0, 0.4, 0.6, 0.3),
    "generalised": lambda: models.GeneralisedShimizuYamada(
        torch.cos, lambda u: -1 / (1 + u * u), lambda u: 0.5 + 0.2 * torch.sin(u)
    ),
}


def draws(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def balanced(steps):
    """Return x0 and increments over [0, 1] whose sample means and covariances are the true ones."""
    unit = (steps + 1) ** 0.5 * torch.eye(steps + 1, dtype=torch.float64)
    unit = torch.cat([unit, -unit], dim=1)[..., None]
    return MEAN + VARIANCE**0.5 * unit[0], unit[1:] / steps**0.5


@pytest.mark.parametrize("name", SOLVABLE)
def test_particles_follow_the_exact_paths(name):
    model, steps, count = SOLVABLE[name](), 100, 4000
    z = draws(steps + 1, count, 1)
    x0, dw = MEAN + VARIANCE**0.5 * z[0], z[1:] / steps**0.5
    exact = model.exact(MEAN, VARIANCE).paths(x0, dw, 1 / steps)
    solution = mv.solve(
        model, x0, t1=1, dt=1 / steps, increments=dw, save_at=[0.5, 1.0], compile=False
    )
    assert mv.strong_error(solution.xs, exact[[50, 100]]).max() < 0.5 / steps + count**-0.5


@pytest.mark.parametrize("name", ["shimizu_yamada", "affine"])
def test_without_sampling_error_the_distance_to_the_exact_paths_is_of_first_order(name):
    model = SOLVABLE[name]()

    def error(steps):
        x0, dw = balanced(steps)
        x = mv.solve(model, x0, t1=1, dt=1 / steps, increments=dw, compile=False).x
        return float(mv.strong_error(x, model.exact(MEAN, VARIANCE).paths(x0, dw, 1 / steps)[-1]))

    assert error(50) / error(100) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("recompute", [False, True])
def test_gradients_are_the_derivatives_of_the_exact_affine_solution(recompute):
    def simulated(values, steps):
        *coefficients, shift = values
        x0, dw = balanced(steps)
        options = {"increments": dw, "recompute": recompute, "compile": False}
        x = mv.solve(models.Affine(*coefficients), x0 + shift, t1=1, dt=1 / steps, **options).x
        return x.mean() + 2 * x.var(correction=0)

    def exact(values):
        *coefficients, shift = values.tolist()
        solution = models.Affine(*coefficients).exact(MEAN + shift, VARIANCE)
        return solution.mean(1) + 2 * solution.variance(1)

    values = torch.tensor([0.3, 0.5, -1.0, 0.4, 0.6, 0.3, 0.0], dtype=torch.float64)
    nudges = 1e-4 * torch.eye(7, dtype=torch.float64)
    expected = [(exact(values + nudge) - exact(values - nudge)) / 2e-4 for nudge in nudges]
    values.requires_grad_()
    # Extrapolation leaves a bias of O(h²).
    (2 * simulated(values, 100) - simulated(values, 50)).backward()
    assert values.grad.tolist() == pytest.approx(expected, rel=5e-4)


def test_systemic_risk_given_the_common_increments():
    kappa, sigma, rho, steps, count = 2.0, 0.8, -0.6, 50, 2000
    common = draws(steps, 8, 1, 1) / steps**0.5
    x0 = torch.full((8, count, 1), 0.3, dtype=torch.float64)
    model = models.SystemicRisk(kappa, sigma, rho)
    x = mv.solve(model, x0, t1=1, dt=1 / steps, seed=0, common_increments=common, compile=False).x

    own = sigma * math.sqrt(1 - rho**2)
    expected = 0.3 + rho * sigma * common.sum(0)
    torch.testing.assert_close(x.mean(1, keepdim=True), expected, rtol=0, atol=4 * own / count**0.5)
    variance = own**2 / steps * sum((1 - kappa / steps) ** (2 * k) for k in range(steps))
    assert float(x.var(1).mean()) == pytest.approx(variance, rel=4 * math.sqrt(2 / x.numel()))


def test_systemic_risk_draws_one_common_noise_a_system():
    x0 = torch.zeros(4000, 3, 1, dtype=torch.float64)
    x = mv.solve(models.SystemicRisk(sigma=0.8, rho=1.0), x0, t1=1, dt=0.25, seed=0).x
    assert x.std(1).max() < 1e-14
    assert float(x[:, 0].var()) == pytest.approx(0.64, rel=4 * math.sqrt(2 / 4000))
