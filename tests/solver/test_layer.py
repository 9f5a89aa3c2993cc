import copy
import gc
import weakref

import pytest
import torch
from support import cloud
from torch import nn

import torchmv as mv


def layer(dim=1, **options):
    sigma = options.pop("sigma", nn.Parameter(torch.tensor(0.2)))
    sde = mv.McKeanVlasov(mv.Projected(mv.NeuralKernel(dim, (8, 8))), sigma)
    return mv.MeanFieldLayer(sde, **{"t1": 0.3, "dt": 0.1, "seed": 0} | options)


def gradient(model, output):
    return torch.autograd.grad(output.square().mean(), list(model.parameters()))


def test_it_is_an_ordinary_module(device):
    x = cloud(2, 300, 3).float().to(device)
    first, second = (nn.Sequential(nn.Linear(3, 1), layer()).to(device) for _ in range(2))
    assert not torch.equal(first(x), second(x))
    second.load_state_dict(first.state_dict())
    assert torch.equal(first(x), second(x))
    wide = copy.deepcopy(first).double()
    torch.testing.assert_close(wide(x.double()), first(x).double(), atol=1e-4, rtol=0)


def test_it_is_equivariant_to_permutations():
    model, x, order = layer(2, sigma=0.0).double(), cloud(2, 900, 2), torch.randperm(900)
    torch.testing.assert_close(model(x[:, order]), model(x)[:, order], atol=1e-12, rtol=0)


@pytest.mark.parametrize("junk", [0.0, 1e30, torch.nan])
def test_padding_changes_neither_the_result_nor_the_gradients(junk):
    model, x = layer(scheme="heun").double(), 3 + cloud(1, 200, 1)
    padded = torch.cat([x, torch.full((1, 150, 1), junk)], 1).requires_grad_()
    found, expected = model(padded, torch.arange(350)[None] < 200), model(x)
    torch.testing.assert_close(found[:, :200], expected, atol=1e-12, rtol=0)
    torch.testing.assert_close(found[:, 200:], padded[:, 200:], equal_nan=True)
    assert not torch.autograd.grad(found[:, :200].sum(), padded, retain_graph=True)[0][
        :, 200:
    ].any()
    torch.testing.assert_close(gradient(model, found[:, :200]), gradient(model, expected))


@pytest.mark.parametrize("recompute", [False, True])
def test_frozen_parameters_strided_input_and_no_leak(recompute):
    model, x = layer(recompute=recompute), cloud(2, 1, 600).float().mT[:, ::2]
    expected = gradient(model, model(x.contiguous()))
    sigma, *others = model.parameters()
    sigma.requires_grad_(False)
    for _ in range(2):
        model.zero_grad()
        given = x.clone()
        model(given).square().mean().backward()
        torch.testing.assert_close([p.grad for p in others], list(expected[1:]))
    assert sigma.grad is None
    given = weakref.ref(given)
    gc.collect()
    assert given() is None


@pytest.mark.parametrize("recompute", [False, True])
def test_autocast_leaves_the_state_and_the_sums_in_float32(recompute):
    model, x = layer(recompute=recompute), cloud(2, 300, 1).bfloat16()
    with torch.autocast("cpu"):
        found = model(x)
    assert torch.equal(found, model(x.float()))
    torch.testing.assert_close(gradient(model, found), gradient(model, model(x.float())))


@pytest.mark.parametrize("recompute", [False, True])
@pytest.mark.parametrize("method", ["projected", "convolution"])
def test_torch_func(method, recompute):
    model, x = layer(sigma=0.0, recompute=recompute).double(), cloud(3, 200, 1)
    if method == "convolution":
        model.sde.drift_term = mv.Convolution(model.sde.drift_term.kernel.network)
    close = {"atol": 1e-4, "rtol": 0}
    torch.testing.assert_close(torch.func.vmap(model)(x), model(x), **close)
    parameters = dict(model.named_parameters())

    def loss(parameters, x):
        return torch.func.functional_call(model, parameters, x).square().mean()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0))(parameters, x)
    means = [g.mean(0) for g in each.values()]
    torch.testing.assert_close(means, list(gradient(model, model(x))), **close)
    jacobian = torch.func.jacrev(lambda x: model(x)[:2, 0])(x[0])[..., 0]
    tangent = torch.func.jvp(model, (x[0],), (x[1],))[1]
    torch.testing.assert_close(jacobian @ x[1], tangent[:2])


def test_torch_compile_over_the_layer():
    model, x = nn.Sequential(nn.Linear(2, 1), layer(), nn.Tanh()), cloud(2, 300, 2).float()
    found = torch.compile(model, backend="aot_eager")(x)
    torch.testing.assert_close(found, model(x))
    torch.testing.assert_close(gradient(model, found), gradient(model, model(x)))
