"""`average`, the ratio of two fields."""

import pytest
import torch
from support import attraction, cloud, gaussian

import torchmv as mv


def window(z):
    return torch.exp(-4 * z.square().sum(-1, keepdim=True))


def kernel(x, y):
    return window(x - y)


ADAPTIVE = {
    "projected": lambda: mv.Projected(kernel),
    "convolution": lambda: mv.Convolution(window),
    "radial": lambda: mv.Radial(lambda r: torch.exp(-4 * r**2)),
}
EVERY = ADAPTIVE | {"direct": lambda: mv.Direct(kernel)}


def exact(x, y, values, weights=None, kernel=kernel):
    rows = []
    for points in x.double().split(50, -2):
        k = kernel(points[..., None, :], y.double().unsqueeze(-3))[..., 0].double()
        k = k if weights is None else k * weights.unsqueeze(-2)
        rows.append(k @ values.double() / k.sum(-1, keepdim=True))
    return torch.cat(rows, -2)


def gap(found, expected, values):
    return ((found - expected).square().mean() / values.square().mean()).sqrt()


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tol_governs_the_ratio_also_at_lone_particles(name, dtype):
    y, values = cloud(2500, 1).to(dtype), cloud(2500, 2, seed=1).to(dtype)
    y[:3, 0] = torch.tensor([6.0, -7.0, 6.5])
    found = ADAPTIVE[name]().average(y, mv.Law(y), values)
    assert gap(found, exact(y, y, values), values) < 1e-4


@pytest.mark.parametrize("name", EVERY)
def test_points_with_little_mass_are_right_and_those_with_none_get_zero(name):
    y, x = cloud(4000, 1).float().clamp(-3, 3), cloud(1500, 1, seed=1).float().clamp(-3, 3)
    x[:22, 0] = torch.cat([torch.tensor([40.0, -1e3]), torch.linspace(3, 6, 20)])
    x, values = x.requires_grad_(), (2 + y.sin()).requires_grad_()
    found = EVERY[name]().average(x, mv.Law(y), values)
    assert not found[:2].any()
    assert gap(found[2:], exact(x[2:], y, values), values) < 1e-4
    assert all(g.isfinite().all() for g in torch.autograd.grad(found.sum(), [x, values]))


@pytest.mark.parametrize("name", EVERY)
def test_gradients_with_padding_in_a_batch(name):
    y, values = cloud(2, 900, 1).requires_grad_(), cloud(2, 900, seed=1).requires_grad_()
    weights = (torch.arange(900) < torch.tensor([[900], [700]])).double()
    junk = torch.where(weights > 0, 0, torch.nan)
    padded, mix = y + junk[..., None], weights * cloud(2, 900, seed=2)
    found = EVERY[name]().average(padded, mv.Law(padded, weights), values + junk)
    expected = exact(y, y, values[..., None], weights)[..., 0]
    assert gap(found * weights, expected * weights, values) < 1e-4
    slopes = [torch.autograd.grad((f * mix).sum(), [y, values]) for f in (found, expected)]
    assert all(gap(a, b, b) < 2e-2 for a, b in zip(*slopes, strict=True))


def test_the_other_interactions_average_too():
    y, values = cloud(300, 1), cloud(300, 2, 3, seed=1)
    law, columns = mv.Law(y), values.flatten(1)
    cases = [
        (mv.Rank(), lambda x, y: y <= x),
        (mv.Separable(torch.exp, torch.exp), lambda x, y: (x + y).exp()),
        (mv.Projected(gaussian, mv.Chebyshev(40, -4.5, 4.5)), gaussian),
    ]
    for interaction, k in cases:
        expected = exact(y, y, columns, kernel=k).view(300, 2, 3)
        assert gap(interaction.average(y, law, values), expected, values) < 1e-6
    constant = mv.RandomBatch(gaussian, 4).average(y, law, torch.full((300,), 3.0))
    torch.testing.assert_close(constant, torch.full_like(constant, 3.0))


def test_a_fixed_basis_that_is_good_for_the_field_but_not_the_ratio_warns():
    y, interaction = cloud(1000, 1), mv.Projected(gaussian, mv.Chebyshev(24, -5.0, 5.0))
    x = torch.linspace(-9, 9, 200).double()[:, None]
    interaction(x, mv.Law(y), y)
    with pytest.warns(mv.AccuracyWarning, match="measured error"):
        assert interaction.average(x, mv.Law(y), y).isfinite().all()


@pytest.mark.parametrize("method", [mv.Direct, mv.Projected])
def test_kernels_that_are_no_weights_are_refused(method):
    y = cloud(2000, 2)
    for k in (attraction, lambda x, y: x[..., None] * y[..., None, :]):
        with pytest.raises(ValueError, match="one number for each pair"):
            method(k).average(y, mv.Law(y), y[:, 0])
    with pytest.warns(mv.AccuracyWarning, match="at least 0"):
        method(lambda x, y: (x - y).sum(-1).cos()).average(y[:9], mv.Law(y), y)


def test_an_average_in_a_solve_follows_the_exact_one():
    class Consensus(mv.SDE):
        def __init__(self, near):
            super().__init__()
            self.near = near

        def drift(self, t, x, law):
            return self.near.average(x, law, x) - x

        def diffusion(self, t, x, law):
            return 0.3

    found, expected = (
        mv.solve(Consensus(EVERY[name]()), cloud(700, 1), t1=1.2, dt=0.1, seed=0)
        for name in ("projected", "direct")
    )
    assert 0 < found.error < 1e-4
    assert mv.strong_error(found.x, expected.x) < 1e-4


def test_the_slope_at_the_end_of_a_cloud_is_right_in_both_modes():
    y = cloud(3000, 1).sort(0).values
    last = (torch.arange(3000) == 2999).double()[:, None]

    def found(y):
        return mv.Projected(kernel).average(y, mv.Law(y), y.sin())[-1, 0]

    expected = torch.func.grad(lambda y: exact(y[-1:], y, y.sin())[0, 0])(y)[-1, 0]
    for slope in (torch.func.jvp(found, (y,), (last,))[1], torch.func.grad(found)(y)[-1, 0]):
        torch.testing.assert_close(slope, expected, rtol=0.02, atol=0)
