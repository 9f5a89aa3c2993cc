import math
import subprocess
import sys

import pytest
import torch
from scipy.stats import norm

from torchmv.exact import AffineSolution, GaussianSolution


def hermite_affine(power):
    return GaussianSolution(
        lambda u: (1 + u**power) * torch.exp(-(u**2) / 2),
        lambda u: -torch.exp(-(u**2) / 2),
        lambda u: 1.0,
    )


@pytest.mark.parametrize(
    ("power", "mean", "variance"), [(2, 0.757097, 0.518693), (3, 0.722193, 0.514593)]
)
def test_the_law_of_the_papers_first_example(power, mean, variance):
    solution = hermite_affine(power)
    assert solution.mean(1) == pytest.approx(mean, abs=1e-6)
    assert solution.variance(1) == pytest.approx(variance, abs=1e-6)
    points = torch.linspace(-2, 3, 7)[:, None]
    expected = torch.tensor(norm.pdf(points[:, 0], mean, variance**0.5), dtype=torch.float32)
    torch.testing.assert_close(solution.pdf(1, points), expected)


def test_a_normal_start_with_noise_that_depends_on_the_variance():
    # G' = G² from G = 1/2, so the variance alone explodes, at t = 2.
    solution = GaussianSolution(lambda u: 0.0, lambda u: 0.0, torch.square, variance=0.5)
    assert solution.variance(1.5) == pytest.approx(2.0, rel=1e-9)
    assert solution.explosion_time(1.9) == math.inf
    assert solution.explosion_time(5.0) == pytest.approx(2.0, rel=1e-9)
    with pytest.raises(ValueError, match="explodes at t = 2, so there is none at t = 3"):
        solution.mean(3)
    assert solution.variance(1.0) == pytest.approx(1.0, rel=1e-9)


def test_overflow_is_not_called_an_explosion():
    solution = AffineSolution((0, 0), (100, 0), (1, 0), variance=1e250)
    with pytest.raises(ValueError, match="overflows float64"):
        solution.variance(1)


def test_values_do_not_depend_on_the_order_of_the_questions():
    first, second = hermite_affine(2), hermite_affine(2)
    first.mean(2.0)
    assert first.mean(0.3) == second.mean(0.3)


def test_paths_match_the_papers_explicit_solution():
    # a(x, u) = ux: X_t = (x0 + b ∫ (1 − x0 s) dW) / (1 − x0 t). The integrand is linear, so its
    # mean over a step is its value at the midpoint.
    torch.manual_seed(0)
    dt, start, b = 0.1, 0.8, 0.5
    dw = dt**0.5 * torch.randn(10, 2, 3, 1, dtype=torch.float64)
    t = dt * torch.arange(1, 11, dtype=torch.float64).view(-1, 1, 1, 1)
    expected = (start + b * ((1 - start * (t - dt / 2)) * dw).cumsum(0)) / (1 - start * t)
    x0 = torch.full_like(dw[0], start)
    for solution in (
        AffineSolution((0, 0), (0, 1), (b, 0), start),
        GaussianSolution(lambda u: 0.0, lambda u: u, lambda u: b, start),
    ):
        paths = solution.paths(x0, dw, dt)
        assert torch.equal(paths[0], x0)
        torch.testing.assert_close(paths[1:], expected, rtol=1e-8, atol=1e-8)


def test_paths_have_the_exact_law_but_for_a_variance_of_second_order():
    solution = AffineSolution((0.3, 0.5), (-1, 0.2), (1, 0.4), mean=1.0, variance=0.25)

    def missing_variance(steps):
        # Paths are linear in the start and the increments: move each by one standard deviation.
        unit = torch.eye(steps + 1, dtype=torch.float64)[..., None]
        end = solution.paths(1 + 0.5 * unit[0], unit[1:] / steps**0.5, 1 / steps)[-1]
        return solution.variance(1) - float((end - solution.mean(1)).square().sum())

    assert 0 < missing_variance(20) < 1e-3
    assert missing_variance(10) / missing_variance(20) == pytest.approx(4, rel=0.02)


def test_bad_input():
    solution = hermite_affine(2)
    with pytest.raises(ValueError, match="t must be at least 0, got -1"):
        solution.mean(-1)
    with pytest.raises(ValueError, match="horizon must be finite"):
        solution.explosion_time(math.inf)
    with pytest.raises(ValueError, match="is a point"):
        solution.pdf(0, torch.zeros(3, 1))
    with pytest.raises(ValueError, match=r"\(n, 1\), got \(3,\)"):
        solution.pdf(1, torch.zeros(3))
    with pytest.raises(TypeError, match="int64"):
        solution.pdf(1, torch.zeros(3, 1, dtype=torch.int64))
    with pytest.raises(ValueError, match=r"\(3, 1\) and \(5, 3\)"):
        solution.paths(torch.zeros(3, 1), torch.zeros(5, 3), 0.1)
    with pytest.raises(TypeError, match="b must be a function"):
        GaussianSolution(torch.sin, torch.cos, 1.0)
    with pytest.raises(ValueError, match="no finite mean"):
        GaussianSolution(torch.log, torch.cos, torch.cos).mean(1)


def test_importing_loads_neither_scipy_nor_the_solver():
    code = (
        "import sys, torchmv.exact; "
        "print([m for m in ('scipy', 'torchmv._solver', 'torchmv.models') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
