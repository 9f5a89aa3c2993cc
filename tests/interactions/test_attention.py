"""Attention against a softmax over one N × N array."""

import copy
import math

import pytest
import torch
from support import Equation, cloud
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

import torchmv as mv


def softmax(x, y, values, scale, weights=None):
    scores = scale * x.double() @ y.double().mT
    if weights is not None:
        scores = scores + weights.log()[..., None, :]
    return scores.softmax(-1) @ values.double()


@pytest.fixture
def fused():
    """Make a fall to the kernel that needs O(N²) memory an error."""
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        yield


@pytest.mark.parametrize("scale", [None, 0.0, -0.7, 3.0, torch.tensor([[[0.5]], [[-1.0]]])])
@pytest.mark.parametrize("shape", [None, (), (2,), (3, 4)])
def test_fields_and_gradients_match_a_softmax(scale, shape, fused):
    x, y = cloud(3, 2, 9, 5).requires_grad_(), cloud(3, 2, 30, 5, seed=1).requires_grad_()
    weights = cloud(3, 2, 30, seed=2).exp().requires_grad_()
    values = None if shape is None else cloud(3, 2, 30, *shape, seed=3).requires_grad_()
    attention = mv.Attention(nn.Parameter(scale) if torch.is_tensor(scale) else scale).double()
    s = 5**-0.5 if scale is None else attention.scale
    for w in (None, weights):
        found = attention(x, mv.Law(y, w), values)
        v = y if values is None else values
        exact = softmax(x, y, v.reshape(3, 2, 30, -1), s, w).reshape(3, 2, 9, *v.shape[3:])
        leaves = [a for a in (x, y, w, values, *attention.parameters()) if a is not None]
        slopes = [torch.autograd.grad(field.sin().sum(), leaves) for field in (found, exact)]
        torch.testing.assert_close((found, slopes[0]), (exact, slopes[1]))
    if values is not None:
        assert torch.equal(attention.average(x, mv.Law(y, weights), values), found)


@pytest.mark.parametrize("scale", [None, 0.0, -2.0])
def test_padding_has_no_effect_and_no_mass_gives_zero(scale, fused):
    y, attention = cloud(2, 20, 4), mv.Attention(scale)
    padded = torch.cat([y, torch.full((2, 5, 4), math.nan)], 1).requires_grad_()
    weights = (torch.arange(25) < 20).double().requires_grad_()
    found = attention(padded, mv.Law(padded, weights), padded)[:, :20]
    torch.testing.assert_close(found, attention(y, mv.Law(y)))
    assert all(g.isfinite().all() for g in torch.autograd.grad(found.sum(), (padded, weights)))
    first = torch.tensor([[True], [False]]).expand(2, 20)
    found = attention(y, mv.Law(y).where(first))
    torch.testing.assert_close(found, torch.stack([attention(y[0], mv.Law(y[0])), 0 * y[1]]))


def test_large_scores_and_a_far_cloud_keep_their_digits():
    y = (300 + cloud(200, 16)).float()
    x = y - 299.99
    for points, scale in (y, 1e-3), (x, 0.25), (x, 1e6):
        found = mv.Attention(scale)(points, mv.Law(y), y - 300)
        assert (found - softmax(points, y, y - 300, scale)).abs().max() < 1e-5


def test_heads_as_a_batch_axis_give_multi_head_attention(fused):
    module, x = nn.MultiheadAttention(12, 3, bias=False, batch_first=True), cloud(2, 7, 12).float()
    q, k, v = (x @ module.in_proj_weight.T).unflatten(-1, (3, 3, 4)).permute(2, 0, 3, 1, 4)
    found = module.out_proj(mv.Attention()(q, mv.Law(k), v).transpose(1, 2).flatten(2))
    torch.testing.assert_close(found, module(x, x, x)[0])


@pytest.mark.parametrize("options", [{}, {"recompute": True}, {"compile": True}])
def test_a_solve_matches_a_loop(options, monkeypatch):
    monkeypatch.setattr("torchmv._compile.inductor", lambda graph, _: graph.forward)
    attention = mv.Attention(nn.Parameter(torch.tensor(0.4, dtype=torch.float64)))
    x = x0 = cloud(2, 40, 6).requires_grad_()
    weights = cloud(2, 40, seed=1).exp()
    sde = Equation(lambda t, x, law: attention(x, law) - x, attention=attention)
    solution = mv.solve(sde, x0, t1=0.5, dt=0.1, weights=weights, **options)
    for _ in range(5):
        x = x + 0.1 * (softmax(x, x, x, attention.scale, weights) - x)
    slopes = [torch.autograd.grad(y.sin().sum(), (x0, attention.scale)) for y in (solution.x, x)]
    torch.testing.assert_close((solution.x, slopes[0]), (x, slopes[1]))
    assert solution.compiled == ("compile" in options)


def test_transforms_and_second_derivatives():
    y = cloud(3, 10, 4)

    def energy(field):
        return lambda y: field(y).sin().sum()

    ours, theirs = (lambda y: mv.Attention()(y, mv.Law(y))), (lambda y: softmax(y, y, y, 0.5))
    found, exact = (torch.vmap(torch.func.hessian(energy(f)))(y) for f in (ours, theirs))
    torch.testing.assert_close(found, exact)
    with sdpa_kernel(SDPBackend.MATH):
        torch.testing.assert_close(torch.autograd.functional.hessian(energy(ours), y[0]), exact[0])


def test_a_tensor_scale_moves_with_the_module_and_a_bad_one_is_refused():
    assert copy.deepcopy(mv.Attention(torch.tensor(2.0))).double().scale.dtype == torch.float64
    for scale in math.nan, math.inf, "1":
        with pytest.raises((TypeError, ValueError), match="scale must be"):
            mv.Attention(scale)
    with pytest.raises(ValueError, match=r"\(\*batch, 1, 1\)"):
        mv.Attention(torch.ones(4))(cloud(4, 9, 4), mv.Law(cloud(4, 9, 4)))
