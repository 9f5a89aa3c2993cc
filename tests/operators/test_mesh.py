"""Spreading and gathering: the definitions against SciPy, and the twins against the definitions."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import cloud

from torchmv._operators.mesh import Grid, define_gather, define_spread, gather, spread

# Each of these is a library to build.
VARIANTS = [(1, 4, torch.float32), (2, 4, torch.float32), (3, 4, torch.float32)]
VARIANTS += [(1, 4, torch.float64), (2, 4, torch.float64), (2, 6, torch.float64)]
variants = pytest.mark.parametrize(("dim", "order", "dtype"), VARIANTS, ids=str)


def grid_on(x, nodes, periodic, order):
    """Cells from −3 to 3, a little shifted in each system."""
    origin = -3 + 0.1 * cloud(*x.shape[:-2], 1, x.shape[-1], seed=5).tanh().to(x.dtype)
    grid = Grid(origin, origin, list(nodes), list(periodic), order)
    return grid._replace(scale=(torch.tensor(grid.cells()) / 6).to(x.dtype).expand_as(origin))


def close(found, expected):
    bound = 200 * torch.finfo(found.dtype).eps * max(1, float(expected.abs().max()))
    torch.testing.assert_close(found, expected.to(found.dtype), atol=bound, rtol=0)


@pytest.mark.parametrize("order", [4, 6])
@pytest.mark.parametrize("periodic", [[False], [True, True], [False, False, False]])
def test_gathering_evaluates_a_spline_and_spreading_is_its_adjoint(order, periodic):
    dim = len(periodic)
    x, nodes = 2.8 * cloud(200, dim).tanh() * (5 if any(periodic) else 1), [9, 12, 10][:dim]
    grid, values, masses = grid_on(x, nodes, periodic, order), cloud(1, *nodes), cloud(200, 1)
    places = ((x - grid.origin) * grid.scale + order / 2 - 1).numpy().T
    spline = ndimage.map_coordinates(
        values[0].numpy(), places, order=order - 1, mode="grid-wrap", prefilter=False
    )
    field = define_gather(grid, x, values)
    np.testing.assert_allclose(field[:, 0], spline, atol=1e-12)
    close((define_spread(grid, x, masses) * values).sum(), (field * masses).sum())


@variants
@given(
    batch=st.sampled_from([(), (3,), (2, 1)]),
    count=st.sampled_from([1, 15, 128, 129, 700]),
    channels=st.integers(1, 6),
    seed=st.integers(0, 999),
    layout=st.sampled_from(["rows", "columns", "gaps", "shared masses"]),
)
def test_the_twins_agree_with_the_definitions(
    dim, order, dtype, batch, count, channels, seed, layout
):
    nodes = [order + (seed >> axis) % 9 for axis in range(dim)]
    periodic = [bool(seed >> axis + 3 & 1) for axis in range(dim)]
    reach = torch.tensor([20 if p else 3.05 for p in periodic])
    x = (reach * cloud(*batch, count, dim, seed=seed).tanh()).to(dtype)
    masses = cloud(*batch, count, channels, seed=seed + 1).to(dtype)
    values = cloud(*batch, channels, *nodes, seed=seed + 2).to(dtype)
    if layout == "columns":
        x, masses, values = (a.mT.contiguous().mT for a in (x, masses, values))
    elif layout == "gaps":
        x, masses, values = (torch.stack([a, a + 1], -1)[..., 0] for a in (x, masses, values))
    elif layout == "shared masses":
        masses = masses[..., :1, :].expand_as(masses)
    grid = grid_on(x, nodes, periodic, order)
    close(spread(grid, x, masses), define_spread(grid, x, masses))
    close(gather(grid, x, values), define_gather(grid, x, values))


@variants
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, 3e38, -1e12])
def test_a_wild_point_harms_no_other_point_or_system(dim, order, dtype, periodic, bad):
    x, values = cloud(2, 150, dim).tanh().to(dtype), cloud(2, 1, *[8] * dim).to(dtype)
    grid, masses = grid_on(x, [8] * dim, [periodic] * dim, order), torch.ones_like(x[..., :1])
    sound = gather(grid, x, values), spread(grid, x, masses)
    x[0, 140, -1] = bad
    for gathered, spreaded in ((gather, spread), (define_gather, define_spread)):
        field, sums = gathered(grid, x, values), spreaded(grid, x, masses)
        assert math.isfinite(bad) or not (field[0, 140].isfinite().any() or sums.isfinite().all())
        field[0, 140] = sound[0][0, 140]
        close(field, sound[0])
        close(sums[1], sound[1][1])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_any_number_of_threads_gives_the_same_bits(dim):
    x, masses = cloud(300_001, dim).tanh().float(), cloud(300_001, 2, seed=1).float()
    grid, results, threads = grid_on(x, [20] * dim, [False] * dim, 4), [], torch.get_num_threads()
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            results.append((sums := spread(grid, x, masses), gather(grid, x, sums)))
    finally:
        torch.set_num_threads(threads)
    for sums, field in results[1:]:
        assert torch.equal(sums, results[0][0])
        assert torch.equal(field, results[0][1])
    close(results[0][0].sum(tuple(range(1, dim + 1))), masses.double().sum(0))


@pytest.mark.parametrize(("spreaded", "count"), [(spread, 10**8), (define_spread, 3 * 10**6)])
def test_a_crowded_cell_keeps_its_digits(spreaded, count):
    x, mass = torch.full((1, 1), 0.3), torch.full((1, 1), 1 / count)
    grid = grid_on(x, [40], [False], 4)
    found = spreaded(grid, x.expand(count, 1), mass.expand(count, 1))
    torch.testing.assert_close(found, define_spread(grid, x, mass * count), atol=0, rtol=5e-6)


@pytest.mark.parametrize(("periodic", "order"), [([True], 4), ([False, True], 4), ([False] * 2, 6)])
def test_derivatives_of_every_kind_agree_with_differences(periodic, order):
    dim = len(periodic)
    x, masses = 2.9 * cloud(2, 3, dim).tanh(), cloud(2, 3, 2, seed=1)
    grid = grid_on(x, [7] * dim, periodic, order)

    def field(x, masses):
        return gather(grid, x, spread(grid, x, masses).sin())

    inputs = x.requires_grad_(), masses.requires_grad_()
    assert "_Twin" in field(*inputs).grad_fn.name()
    torch.autograd.gradcheck(
        field, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True
    )
    torch.autograd.gradgradcheck(field, inputs, fast_mode=True)
    close(torch.func.jacrev(field)(*inputs), torch.autograd.functional.jacobian(field, inputs)[0])


@pytest.mark.parametrize("operators", [(spread, gather), (define_spread, define_gather)])
def test_the_operators_and_their_gradients_go_into_one_graph(operators):
    x = cloud(2, 50, 1).tanh().float().requires_grad_()
    grid = grid_on(x, [9], [True], 4)

    def field(x):
        return operators[1](grid, x, operators[0](grid, x, x.cos()))

    found = torch.compile(field, backend="eager", fullgraph=True)(x)
    close(*[torch.autograd.grad(f.square().sum(), x)[0] for f in (found, field(x))])
