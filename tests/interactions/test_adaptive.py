"""`Projected` with no basis, and `Convolution`, against all pairs."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import all_pairs, attraction, cloud, gaussian, swirl, true_error

import torchmv as mv

KERNELS = {
    "scalar": lambda x, y: gaussian(x, y)[..., 0],
    "vector": attraction,
    "matrix": lambda x, y: (y - x)[..., None] * torch.cos(y / 2)[..., None, :],
    "growing": lambda x, y: (y - x) ** 3,
    "lopsided": lambda x, y: torch.tanh(y / 2 - x / 5 + 1),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("dim", "tol"), [(1, 1e-4), (1, 1e-10), (2, 1e-4), (3, 1e-3)])
def test_projected_meets_tol_for_every_kind_of_kernel(name, dim, tol):
    y = cloud(4000, dim) * (0.7 if dim == 3 else 1)
    assert true_error(mv.Projected(KERNELS[name], tol=tol), KERNELS[name], y) < tol


def with_strays(y):
    y[-3:] = torch.tensor([[300.0], [-2e4], [300.5]])
    return y


CLOUDS = {
    "far away": lambda d: 1e4 + cloud(6000, d),
    "a point": lambda d: torch.full((6000, d), 3.0),
    "a line": lambda d: cloud(6000, 1) * torch.tensor([1.0, 0.0])[:d],
    "a slanted line": lambda d: cloud(6000, 1).expand(-1, d),
    "strays": lambda d: with_strays(cloud(6000, d)),
    "heavy tails": lambda d: cloud(6000, d) / cloud(6000, 1, 4, seed=1).square().mean(-1).sqrt(),
    "two clusters": lambda d: cloud(6000, d) / 3 + 4 * cloud(6000, 1, seed=1).sign(),
}
METHODS = {
    "projected": lambda profile, **o: mv.Projected(lambda x, y: profile(x - y), **o),
    "convolution": mv.Convolution,
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("name", CLOUDS)
def test_awkward_clouds_meet_tol_in_float32_without_all_pairs(method, name, dim):
    def profile(z):
        profile.pairs += z.shape[:-1].numel()
        return swirl(z) + gaussian(z, 0)

    y, profile.pairs = CLOUDS[name](dim).float(), 0
    interaction = METHODS[method](profile)
    interaction(y, mv.Law(y))
    assert profile.pairs < 6000**2
    assert true_error(interaction, lambda x, y: profile(x - y), y) < 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_the_unit_of_length_does_not_matter(method, scale):
    y = (scale * cloud(3000, 1)).float()
    interaction = METHODS[method](lambda z: swirl(z / scale))
    assert true_error(interaction, lambda x, y: swirl((x - y) / scale), y) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_points_outside_the_cloud_and_systems_far_apart(method):
    y = cloud(3, 3000, 1) + torch.tensor([0.0, 50.0, -1e3])[:, None, None]
    x = y.mean(1, True) + torch.linspace(-9, 12, 2000)[:, None]
    assert true_error(METHODS[method](swirl), attraction, y, x, count=2000) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_weights_and_values(method):
    y, weights, values = cloud(2, 3000, 2), cloud(2, 3000, seed=1).exp(), cloud(2, 3000, 3, seed=2)
    interaction = METHODS[method](lambda z: gaussian(z, 0))
    assert true_error(interaction, gaussian, y, weights=weights, values=values) < 1e-4


def test_the_kernels_cost_does_not_grow_with_the_particles():
    def pairs(count):
        def kernel(x, y):
            seen.append(x.shape[:-1].numel())
            return gaussian(x, y)

        seen, y = [], cloud(count, 1).clamp(-3, 3)
        mv.Projected(kernel, check=False)(y, mv.Law(y))
        return sum(seen)

    assert pairs(200_000) == pairs(2000) < 10_000
    assert pairs(20) == 20 * 20


def distance(z):
    return z.square().sum(-1).sqrt()


@pytest.mark.parametrize(
    ("profile", "dim", "tol"),
    [
        (lambda z: torch.exp(-distance(z)), 1, 1e-4),
        (lambda z: torch.exp(-distance(z)), 2, 1e-4),
        (lambda z: torch.exp(-distance(z)), 3, 1e-3),
        (lambda z: (1 - distance(z)).clamp(min=0), 2, 1e-3),
        (lambda z: distance(z) < 0.5, 1, 1e-3),
        (lambda z: swirl(100 * z), 1, 1e-4),
    ],
)
def test_convolution_meets_tol_for_rough_and_narrow_profiles(profile, dim, tol):
    interaction = mv.Convolution(profile, tol=tol)
    assert true_error(interaction, lambda x, y: profile(x - y), cloud(20_000, dim).float()) < tol


@pytest.mark.parametrize("period", [(3.0,), (3.0, 5.0), (3.0, math.inf), (3.0, 3.0, 4.0)])
def test_a_periodic_convolution_takes_the_nearest_image(period):
    def kernel(x, y):
        lengths = torch.tensor(period).clamp(max=1e3).double()
        return swirl(5 * ((x - y + lengths / 2) % lengths - lengths / 2))

    interaction = mv.Convolution(lambda z: swirl(5 * z), period=period, tol=1e-3)
    assert true_error(interaction, kernel, 2 * cloud(5000, len(period))) < 1e-3


def test_a_kernel_too_rough_for_polynomials_warns_and_names_convolution():
    y, interaction = cloud(5000, 1), mv.Projected(lambda x, y: torch.exp(-20 * (x - y).abs()))
    with pytest.warns(mv.AccuracyWarning, match=r"error of \d.*mv.Convolution") as caught:
        found = true_error(interaction, interaction.kernel, y, count=2000)
    assert len(caught) == 1
    assert found / 2 < interaction.error(y, mv.Law(y)) < 2 * found


@given(st.sampled_from(list(METHODS)), st.integers(0, 100), st.integers(1, 500))
def test_neither_order_nor_padding_changes_the_field(method, seed, padding):
    y, interaction = cloud(1000, 1, seed=seed) * (1 + seed / 50), METHODS[method](swirl)
    order = torch.randperm(1000 + padding, generator=torch.Generator().manual_seed(seed))
    junk = torch.tensor([torch.nan, 1e30, 0.0]).repeat(padding)[:padding, None]
    padded, real = torch.cat([y, junk])[order], order < 1000
    found = interaction(padded, mv.Law(padded, real))
    assert found.isfinite().all()
    torch.testing.assert_close(
        found[real], interaction(y, mv.Law(y))[order[real]], atol=1e-12, rtol=0
    )


def test_a_weightless_particle_beside_the_cloud_gets_its_own_field():
    y = torch.cat([cloud(2000, 1), torch.tensor([[5.0], [-4.5]])])
    weights = (torch.arange(2002) < 2000).double()
    found = mv.Projected(attraction)(y, mv.Law(y, weights))[-2:]
    torch.testing.assert_close(found, all_pairs(attraction, y[-2:], y[:2000])[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_solve_follows_a_cloud_that_spreads_and_contracts(method):
    def profile(z):
        if z.shape[-3] == z.shape[-2] or z.shape[-2] == 1:
            sizes.append(z.shape[-3])
        return swirl(2 * z)

    class Breathing(mv.McKeanVlasov):
        def drift(self, t, x, law):
            return super().drift(t, x, law) + 8 * x * torch.cos(math.pi * t)

    sizes, x0, options = [], 0.2 * cloud(700, 1), {"t1": 1.2, "dt": 0.01, "seed": 0}
    tol = 1e-6 if method == "projected" else 1e-9  # The first grid must not be fine enough.
    found = mv.solve(Breathing(METHODS[method](profile, tol=tol), 0.1), x0, **options)
    assert sizes[-1] < max(sizes) > sizes[10]
    exact = mv.solve(Breathing(mv.Direct(lambda x, y: swirl(2 * (x - y))), 0.1), x0, **options)
    assert mv.strong_error(found.x, exact.x) < 1e-4
    assert found.error < tol


def test_a_solve_keeps_up_with_an_error_that_grows_in_a_cloud_of_fixed_size():
    class Narrowing(mv.SDE):
        def __init__(self):
            super().__init__()
            self.near = mv.Projected(lambda x, y: torch.exp(-self.sharpness * (x - y) ** 2))

        def drift(self, t, x, law):
            self.sharpness = 1 + 0.2 * (t - 20).clamp(min=0)
            field, pairs = self.near(x, law), torch.exp(-self.sharpness * (x[::40] - x.T) ** 2)
            gaps = field[::40, 0] - pairs.mean(1)
            errors[int(t)] = (gaps.square().mean() / pairs.square().mean()).sqrt()
            return 0.0

        def diffusion(self, t, x, law):
            return 0.0

    errors = {}
    mv.solve(Narrowing(), torch.linspace(-3, 3, 2000)[:, None], t1=60, dt=1, seed=0)
    assert max(errors.values()) < 1e-4
