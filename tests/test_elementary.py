import math

import pytest
import torch

from torchmv import _elementary

EPS = torch.finfo(torch.float32).eps


@pytest.fixture(params=[False, True], ids=["torch's", "inlined"], autouse=True)
def both_forms(request, monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: request.param)


def test_exp_and_its_slope_err_only_by_the_rounding_of_the_exponent():
    x = torch.linspace(-138, 150, 1_000_001).requires_grad_()
    found, exact = _elementary.flushed_exp(x, 0.5), (x.double() / 2).exp()
    (slope,) = torch.autograd.grad(found.sum(), x)
    bound = EPS * (2 + x.abs() / 2)
    assert ((found / exact - 1).abs() < bound).all()
    assert ((2 * slope / exact - 1).abs() < 2 * bound).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exp_is_zero_far_out_with_no_denormals_and_keeps_nan(dtype):
    far = torch.tensor([1e4, 1e30, math.inf], dtype=dtype)
    x = torch.cat([torch.linspace(0, 800, 100_001, dtype=dtype), far]).requires_grad_()
    found = _elementary.flushed_exp(x, -1.0)
    (slope,) = torch.autograd.grad(found.sum(), x)
    assert found[found != 0].min() > 1e6 * torch.finfo(dtype).tiny
    assert found[-3:].tolist() == slope[-3:].tolist() == [0, 0, 0]
    assert _elementary.flushed_exp(far * math.nan, -1.0).isnan().all()


def test_log_keeps_its_digits_near_one_and_at_the_least_uniform_number():
    x = torch.cat([torch.logspace(-32, 0, 1_000_001, base=2), 1 - EPS / 2 * torch.arange(1000)])
    exact = x.double().log()
    assert ((_elementary.log_(x.clone()) - exact).abs() <= 2 * EPS * exact.abs()).all()


def test_cosine_is_right_round_the_whole_turn():
    turn = torch.cat([torch.arange(-(2**31), 2**31, 4099), torch.tensor([0, 2**30, 2**31 - 1])])
    exact = (turn.double() * math.pi / 2**31).cos()
    assert (_elementary.cosine(turn.int(), torch.float32) - exact).abs().max() < 3 * EPS


@pytest.mark.parametrize("count", [2, 3, 8, 21, 32])
def test_estrin_sums_a_geometric_series(count):
    x = torch.linspace(-0.9, 0.9, 50, dtype=torch.float64)
    torch.testing.assert_close(_elementary.estrin([1.0] * count, x), (1 - x**count) / (1 - x))
