"""`where` and `reweight` under every interaction, against a law that has those weights itself."""

import pytest
import torch
from support import INTERACTIONS, Equation, all_pairs, attraction, cloud

import torchmv as mv

# Each interaction, and its kernel.
CASES = {
    **{n: (INTERACTIONS[n], attraction) for n in ("fixed basis", "projected", "convolution")},
    "direct": (INTERACTIONS["direct"], attraction),
    "expansion": (INTERACTIONS["expansion"], lambda x, y: (y - x).sin()),
    "separable": (INTERACTIONS["separable"], lambda x, y: (y - x).sin()),
    "radial": (lambda: mv.Radial(lambda r: -torch.exp(-(r**2) / 4), vector=True), attraction),
    "rank": (INTERACTIONS["rank"], lambda x, y: (y < x) + 0.5 * (y == x)),
    "random batch": (lambda: mv.RandomBatch(attraction, 300), attraction),
}
OTHERS = {name: make for name, (make, _) in CASES.items()} | {"attention": mv.Attention}


@pytest.mark.parametrize("name", CASES)
def test_a_step_and_its_gradients_are_those_of_all_pairs_on_the_real_particles(name):
    make, kernel = CASES[name]
    field, real = make(), cloud(1, 400, 1).requires_grad_()
    tilt = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)

    def drift(t, x, law):
        return field(x, law.where(x > 0).reweight(tilt * x))

    x0 = torch.cat([torch.full((1, 9, 1), torch.nan), real], 1)
    options = {"t1": 0.1, "dt": 0.1, "seed": 0, "weights": x0[..., 0].isfinite().double()}
    found = (mv.solve(Equation(drift), x0, **options).x[:, 9:] - real) / 0.1
    expected = all_pairs(kernel, real, real, ((real > 0) * (tilt * real).exp())[..., 0])[0]
    tol = 0.1 if name == "random batch" else 1e-3
    torch.testing.assert_close(found, expected, atol=tol, rtol=0)
    gradients = (torch.autograd.grad(a.sin().mean(), (real, tilt)) for a in (found, expected))
    for ours, theirs in zip(*gradients, strict=True):
        assert (ours - theirs).norm() <= 3 * tol * theirs.norm() + 1e-12


@pytest.mark.parametrize("name", OTHERS)
def test_a_system_with_no_mass_feels_no_field_and_has_finite_gradients(name):
    field, x0 = OTHERS[name](), cloud(2, 300, 1).requires_grad_()
    alive = torch.tensor([True, False])[:, None].expand(2, 300)

    def drift(t, x, law):
        some = law.where(alive)
        return field(x, some) + some.mean() + some.covariance()[..., 0]

    x = mv.solve(Equation(drift), x0, t1=0.02, dt=0.01, seed=0).x
    assert torch.equal(x[1], x0[1])
    assert not torch.equal(x[0], x0[0])
    assert torch.autograd.grad(x.sin().sum(), x0)[0].isfinite().all()


def test_attention_to_an_event_is_attention_to_its_particles():
    x = cloud(50, 3)
    found = mv.Attention()(x, mv.Law(x).where(x[:, 0] > 0))
    torch.testing.assert_close(found, mv.Attention()(x, mv.Law(x[x[:, 0] > 0])))


def test_the_covariance_of_a_derived_law_and_its_gradient():
    real = cloud(30, 3).requires_grad_()
    x = torch.cat([real, torch.full((2, 3), torch.nan)])
    law = mv.Law(x, x[:, 0].isfinite().double()).where(x[:, 0] > 0).reweight(x[:, 1])
    weights = ((real[:, 0] > 0) * real[:, 1].exp())[:, None]
    weights = weights / weights.sum()
    offsets = real - (weights * real).sum(0)
    results = law.covariance()[0], offsets.T @ (weights * offsets)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(c.sin().sum(), real) for c in results))


@pytest.mark.parametrize("name", OTHERS)
def test_no_mass_gives_no_field_when_the_weights_have_a_gradient(name):
    x, logs = cloud(50, 1), torch.full((50,), -torch.inf, requires_grad=True)
    field = OTHERS[name]()(x, mv.Law(x).reweight(logs))
    assert not field.any()
    assert not torch.autograd.grad(field.sum(), logs)[0].any()
