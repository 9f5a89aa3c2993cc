"""The mesh behind `Convolution`: its splines, its estimate, its padding and its outliers."""

import math

import pytest
import torch
from support import all_pairs, cloud, swirl

import torchmv as mv
from torchmv._methods.boxes import extremes
from torchmv._methods.mesh import Mesh
from torchmv._methods.query import Query


def on_mesh(profile, y, period=None, tol=1e-4):
    kernel, law = mv.Convolution(profile, period=period).kernel, mv.Law(y)
    return Mesh(period or (math.inf,) * y.shape[-1]), Query(kernel, law, law, None, (), tol)


def plan_of(size, **more):
    return {"size": size, "outliers": 0, "narrowing": 0} | more


def error_of(mesh, query, plan):
    exact, size = all_pairs(query.kernel, query.x[:200], query.y)
    return float((mesh.apply(query, plan)[:200] - exact).square().mean().sqrt() / size)


def narrow(z):
    return swirl(8 * z)


@pytest.mark.parametrize(("tol", "degree"), [(1e-4, 3), (1e-8, 5)])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_polynomials_are_exact_up_to_the_splines_degree(tol, degree, dim):
    mesh, query = on_mesh(lambda z: (z + 1).prod(-1) ** degree, cloud(300, dim) / 4, tol=tol)
    assert error_of(mesh, query, plan_of(24)) < 1e-10


@pytest.mark.parametrize(
    ("profile", "dim", "size", "period"),
    [
        (swirl, 1, 48, None),
        (swirl, 2, 36, (16.0, math.inf)),
        (lambda z: torch.sin(z).exp(), 1, 36, (2 * math.pi,)),
        (lambda z: torch.exp(-z.abs()), 1, 256, None),
        (lambda z: -z * torch.exp(-z.norm(dim=-1, keepdim=True)), 2, 64, None),
        (lambda z: torch.exp(-z.norm(dim=-1)), 3, 32, None),
    ],
)
def test_the_estimate_is_near_the_true_error(profile, dim, size, period):
    mesh, query = on_mesh(profile, cloud(3000, dim), period)
    assert 0.6 < mesh.estimate(query, plan_of(size)) / error_of(mesh, query, plan_of(size)) < 10


def test_only_a_narrow_profile_gets_less_padding():
    y = 6 * torch.rand(3000, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    mesh, query = on_mesh(narrow, y)
    short = mesh.refine(query, plan_of(64), 1e-2)
    full = short | {"padding": 1.0}
    assert mesh.cost(query, short) < mesh.cost(query, full) / 2
    assert error_of(mesh, query, short) == pytest.approx(error_of(mesh, query, full), rel=0.05)
    # The same plan, after the profile has grown a distant ring.
    mesh, query = on_mesh(lambda z: narrow(z) + narrow(z.norm(dim=-1, keepdim=True) - 5), y)
    assert mesh.estimate(query, short) > error_of(mesh, query, short) > 1e-3
    assert mesh.refine(query, short, 1.0) == full


def test_the_gradient_of_a_tail_that_starts_at_zero_does_not_wrap_round():
    y, tail = cloud(500, 2), torch.zeros((), dtype=torch.float64, requires_grad=True)
    mesh, query = on_mesh(lambda z: narrow(z) + tail * z, y)
    field = mesh.apply(query, plan_of(32, padding=0.125))
    exact = ((y - y.mean(0)) * y).sum()
    torch.testing.assert_close(torch.autograd.grad((field * y).sum(), tail)[0], exact)


@pytest.mark.parametrize("count", [5000, 5120, 30_001])
def test_the_extremes_of_a_large_cloud_are_those_of_a_sort(count):
    y = cloud(2, count, 2)
    y[0, -2:], y[1, 300:303] = y[0, -2:] + 9, y[1, 300:303] - 9
    low, high = extremes(mv.Law(y), 3)
    assert torch.equal(low, y.sort(1).values[:, :3])
    assert torch.equal(high, y.sort(1, descending=True).values[:, :3])
