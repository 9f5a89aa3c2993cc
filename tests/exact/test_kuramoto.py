import math

import pytest
import torch
from scipy.stats import norm

from torchmv.exact import KuramotoSolution

ANGLES = torch.arange(512, dtype=torch.float64) * (2 * math.pi / 512)


def mode(solution, t, k):
    pdf = solution.pdf(t, ANGLES[:, None])
    return complex(2 * math.pi * (pdf * torch.exp(1j * k * ANGLES)).mean())


def test_known_modes_with_two_harmonics():
    solution = KuramotoSolution([1, 0.5], 1.0, mean=1.0)
    assert mode(solution, 1, 0) == pytest.approx(1, abs=1e-10)
    assert mode(solution, 1, 1) == pytest.approx(0.842947 * math.e**1j, abs=1e-6)
    assert abs(mode(solution, 1, 2)) == pytest.approx(0.536414, abs=1e-6)


def test_order_appears_above_a_coupling_of_one():
    def order(c):
        return abs(mode(KuramotoSolution([c], 1.0, variance=1.0), 200, 1))

    assert order(2.0) == pytest.approx(0.831462, abs=1e-6)
    assert order(0.9) < 1e-4 < 0.3 < order(1.1)


@pytest.mark.parametrize(("t", "variance"), [(0.01, 0.0), (3.0, 0.0), (0.0, 0.5), (1.0, 0.5)])
def test_without_coupling_the_law_is_a_wrapped_normal(t, variance):
    solution = KuramotoSolution([0.0], 0.8, 2.0, variance)
    total = variance + 0.64 * t
    wrapped = sum(norm.pdf(ANGLES + 2 * math.pi * j, 2.0, total**0.5) for j in range(-3, 4))
    assert solution.pdf(t, ANGLES[:, None]).numpy() == pytest.approx(wrapped, abs=1e-8)
    assert (solution.mean(t), solution.variance(t)) == pytest.approx((2.0, total))


def test_the_variance_is_the_wrapped_one_while_no_phase_slips():
    solution = KuramotoSolution([2.0, 0.5], 0.5, math.pi, 0.1)
    wrapped = 2 * math.pi * (solution.pdf(0.3, ANGLES[:, None]) * (ANGLES - math.pi) ** 2).mean()
    assert solution.variance(0.3) == pytest.approx(float(wrapped), rel=1e-6)


def test_a_law_too_narrow_for_its_modes_is_refused():
    with pytest.raises(ValueError, match="more than 1024 Fourier modes"):
        KuramotoSolution([1.0], 1.0).pdf(1e-7, ANGLES[:, None])
