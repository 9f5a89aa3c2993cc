"""Each model against values computed without particles."""

import math

import pytest
import torch

import torchmv as mv
from torchmv import models

SYSTEMS = 32


def normal(count, mean=0.0, std=0.0, systems=SYSTEMS):
    generator = torch.Generator().manual_seed(1)
    return mean + std * torch.randn(systems, count, 1, generator=generator, dtype=torch.float64)


def final(model, x0, t1, dt, scheme="heun"):
    return mv.solve(model, x0, t1=t1, dt=dt, seed=0, scheme=scheme, compile=False).x[..., 0]


def assert_estimates(samples, expected, *, bias, within):
    """Allow 4 standard errors of the systems' mean and the scheme's bias, but `within` at most."""
    tolerance = 4 * float(samples.std()) / len(samples) ** 0.5 + bias
    assert tolerance < within
    assert float(samples.mean()) == pytest.approx(expected, abs=tolerance)


def modulus(x, k=1):
    return torch.hypot(torch.cos(k * x).mean(-1), torch.sin(k * x).mean(-1))


@pytest.mark.parametrize(
    ("power", "scheme", "dt", "mean", "variance", "bias"),
    [
        (2, "heun", 0.05, 0.757097, 0.518693, 5e-4),
        (3, "heun", 0.05, 0.722193, 0.514593, 5e-4),
        (2, "euler", 0.02, 0.760504, 0.524248, 0),  # The limit of the scheme itself.
    ],
)
def test_hermite_affine(power, scheme, dt, mean, variance, bias):
    x = final(models.HermiteAffine(power), normal(8000), 1, dt, scheme)
    assert_estimates(x.mean(-1), mean, bias=bias, within=9e-3)
    assert_estimates(x.var(-1), variance, bias=bias, within=9e-3)


def test_gaussian_convolution():
    # Quantiles in place of draws leave only the sampling error of the weak noise.
    levels = (torch.arange(4000, dtype=torch.float64) + 0.5) / 4000
    x0 = torch.special.ndtri(levels)[:, None].expand(SYSTEMS, -1, -1)
    x = final(models.GaussianConvolution(), x0, 1, 0.05)
    assert_estimates(x.mean(-1), 0.574843, bias=1e-4, within=2e-3)
    assert_estimates(x.var(-1), 1.073981, bias=3e-4, within=4e-3)


def test_kuramoto_modes_and_wrapped_density():
    model = models.Kuramoto([1.0, 0.5])
    x = final(model, normal(4000, 1.0), 1, 0.025)
    assert_estimates(modulus(x), 0.842947, bias=1e-3, within=5e-3)
    assert_estimates(modulus(x, 2), 0.536414, bias=1e-3, within=1e-2)
    exact = model.exact(1.0)
    assert_estimates(x.var(-1), exact.variance(1), bias=2e-3, within=2e-2)

    # Sampling adds at most K / (πN) to the squared distance, and each system's phase wanders.
    pdf = mv.density(x.reshape(-1, 1), mv.Fourier(10))
    distance = float(pdf.l2_distance(lambda points: exact.pdf(1, points)))
    assert distance < 2 * math.sqrt(10 / (math.pi * x.numel()))
    assert float(pdf.mass()) == pytest.approx(1)


def test_kuramoto_orders_above_a_coupling_of_one():
    x = final(models.Kuramoto([2.0]), normal(1000, std=0.7), 4.5, 0.075)
    assert_estimates(modulus(x), 0.831462, bias=2e-3, within=1e-2)


def test_kuramoto_only_fluctuates_below_a_coupling_of_one():
    x0 = 2 * math.pi * torch.rand(500, 100, 1, dtype=torch.float64)
    x = final(models.Kuramoto([0.5]), x0, 10, 0.2)
    # N E r² tends to 1 / (1 − c), and falls short of it by O(1 / N).
    assert_estimates(100 * modulus(x) ** 2, 2.0, bias=0.1, within=0.5)


def test_desai_zwanzig_on_both_sides_of_the_transition():
    sigma = torch.tensor([0.6, 0.8, 1.3]).view(3, 1, 1, 1)
    x0 = normal(1000, 0.7, systems=16).expand(3, -1, -1, -1)
    means = final(models.DesaiZwanzig(sigma=sigma), x0, 15, 0.04).mean(-1)
    assert_estimates(means[0], 0.872981, bias=1e-3, within=2e-2)
    assert_estimates(means[1], 0.666138, bias=3e-3, within=4e-2)
    assert_estimates(means[2], 0.0, bias=5e-3, within=1e-1)


@pytest.mark.parametrize("factor", [0.999, 1.0, 1.001])
def test_desai_zwanzig_loses_its_order_at_the_critical_noise(factor):
    # The stationary density given a mean m is exp(2 ∫ drift / σ²). Order appears where that
    # density's mean grows faster than m.
    model = models.DesaiZwanzig(sigma=0.955978 * factor)
    x = torch.linspace(-4, 4, 8001, dtype=torch.float64)[:, None]
    m = x.new_full((1, 1), 1e-4)
    t, law = x.new_zeros(()), mv.Law(m)
    potential = torch.cumulative_trapezoid(model.drift(t, x, law), x, dim=0)
    weights = torch.softmax(2 * potential / model.diffusion(t, x, law) ** 2, dim=0)
    # The slope is proportional to 1 / σ.
    assert float((weights * x[1:]).sum() / m) == pytest.approx(1 / factor, abs=5e-6)


class KloedenShardlow(mv.SDE):
    def drift(self, t, x, law):
        return 2 * x + law.mean() - x * law.mean(torch.square)

    def diffusion(self, t, x, law):
        return x


def test_a_drift_that_depends_on_two_moments():
    def limit(steps):
        """The first two moments under Euler's scheme, for infinitely many particles."""
        first, second, h = 1.0, 1.0, 1 / steps
        for _ in range(steps):
            growth = 1 + h * (2 - second)
            second = (growth**2 + h) * second + (2 * growth + h) * h * first**2
            first = (growth + h) * first
        return first, second

    assert limit(200_000) == pytest.approx((1.384977, 3.130670), abs=2e-5)
    x = final(KloedenShardlow(), normal(4000, 1.0), 1, 0.02, "euler")
    first, second = limit(50)
    assert_estimates(x.mean(-1), first, bias=2e-3, within=2e-2)
    assert_estimates(x.square().mean(-1), second, bias=2e-3, within=8e-2)


def test_burgers():
    x = final(models.Burgers(), normal(1000), 1, 0.01, "euler")
    for point, probability in [(0.0, 0.235938), (0.5, 0.5), (1.0, 0.764062)]:
        assert_estimates((x <= point).double().mean(-1), probability, bias=2e-3, within=1.5e-2)
    assert_estimates(x.var(-1), models.Burgers().exact().variance(1), bias=5e-3, within=2e-2)


def test_shimizu_yamada():
    x = final(models.ShimizuYamada(0.5, 1.5, 0.7), normal(4000, 2.0), 1, 0.025)
    assert_estimates(x.mean(-1), 2 * math.exp(-0.5), bias=1e-4, within=1e-2)
    assert_estimates(x.var(-1), 0.49 * (1 - math.exp(-4)) / 4, bias=1e-4, within=3e-3)


@pytest.mark.parametrize("order", [20, 31, 60])
def test_the_convolution_has_its_kernels_derivatives_at_zero_and_far_out(order):
    y = normal(50, std=0.5, systems=1)[0].float()
    model, law = models.GaussianConvolution(order, check=False), mv.Law(y)

    def derivatives(field):
        x = torch.tensor([0.0, 1e-16, 30.0, -300.0, 1e6])
        slopes = torch.func.grad(lambda x: torch.vmap(field)(x).sum())(x)
        return slopes, torch.vmap(torch.func.jacfwd(torch.func.jacfwd(field)))(x)

    found = derivatives(lambda x: model.drift(0.0, x.view(1, 1), law).sum())
    exact = derivatives(lambda x: torch.exp(-((x - y) ** 2) / 2).mean())
    torch.testing.assert_close(found, exact, check_dtype=False)
    assert model.drift(0.0, torch.tensor([[math.inf], [-3e38]]), law).tolist() == [[0], [0]]
