import pytest
import torch

from torchmv.exact import BurgersSolution


def test_known_probabilities():
    points = torch.tensor([[0.0], [0.5], [1.0]], dtype=torch.float64)
    solution = BurgersSolution(0.2**0.5)
    assert solution.cdf(1, points).tolist() == pytest.approx([0.235938, 0.5, 0.764062], abs=1e-6)
    assert solution.cdf(0, points - 0.5).tolist() == [0, 1, 1]


@pytest.mark.parametrize(("sigma", "t"), [(0.45, 1.0), (0.01, 3.0), (2.0, 0.01)])
def test_the_density_integrates_to_the_cdf_and_the_moments(sigma, t):
    solution = BurgersSolution(sigma, start=-1.0)
    x = torch.linspace(-6, 6, 60_001, dtype=torch.float64)
    pdf = solution.pdf(t, x[:, None])
    cdf = solution.cdf(t, x[1:, None])
    torch.testing.assert_close(torch.cumulative_trapezoid(pdf, x), cdf, atol=1e-6, rtol=0)
    mean = float(torch.trapezoid(x * pdf, x))
    assert solution.mean(t) == pytest.approx(mean, abs=1e-8)
    variance = float(torch.trapezoid((x - mean) ** 2 * pdf, x))
    assert solution.variance(t) == pytest.approx(variance, rel=1e-7)


def test_bad_input():
    with pytest.raises(ValueError, match="sigma must be positive, got 0"):
        BurgersSolution(0)
    with pytest.raises(ValueError, match="is a point"):
        BurgersSolution(1).pdf(0, torch.zeros(1, 1))
