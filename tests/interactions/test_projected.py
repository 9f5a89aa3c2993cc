"""What is particular to `Projected`: its grids, its cost, its quadrature and its precision."""

import math
import re

import pytest
import torch
from support import Spy, attraction, cloud, gaussian, rounded_products, true_error

import torchmv as mv
from torchmv._methods import chebyshev
from torchmv._methods.query import Query


def query_of(kernel, x, weights=None, tol=1e-4):
    law = mv.Law(x, weights)
    return Query(kernel, law, law, None, (), tol)


def plan_of(size, outliers=0):
    return {"size": size, "outliers": outliers, "narrowing": 0}


@pytest.mark.parametrize(("dim", "size"), [(1, 25), (2, 19), (3, 11)])
def test_the_fine_grid_changes_field_and_gradient_by_little(dim, size, monkeypatch):
    x = (cloud(2, 300, dim) * (0.4 if dim == 3 else 1)).float().requires_grad_()
    weights, results = cloud(2, 300, seed=1).abs(), []
    for work in (math.inf, -math.inf):
        monkeypatch.setitem(chebyshev._SPLINE, dim, work)
        field = chebyshev.Interpolation().apply(query_of(attraction, x, weights), plan_of(size))
        results.append((field, torch.autograd.grad(field.square().sum(), x)[0]))
    (field, gradient), (on_grid, its_gradient) = results
    assert 0 < (field - on_grid).norm() < 2e-5 * field.norm()
    assert (gradient - its_gradient).norm() < 1e-3 * gradient.norm()


@pytest.mark.parametrize(("dim", "size", "outliers"), [(1, 21, 0), (2, 13, 8), (3, 9, 2)])
def test_the_cost_covers_the_values_of_the_kernel(dim, size, outliers):
    pairs = []

    def counted(x, y):
        pairs.append(x.shape[:-1].numel())
        return gaussian(x, y)

    method, plan = chebyshev.Interpolation(), plan_of(size, outliers)
    method.apply(query := query_of(counted, cloud(200, dim).float()), plan)
    assert sum(pairs) <= method.cost(query, plan) <= 1.2 * sum(pairs) + 50 * 200


def test_a_cloud_that_drifts_far_from_the_origin_keeps_its_tolerance():
    class Drifting(mv.SDE):
        def __init__(self):
            super().__init__()
            self.pull = mv.Projected(attraction)

        def drift(self, t, x, law):
            return 3e3 + self.pull(x, law)

        def diffusion(self, t, x, law):
            return 0.0

    x0 = cloud(3000, 1).float()
    assert mv.solve(Drifting(), x0, t1=4, dt=0.1, check_step=False).error < 1e-4
    assert true_error(mv.Projected(attraction), attraction, x0 + 3e4) < 1e-4


def test_no_inverse_is_taken_near_the_origin(monkeypatch):
    monkeypatch.delattr(torch.linalg, "inv_ex")
    assert true_error(mv.Projected(attraction), attraction, cloud(3000, 1).float()) < 1e-4


def test_a_poor_quadrature_is_named_and_a_low_order_is_not_mistaken_for_it():
    def sawtooth(x, y):
        return (x - y + math.pi).remainder(2 * math.pi) - math.pi

    # An even lattice, bent smoothly, so that eight modes hold its density.
    even = torch.linspace(-math.pi, math.pi, 20_001).double()[1:, None]
    x = even + 0.2 * even.sin()
    with pytest.warns(mv.AccuracyWarning, match="quadrature .* on 64 nodes") as caught:
        mv.Projected(sawtooth, mv.Fourier(8))(x, mv.Law(x))
    assert float(re.search(r"errs (\S+) times less", str(caught[0].message))[1]) > 8
    with pytest.warns(mv.AccuracyWarning, match="Raise its order"):
        mv.Projected(gaussian, mv.Hermite(3))(x, mv.Law(x))


@pytest.mark.parametrize(
    ("name", "dim"), [("adaptive", 1), ("adaptive", 2), ("grid", 2), ("fixed", 2), ("model", 1)]
)
def test_rounded_products_change_neither_field_nor_gradient(name, dim, monkeypatch):
    if name == "grid":
        monkeypatch.setitem(chebyshev._SPLINE, dim, -math.inf)
    x = (0.7 * cloud(3000, dim)).float().requires_grad_()
    interaction = {
        "fixed": mv.Projected(attraction, mv.Chebyshev(13, -3.0, 3.0), check=False),
        "model": mv.models.GaussianConvolution().interaction,
    }.get(name, mv.Projected(attraction))

    def results():
        field = interaction(x, mv.Law(x))
        gradient = torch.autograd.grad(field.square().sum(), x)[0]
        return field, gradient, mv.density(x, mv.Hermite(9)).coefficients

    with rounded_products():
        rounded = results()
    for found, expected in zip(rounded, results(), strict=True):
        assert (found - expected).norm() < 3e-5 * expected.norm()


@pytest.mark.parametrize("order", [20, 40])
def test_the_convolution_model_holds_few_temporaries_on_another_device(order):
    x = torch.empty(10**6, 1, device="meta")
    sde = mv.models.GaussianConvolution(order)
    with Spy() as spy:
        mv.solve(sde, x, t1=0.03, dt=0.01, seed=0, compile=False)
    assert 8e6 < spy.peak < 1e8


@pytest.mark.parametrize(("end", "outliers"), [(6.0, 0), (60.0, 2)])
def test_a_line_leaves_out_only_particles_that_stretch_its_box_a_lot(end, outliers):
    y = cloud(10_000, 1).clamp(-3, 3)
    y[:2, 0] = torch.tensor([-end, end])
    query = query_of(gaussian, y)
    finer = chebyshev.Interpolation().refine(
        query, {"size": 19, "outliers": 0, "narrowing": 0}, 1e-3
    )
    assert finer["outliers"] == outliers
    assert (finer["size"] > 19) == (outliers == 0)
