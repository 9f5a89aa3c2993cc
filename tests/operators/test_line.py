"""A field on a line, its gradient and its estimate in C++, against the fit that defines them."""

import math
from functools import partial
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import attraction, close_to, cloud, on_threads, strided

import torchmv as mv
from torchmv._methods.boxes import GridPlan
from torchmv._methods.chebyshev import Interpolation
from torchmv._methods.query import Query, operands

KERNELS = [
    attraction,
    lambda x, y: torch.cos(x - 2 * y)[..., 0],
    lambda x, y: torch.stack([x * y, x.sin(), y.tanh()], -1).mT.expand(*x.shape[:-1], 3, 2),
]


PLAN = GridPlan(size=19, outliers=0, narrowing=0)


def query_of(kernel, x, weights=None):
    return Query(kernel, *operands(x, mv.Law(x, weights), None), 1e-4)


def twin_and_definition(kernel, x, weights=None, size=19):
    plan, method = PLAN | {"size": size}, Interpolation()
    first, second = query_of(kernel, x, weights), query_of(kernel, x, weights)
    found = method.apply(first, plan)
    assert "fit" not in first.cache
    return found, method.fit(second, plan)(second)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(
    batch=st.sampled_from([(), (3,), (2, 1)]),
    count=st.sampled_from([1, 2, 15, 65, 700]),
    size=st.sampled_from([9, 12, 19, 57]),
    kernel=st.sampled_from(KERNELS),
    flags=st.tuples(st.booleans(), st.booleans()),
)
def test_the_twin_equals_the_fit(dtype, batch, count, size, kernel, flags):
    x = 0.5 + cloud(*batch, count, 1, dtype=dtype)
    weights = cloud(*batch, count, seed=1, dtype=dtype).exp() if flags[0] else None
    found, expected = twin_and_definition(kernel, strided(x) if flags[1] else x, weights, size)
    assert found.shape == expected.shape
    close_to(found, expected, 4 * size)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(
    batch=st.sampled_from([(), (3,), (2, 1)]),
    count=st.sampled_from([2, 15, 65, 700]),
    size=st.sampled_from([9, 12, 19, 57]),
    kernel=st.sampled_from(KERNELS),
    flags=st.tuples(st.booleans(), st.booleans()),
)
def test_the_twins_gradients_equal_the_fits(dtype, batch, count, size, kernel, flags):
    x = (0.5 + cloud(*batch, count, 1, dtype=dtype)).requires_grad_(flags[0])
    scale = torch.tensor(0.8, dtype=dtype, requires_grad=True)
    fields = twin_and_definition(
        lambda x, y: kernel(scale * x, y), strided(x) if flags[1] else x, size=size
    )
    seed = strided(cloud(*fields[0].shape, seed=2, dtype=dtype).exp())
    inputs = [scale, x] if flags[0] else [scale]
    found, expected = (torch.autograd.grad(f, inputs, seed, retain_graph=True) for f in fields)
    for a, b in zip(found, expected, strict=True):
        # A derivative multiplies the rounding of a series by its degree squared.
        close_to(a / seed.sum(), b / seed.sum(), 4 * size**2)
        assert (a - b).norm() < 1e-2 * b.norm()


def test_higher_derivatives_equal_the_fits_also_if_the_kernel_reads_the_cloud():
    x = cloud(2, 40, 1).requires_grad_()

    def derivatives(field):
        (first,) = torch.autograd.grad(field.sin().sum(), x, create_graph=True)
        return first, *torch.autograd.grad(first.square().sum(), x)

    fields = twin_and_definition(lambda a, b: attraction(a, b * x.std()), x)
    torch.testing.assert_close(*map(derivatives, fields))


def test_a_batch_of_gradients_equals_the_fits():
    x, seeds = cloud(40, 1).requires_grad_(), cloud(3, 40, 1, seed=1)
    fields = twin_and_definition(attraction, x)
    found, expected = (torch.vmap(partial(torch.autograd.grad, f, x))(seeds) for f in fields)
    torch.testing.assert_close(found, expected)


def test_autocast_does_not_round_a_gradient_that_has_a_graph():
    x, seed = cloud(400, 1).float().requires_grad_(), cloud(400, 1, seed=1).float()
    field = twin_and_definition(attraction, x)[0]
    (expected,) = torch.autograd.grad(field, x, seed, retain_graph=True)
    with torch.autocast("cpu"):
        (found,) = torch.autograd.grad(field, x, seed, create_graph=True)
    assert (found - expected).norm() < 1e-4 * expected.norm()


def test_a_transform_may_follow_the_backward_pass():
    x, seed = cloud(40, 1).requires_grad_(), cloud(40, 1, seed=1)
    field = twin_and_definition(attraction, x)[0]

    def pull(grad):
        return torch.autograd.grad(field, x, grad, create_graph=True)[0]

    torch.testing.assert_close(torch.func.jvp(pull, (seed,), (seed,))[1], pull(seed))


@given(
    batch=st.sampled_from([(), (3,), (2, 1)]),
    count=st.sampled_from([2, 65, 700]),
    size=st.sampled_from([9, 12, 19, 57]),
    kernel=st.sampled_from([*KERNELS, lambda x, y: (x - y).abs()]),
    unit=st.sampled_from([1e-200, 1.0, 1e200]),
    weighted=st.booleans(),
)
def test_the_twins_estimate_equals_the_fits(batch, count, size, kernel, unit, weighted):
    x, plan, method = 2 * cloud(*batch, count, 1), PLAN | {"size": size}, Interpolation()
    weights = cloud(*batch, count, seed=1).exp() if weighted else None
    query = query_of(lambda x, y: unit * kernel(x, y), x, weights)
    found = method.estimate(query, plan)
    assert "fit" not in query.cache
    query = query_of(kernel, x, weights)
    assert found == pytest.approx(method.fit(query, plan).estimate(query), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    ("value", "error"), [(0.0, 0.0), (math.nan, math.inf), (math.inf, math.inf)]
)
def test_the_estimate_for_a_kernel_that_is_zero_or_not_finite(value, error):
    query = query_of(lambda x, y: torch.full_like(x, value), cloud(2, 50, 1).float())
    assert Interpolation().estimate(query, PLAN) == error


@pytest.mark.parametrize("junk", [math.nan, math.inf, -math.inf])
def test_a_particle_that_is_not_finite_spoils_its_own_system_alone(junk):
    x = cloud(2, 100, 1).float()
    x[1, 37] = junk
    field = Interpolation().apply(query_of(attraction, x), PLAN)
    assert field[0].isfinite().all()
    assert field[1].isnan().all()


def test_a_force_may_be_the_slope_of_a_potential_with_a_root():
    def force(x, y):
        return torch.func.grad(lambda x: torch.exp(-((x - y).square().sqrt() ** 2) / 4).sum())(x)

    x = cloud(300, 1)
    found = Interpolation().apply(query_of(force, x), PLAN)
    torch.testing.assert_close(found, attraction(x[:, None], x).mean(1) / 2, atol=1e-4, rtol=0)


def test_a_recomputed_solve_rounds_as_the_one_that_stores_its_graph():
    """Otherwise a threshold in the model could make the backward pass take another path."""
    sde, x0 = mv.McKeanVlasov(mv.Projected(attraction), 0.3), cloud(500, 1).requires_grad_()
    ends = [mv.solve(sde, x0, t1=0.12, dt=0.01, seed=0, recompute=r).x for r in (False, True)]
    assert torch.equal(*ends)


def test_the_bits_are_the_same_on_any_number_of_threads():
    x = cloud(100_001, 1).float().requires_grad_()

    def both():
        field = twin_and_definition(attraction, x)[0]
        return torch.cat([field, *torch.autograd.grad(field, x, x)])

    assert torch.equal(on_threads(1, both), on_threads(3, both))


def test_a_kernel_whose_parameter_enters_late_gets_its_gradient():
    strength, x0 = torch.tensor(1.0, dtype=torch.float64, requires_grad=True), cloud(500, 1)

    def gradient(method):
        class Late(mv.SDE):
            def drift(self, t, x, law):
                s = strength if t > 0.055 else 1.0
                return method(lambda x, y: s * attraction(x, y))(x, law)

            def diffusion(self, t, x, law):
                return 0.0

        x = mv.solve(Late(), x0, t1=0.12, dt=0.01).x
        return torch.autograd.grad(x.square().sum(), strength)[0]

    with mock.patch.object(
        Interpolation, "fit", autospec=True, side_effect=Interpolation.fit
    ) as fit:
        found = gradient(mv.Projected)
    assert fit.call_count < 12
    torch.testing.assert_close(found, gradient(mv.Direct), rtol=1e-3, atol=0)
