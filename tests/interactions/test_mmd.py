"""The maximum mean discrepancy against its three double sums, and a closed form."""

import math

import pytest
import torch
from support import Equation, cloud

import torchmv as mv


def three_sums(x, a, y, b, profile):
    def mean(x, a, y, b):
        k = profile(torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist"))
        return (a[..., None] * k * b[..., None, :]).sum((-2, -1)) / (a.sum(-1) * b.sum(-1))

    return mean(x, a, x, a) + mean(y, b, y, b) - 2 * mean(x, a, y, b)


@pytest.mark.parametrize("dim", [1, 3, 30])
@pytest.mark.parametrize("kind", ["gaussian", "energy"])
def test_values_and_gradients_match_three_sums(dim, kind):
    width = torch.tensor(dim**0.5, dtype=torch.float64)
    x, y = cloud(2, 3, 40, dim), 0.5 + cloud(3, 25, dim, seed=1)
    a, b = cloud(2, 3, 40, seed=2).exp(), cloud(3, 25, seed=3).exp()
    leaves = [leaf.requires_grad_() for leaf in (x, a, y, b, width)]

    def profile(r):
        return torch.exp(-((r / width) ** 2)) if kind == "gaussian" else -r / width

    found = mv.mmd(mv.Law(x, a), mv.Law(y, b), mv.Radial(profile, tol=1e-10))
    exact = three_sums(x, a, y, b, profile)
    slopes = [torch.autograd.grad(value.sqrt().sum(), leaves) for value in (found, exact)]
    torch.testing.assert_close((found, slopes[0]), (exact, slopes[1]))


@pytest.mark.parametrize("dim", [2, 10])
def test_two_large_normal_clouds_have_the_closed_form(dim):
    x, y = cloud(8000, dim).float(), cloud(6000, dim, seed=1).float() + dim**-0.5
    found = mv.mmd(mv.Law(x), mv.Law(y), lambda r: torch.exp(-(r**2) / (2 * dim)))
    exact = 2 * (1 + 2 / dim) ** (-dim / 2) * (1 - math.exp(-1 / (2 * dim + 4)))
    assert found.shape == ()
    assert float(found) == pytest.approx(exact, rel=0.1)


def test_a_law_has_no_discrepancy_from_itself_however_it_is_padded():
    x = cloud(100, 8).float()
    padded = torch.cat([x.flip(0), torch.full((9, 8), math.nan)]).requires_grad_()
    found = mv.mmd(mv.Law(x), mv.Law(padded, torch.arange(109) < 100), lambda r: -r)
    found.backward()
    assert abs(found) < 1e-6
    assert padded.grad.abs().max() < 1e-6


def test_it_serves_as_a_running_cost():
    x, target = cloud(30, 5), mv.Law(cloud(20, 5, seed=1))

    def cost(t, x, law):
        return mv.mmd(law, target, torch.neg)

    found = mv.solve(Equation(1.0), x, t1=1.0, dt=0.5, integrand=cost).integral
    torch.testing.assert_close(found, sum(cost(0, 0, mv.Law(x + t)) for t in (0, 0.5)) / 2)


def test_bad_arguments_are_refused():
    law = mv.Law(cloud(2, 9, 3))
    with pytest.raises(TypeError, match=r"other must be a Law.*mv\.Law\(particles\)"):
        mv.mmd(law, cloud(9, 3), torch.neg)
    for shape in (2, 9, 4), (3, 9, 3):
        with pytest.raises(ValueError, match="same number of coordinates, and batch axes"):
            mv.mmd(law, mv.Law(cloud(*shape)), torch.neg)
    with pytest.raises(ValueError, match="vector=True"):
        mv.mmd(law, law, mv.Radial(torch.neg, vector=True))
