"""The twin of tanh, against torch's in float64."""

import math

import pytest
import torch
from support import cloud, on_threads, strided

import torchmv as mv
from torchmv._operators import tanh as module
from torchmv._operators.tanh import tanh

LAYOUTS = {
    "dense": lambda x: x,
    "strided": strided,
    "transposed": lambda x: x.T,
    "expanded": lambda x: x[:, :1].expand_as(x),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_value_is_right_to_a_few_roundings(dtype, layout):
    x = cloud(10_001, 7) * 10 ** torch.linspace(-30, 3, 10_001, dtype=torch.float64)[:, None]
    x[:6, 0] = torch.tensor([0.0, math.nan, math.inf, -math.inf, 1e30, -20.0])
    x = LAYOUTS[layout](x.to(dtype))
    found, bound = tanh(x), 4 * torch.finfo(dtype).eps
    torch.testing.assert_close(
        found.double(), x.double().tanh(), rtol=bound, atol=0, equal_nan=True
    )
    assert found.nan_to_num().abs().max() == 1


def test_the_bits_are_the_same_on_any_number_of_threads():
    x = cloud(200_003).float()
    assert torch.equal(on_threads(1, tanh, x), on_threads(3, tanh, x))


def test_a_networks_field_and_derivatives_are_those_of_torchs_tanh(monkeypatch):
    kernel, x = mv.NeuralKernel(2).double(), cloud(60, 2).requires_grad_()

    def results():
        field = mv.Direct(kernel)(x, mv.Law(x))
        (first,) = torch.autograd.grad(field.square().sum(), x, create_graph=True)
        return field, first, *torch.autograd.grad(first.square().sum(), [x, *kernel.parameters()])

    found = results()
    monkeypatch.setattr(module, "_LEAST", math.inf)
    expected = results()
    assert not torch.equal(found[0], expected[0])
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-14)
