"""Clouds without width, kernels without size, and batches of very unequal systems."""

import pytest
import torch
from support import cloud, swirl, true_error

import torchmv as mv

METHODS = [lambda profile, **o: mv.Projected(lambda x, y: profile(x - y), **o), mv.Convolution]
pytestmark = pytest.mark.parametrize("method", METHODS, ids=["projected", "convolution"])


def gradient_error(method, profile, y, parameter=None):
    gradients = []
    for interaction in (method(profile), mv.Direct(lambda x, y: profile(x - y))):
        x = y.clone().requires_grad_()
        loss = (interaction(x, mv.Law(x)) * y.cos() * cloud(*y.shape, seed=1).abs()).sum()
        gradients.append(torch.autograd.grad(loss, x if parameter is None else parameter)[0])
    return (gradients[0] - gradients[1]).norm() / gradients[1].norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("place", [0.0, 1.0])
def test_gradients_at_a_point_or_a_line_beside_a_cloud_that_needs_refining(method, place, dtype):
    batch, line = 3 * cloud(2, 1500, 1).to(dtype), cloud(2500, 2).to(dtype)
    batch[1], line[:, 1] = place, place
    for y in (batch, line):
        assert gradient_error(method, lambda z: torch.tanh(z + 0.5), y) < 5e-3


def test_the_gradient_of_a_kernel_that_starts_at_zero(method):
    strength = torch.zeros((), dtype=torch.float64, requires_grad=True)
    error = gradient_error(method, lambda z: strength * swirl(2 * z), 2 * cloud(2000, 1), strength)
    assert error < 1e-3


@pytest.mark.parametrize("width", [0, 1e-6, 1e-3])
def test_an_odd_kernel_on_a_point_mass_gives_no_false_alarm(method, width):
    sde, x0 = mv.McKeanVlasov(method(torch.tanh), 0.0), (1 + width * cloud(6000, 1)).float()
    solution = mv.solve(sde, x0, t1=0.1, dt=0.1)
    assert solution.error < 1e-4
    torch.testing.assert_close(solution.x, x0 + 0.1 * (x0 - x0.mean()), atol=3e-7, rtol=0)


def test_a_small_set_does_not_cost_a_large_one_its_strays(method):
    y, weights = cloud(2, 20_000, 1).float(), torch.ones(2, 20_000)
    y[0, :3] *= 1e5
    weights[1, :-20] = 0
    assert method(swirl).error(y, mv.Law(y, weights)) < 1e-4


@pytest.mark.parametrize(("size", "value"), [(1e-25, 1.0), (1e20, 1.0), (1.0, 1e-24)])
def test_the_size_of_kernel_and_values_does_not_matter(method, size, value):
    y, interaction = 3 * cloud(2000, 1).float(), method(lambda z: size * swirl(3 * z))
    values = value * y.cos()
    assert true_error(interaction, interaction.kernel, y, values=values) < 1e-4
    assert 0 < interaction.error(y, mv.Law(y), values) < 1e-4
