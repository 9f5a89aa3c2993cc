import math

import pytest
import torch
from scipy.stats import norm

from torchmv.exact import gauss_transform


@pytest.mark.parametrize(("p", "q"), [(0.0, 1.0), (0.7, 0.5), (-2.0, 9.0), (3.0, 400.0), (1.5, 0)])
def test_matches_the_closed_form_for_a_polynomial_times_a_gaussian(p, q):
    second_moment = q / (1 + q) + (p / (1 + q)) ** 2
    expected = (1 + second_moment) * math.exp(-p * p / (2 + 2 * q)) / math.sqrt(1 + q)
    value = gauss_transform(lambda u: (1 + u**2) * torch.exp(-(u**2) / 2), p, q)
    assert value == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("jump", [0.0, 0.31, 1.7])
def test_jumps_and_kinks(jump):
    z = (0.3 - jump) / 2
    assert gauss_transform(lambda u: u > jump, 0.3, 4.0) == pytest.approx(norm.cdf(z), abs=1e-11)
    ramp = 2 * (z * norm.cdf(z) + norm.pdf(z))
    assert gauss_transform(lambda u: (u - jump).relu(), 0.3, 4.0) == pytest.approx(ramp, abs=1e-11)


def test_a_function_may_return_a_number():
    assert gauss_transform(lambda u: 0.1, 5.0, 2.0) == pytest.approx(0.1, rel=1e-14)


@pytest.mark.parametrize(
    ("f", "variance", "message"),
    [
        (torch.sin, -1.0, "variance must be at least 0, got -1"),
        (torch.log, 1.0, "no finite mean"),
        (lambda u: u[:, None], 1.0, "elementwise"),
        (lambda u: torch.sin(1e5 * u + 1).sign(), 1.0, "too rough"),
    ],
)
def test_bad_input(f, variance, message):
    with pytest.raises(ValueError, match=message):
        gauss_transform(f, 0.0, variance)
