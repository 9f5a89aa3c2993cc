"""Backward passes that are given a gradient with no numbers at its address."""

import pytest
import torch
from support import attraction, cloud, gaussian

import torchmv as mv

FIELDS = {
    "line": (lambda: mv.Projected(attraction), 1),
    "plane": (lambda: mv.Projected(attraction, tol=1e-2), 2),
    "basis": (lambda: mv.Projected(gaussian, mv.Hermite(8), check=False), 2),
    "mesh": (lambda: mv.Convolution(lambda z: attraction(z, 0), tol=1e-2), 2),
    "tree": (lambda: mv.Radial(lambda r: -1 / (r + 0.01), vector=True, tol=1e-2), 2),
    "pairs": (lambda: mv.Direct(attraction), 1),
}


@pytest.fixture(params=FIELDS)
def case(request):
    """Particles, and where one noisy step takes them."""
    make, dim = FIELDS[request.param]
    x = cloud(300 if request.param == "pairs" else 4000, dim).requires_grad_()
    return x, mv.solve(mv.McKeanVlasov(make(), 0.3), x, t1=0.1, dt=0.1, seed=0).x, make


def test_a_sign_passes_back_zeros(case):
    x, y, make = case
    for result in (y, make()(x, mv.Law(x))):
        assert not torch.autograd.grad(result.sgn().sum(), x)[0].any()


def test_second_derivatives_pass_through_abs(case):
    x, _, make = case
    field = make()(x, mv.Law(x))

    def second(loss):
        (slope,) = torch.autograd.grad(loss.sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), x, retain_graph=True)

    torch.testing.assert_close(second(field.abs()), second(field * field.detach().sign()))


def test_a_batch_of_gradients_equals_each_alone(case):
    x, y, _ = case
    seeds = cloud(2, *y.shape, seed=1)
    alone = [torch.autograd.grad(y, x, seed, retain_graph=True)[0] for seed in seeds]
    (together,) = torch.autograd.grad(y, x, seeds, is_grads_batched=True)
    torch.testing.assert_close(together, torch.stack(alone))
