"""Fixed bases, exact interactions, random batches, and what all of them refuse."""

import warnings

import pytest
import torch
from support import INTERACTIONS, all_pairs, attraction, cloud, gaussian, sine_expansion, true_error

import torchmv as mv


@pytest.mark.parametrize(
    ("interaction", "kernel", "dim", "bound"),
    [
        (sine_expansion(), lambda x, y: (y - x).sin(), 1, 1e-12),
        (INTERACTIONS["separable"](), lambda x, y: (y - x).sin(), 2, 1e-12),
        (mv.Rank(), lambda x, y: y <= x, 1, 1e-12),
        (mv.Rank(0.25), lambda x, y: 0.75 * (y < x) + 0.25 * (y <= x), 1, 1e-12),
        (mv.Direct(attraction), attraction, 2, 1e-12),
        (mv.Projected(gaussian, mv.Hermite(40)), gaussian, 1, 1e-8),
        (mv.Projected(gaussian, mv.Hermite(16)), gaussian, 2, 1e-4),
        (mv.Projected(attraction, mv.Chebyshev(40, -5, 6)), attraction, 1, 1e-10),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_fields_agree_with_all_pairs(interaction, kernel, dim, bound, weighted):
    y = cloud(2, 900, dim).round(decimals=2)
    extras = (
        {"weights": cloud(2, 900, seed=1).exp(), "values": cloud(2, 900, 2)} if weighted else {}
    )
    assert true_error(interaction, kernel, y, **extras) < bound
    assert true_error(interaction, kernel, y, x=cloud(2, 50, dim, seed=3), **extras) < bound


@pytest.mark.parametrize(
    "method", [mv.Direct, mv.Projected, lambda k: mv.Convolution(lambda z: k(z, 0))]
)
@pytest.mark.parametrize(
    ("out", "values"), [((), (3,)), ((2,), ()), ((2,), (2,)), ((2, 1), (3,)), ((2,), (3, 1))]
)
def test_values_broadcast_against_the_kernel(method, out, values):
    factors, y, v = cloud(out), cloud(2000, 1), cloud(2000, *values, seed=1)
    rank = max(len(out), len(values))

    def kernel(x, y):
        return gaussian(x, y).reshape(*x.shape[:-1], *[1] * len(out)) * factors

    plain = torch.einsum("ij,j...->i...", gaussian(y[:, None], y)[..., 0], v) / 2000
    expected = plain.reshape(2000, *[1] * (rank - len(values)), *values) * factors
    torch.testing.assert_close(method(kernel)(y, mv.Law(y), v), expected, atol=2e-4, rtol=0)


def test_a_conditional_expectation_is_a_ratio_of_two_fields():
    state = cloud(100_000, 2)
    state[:, 1] = 2 * state[:, 0] + 0.3 * state[:, 1]
    near, x = mv.Convolution(lambda z: gaussian(z / 0.1, 0)), torch.tensor([[-1.0], [0.5]]).double()
    law = mv.Law(state).map(lambda s: s[..., :1])
    torch.testing.assert_close(
        near(x, law, state[:, 1:]) / near(x, law), 2 * x / 1.01, atol=0.015, rtol=0
    )


@pytest.mark.parametrize("weights", [None, torch.arange(40.0) % 4])
def test_random_batches_are_unbiased_and_report_their_error(weights):
    y, x = cloud(40, 6), cloud(1, 6, seed=1).expand(20_000, 6)
    interaction, law = mv.RandomBatch(lambda x, y: (y - x).tanh(), 4), mv.Law(y, weights)
    exact, size = all_pairs(interaction.kernel, x[:1], y, weights)
    field = interaction(x, law)
    assert ((field.mean(0) - exact).abs() < 4 * field.std(0) / 20_000**0.5).all()
    spread = float((field - exact).square().mean().sqrt() / size)
    assert interaction.error(x, law) == pytest.approx(spread, rel=0.15)


def test_random_batches_follow_the_seed_and_change_with_the_step():
    def moves(seed):
        sde = mv.McKeanVlasov(mv.RandomBatch(lambda x, y: y, 1), 0.0)
        options = {"t1": 2e-6, "dt": 1e-6, "save_at": [0, 1e-6, 2e-6], "seed": seed}
        return mv.solve(sde, cloud(2000, 1), **options).xs.diff(dim=0)[..., 0]

    assert torch.equal(moves(1), moves(1))
    correlations = torch.corrcoef(torch.cat([moves(1), moves(2)])) - torch.eye(4)
    assert correlations.abs().max() < 0.1


def test_the_papers_model_far_from_its_basis_warns_once_and_projected_is_right():
    x0, options = 10 + cloud(1500, 1), {"t1": 1.0, "dt": 0.05, "seed": 0}
    with pytest.warns(mv.AccuracyWarning, match=r"error of 0\.\d.*mv.Projected") as caught:
        mv.solve(mv.models.GaussianConvolution(), x0, **options)
    assert len(caught) == 1
    assert mv.solve(mv.models.GaussianConvolution(check=False), x0, **options).error is None
    found, exact = (
        mv.solve(mv.McKeanVlasov(i(gaussian), 0.1), x0, **options)
        for i in (mv.Projected, mv.Direct)
    )
    assert mv.strong_error(found.x, exact.x) < 1e-4


def test_a_cloud_that_leaves_its_basis_and_returns_is_caught():
    class Excursion(mv.models.GaussianConvolution):
        def drift(self, t, x, law):
            return 0 * super().drift(t, x, law) + 30 * torch.cos(torch.pi * t)

    with pytest.warns(mv.AccuracyWarning):
        solution = mv.solve(Excursion(), cloud(500, 1), t1=1.0, dt=0.002, seed=0)
    assert solution.error < 1e-4


@pytest.mark.parametrize("share", [0.01, 1e-4])
def test_a_small_part_of_a_large_cloud_outside_the_basis_is_caught(share):
    y = cloud(100_000, 1, dtype=torch.float32)
    y[1234 : 1234 + int(share * len(y))] = 1.0
    y[1234 : 1234 + int(share * len(y))] += 9
    interaction = mv.Projected(lambda x, y: torch.tanh(y - x), mv.Chebyshev(30, -6, 6))
    with pytest.warns(mv.AccuracyWarning):
        interaction(y, mv.Law(y))


@pytest.mark.parametrize("order", [4, 10, 16])
def test_the_reported_error_is_the_true_one(order):
    y, interaction = cloud(3000, 1), mv.Projected(gaussian, mv.Hermite(order), check=False)
    truth = true_error(interaction, gaussian, y, count=3000)
    assert interaction.error(y, mv.Law(y)) == pytest.approx(truth, rel=0.3)


def singular(x, y):
    return 1 / (x - y)


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize(
    ("build", "shape", "message"),
    [
        (lambda: mv.Projected(lambda x, y: (x - y).sum()), (5000, 1), r"got \(\) for points"),
        (lambda: mv.Direct(lambda x, y: (x - y).sum(-2)), (50, 1), r"starts with \(50, 50\)"),
        (lambda: mv.Convolution(lambda z: 1.0), (5000, 1), "tensor.*1.0"),
        (lambda: mv.Projected(singular), (5000, 1), "not finite.*soften"),
        (lambda: mv.Projected(lambda x, y: (x - y).sqrt()), (5000, 3), "not finite"),
        (lambda: mv.Convolution(torch.reciprocal), (5000, 2), "not finite"),
        (lambda: mv.Direct(singular), (50, 1), r"^(?!.*mv.Direct).*not finite.*mv.Radial"),
        (lambda: mv.Projected(gaussian), (10**5, 4), "not 4.*RandomBatch"),
        (lambda: mv.Convolution(torch.sin), (10**5, 4), "not 4.*RandomBatch"),
        (lambda: mv.Projected(gaussian, mv.Hermite(20)), (100, 8), "RandomBatch"),
        (lambda: mv.Projected(gaussian, tol=1e-9), (100, 1), "1e-09.*float64"),
        (lambda: mv.Expansion(torch.sin, mv.Hermite(3)), (100, 1), r"starts with \(100, 4\)"),
        (lambda: mv.Separable(torch.sin, lambda y: y[..., :1]), (100, 2), "number of terms"),
        (lambda: mv.Rank(), (100, 2), "line"),
        (lambda: mv.Projected(gaussian, tol=0), (9, 1), "tol"),
        (lambda: mv.Projected(gaussian, 20), (9, 1), "basis"),
        (lambda: mv.RandomBatch(gaussian, 0), (9, 1), "size"),
        (lambda: mv.Projected(mv.NeuralKernel(2)), (9, 1), "dim=2"),
    ],
)
def test_bad_kernels_and_settings_get_a_clear_error(build, shape, message, solved):
    def use(interaction, y):
        if solved:
            mv.solve(mv.McKeanVlasov(interaction, 0.1), y, t1=0.1, dt=0.1)
        else:
            interaction(y, mv.Law(y))

    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((TypeError, ValueError), match=message),
    ):
        use(build(), cloud(*shape).float())


@pytest.mark.parametrize("name", INTERACTIONS)
def test_bad_arguments_get_a_clear_error(name):
    interaction, y = INTERACTIONS[name](), cloud(500, 1)
    broken = torch.where(y > 2, torch.nan, y)
    cases = {
        "mv.Law": (y, y),
        "coordinates": (cloud(5, 2), mv.Law(y)),
        r"values.*\(7,\)": (y, mv.Law(y), torch.ones(7)),
        "not finite": (broken, mv.Law(broken)),
    }
    for message, arguments in cases.items():
        with pytest.raises((TypeError, ValueError), match=message):
            interaction(*arguments)
