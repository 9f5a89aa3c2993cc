import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_hermite, gammaln

import torchmv as mv
from torchmv.models import hermite_coefficients


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


@given(st.integers(0, 25), st.integers(0, 5), st.floats(-4, 4), st.floats(0.1, 20))
def test_against_quadrature(order, power, centre, width):
    u, k = np.linspace(-14, 14, 1401), np.arange(order + 1)[:, None]
    log_norm = (k * math.log(2) + gammaln(k + 1) + math.log(math.pi) / 2) / 2
    phi = eval_hermite(k, u) * np.exp(-u * u / 2 - log_norm)
    expected = np.trapezoid(phi * u**power * np.exp(-((u - centre) ** 2) / width), u)
    found = hermite_coefficients(order, [power], double(centre), width)
    assert found.numpy() == pytest.approx(expected, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize(("dtype", "rel"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
def test_high_orders_far_from_the_origin(dtype, rel):
    k = np.arange(201)
    logs = math.log(math.pi) / 4 + k * math.log(22 / 2**0.5) - gammaln(k + 1) / 2 - 22**2 / 4
    found = hermite_coefficients(200, [0], torch.tensor([22.0], dtype=dtype), 2.0)
    assert found.numpy() == pytest.approx(np.exp(logs), rel=rel, abs=1e-30)


def test_an_expansion_in_the_plane_whose_centre_and_width_depend_on_x():
    def width(x):
        return 2 + torch.sin(x)

    def kernel(x, y):
        return y[..., 0] * y[..., 1] ** 2 * torch.exp(-((y - x / 2) ** 2 / width(x)).sum(-1))

    torch.manual_seed(0)
    x = torch.randn(2, 30, 2, dtype=torch.float64)
    field = mv.Expansion(
        lambda x: hermite_coefficients(45, [1, 2], x / 2, width(x)), mv.Hermite(45)
    )(x, mv.Law(x))
    expected = kernel(x[:, :, None], x[:, None]).mean(-1)
    torch.testing.assert_close(field, expected, rtol=0, atol=1e-8)


def test_gradients_and_tracing():
    def coefficients(centre, width):
        return hermite_coefficients(3, [2, 0], centre, width)

    inputs = double(0.0, -1.2).requires_grad_(), double(2.0, 0.7).requires_grad_()
    assert torch.autograd.gradcheck(coefficients, inputs)
    traced = torch.compile(coefficients, backend="eager", fullgraph=True)
    torch.testing.assert_close(traced(*inputs), coefficients(*inputs))


def test_bad_input():
    with pytest.raises(ValueError, match="order must be at least 0, got -1"):
        hermite_coefficients(-1, [0], double(0), 1.0)
    with pytest.raises(TypeError, match=r"each power must be an integer, got 0\.5"):
        hermite_coefficients(2, [0.5], double(0), 1.0)
    with pytest.raises(ValueError, match=r"got \(2,\) and \[0\]"):
        hermite_coefficients(2, [0], double(0, 0), 1.0)
    with pytest.raises(TypeError, match="floating-point tensor"):
        hermite_coefficients(2, [0], 0.0, 1.0)
    with pytest.raises(ValueError, match="width must be positive, got 0"):
        hermite_coefficients(2, [0], double(0), 0)
    assert hermite_coefficients(2, [0], double(0), double(-3)).isnan().all()
