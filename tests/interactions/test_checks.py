"""The error controller: what its probes find, what it warns of, and what it spends."""

import warnings
from unittest import mock

import draws
import pytest
import torch
from support import Equation, cloud, gaussian, swirl

import torchmv as mv
from torchmv._methods import controller
from torchmv._methods.probes import placement, sampling
from torchmv._methods.query import Query, operands


def softened(z):
    return z / (z.square().sum(-1, keepdim=True) + 1e-6)


def cored(z):
    return swirl(z) + 3e4 * z * torch.exp(-(z.square().sum(-1, keepdim=True) / 1e-6).clamp(max=40))


def projected(profile, **options):
    return mv.Projected(lambda x, y: profile(x - y), **options)


class Counted:
    """A profile that counts the values that it is asked for."""

    def __init__(self, profile):
        self.profile, self.values = profile, 0

    def __call__(self, z):
        self.values += z.shape[:-1].numel()
        return self.profile(z)


@pytest.mark.parametrize("seed", [*range(8), 3338])
def test_a_random_hard_case_is_within_twice_tol_or_warns(seed):
    case = draws.case(seed)
    with draws.without_all_pairs():
        result = case.run()
    error, loss = case.errors(result.field)
    if result.warned:
        assert error > case.tol / 3 or loss > 0.02
    else:
        assert error < 2 * case.tol


@pytest.mark.parametrize("method", [projected, mv.Convolution])
@pytest.mark.parametrize("profile", [softened, cored])
@pytest.mark.parametrize("shape", [(10_000, 2), (100_000, 2), (12, 2000, 2)])
def test_the_probes_find_a_clump(method, profile, shape):
    y = cloud(*shape).float()
    last = y.view(-1, *shape[-2:])[-1]
    last[700 : 700 + len(last) // 100] = last[0] + 5e-4 * cloud(len(last) // 100, 2, seed=1)
    with draws.without_all_pairs(dearest=0), pytest.warns(mv.AccuracyWarning, match="error"):
        method(profile, tol=1e-3 if profile is cored else 1e-2)(y, mv.Law(y))


@pytest.mark.parametrize("dim", [1, 3, 40])
def test_samples_and_probes_are_unbiased(dim):
    y, weights = cloud(30_000, dim), cloud(30_000, seed=1).exp()
    y[5000:5300] = 1 + 1e-4 * y[:300]
    query = Query(gaussian, *operands(y, law := mv.Law(y, weights), None), tol=1e-3)
    sample = sampling.thinned(query, 2048)[1].law
    found = placement.spread(y, law.weights, 128)
    found.append(placement.crowded(y, law.weights, None, law.weights, 128))
    probes = placement.at_quantiles(law.weights, found)
    for f in (
        lambda p: 1 + 0 * p[:, 0],
        lambda p: (p - 1).abs().amax(-1) < 0.01,
        lambda p: p[:, 0] ** 2,
    ):
        expected = float(f(y).double() @ law.weights)
        assert float(f(sample.particles).double() @ sample.weights) == pytest.approx(expected, 0.2)
        assert float(f(y[probes.rows]).double() @ probes.weights) == pytest.approx(expected, 0.3)


@pytest.mark.parametrize("method", [projected, mv.Convolution])
def test_a_field_that_is_lost_warns_though_tol_is_met(method):
    y = cloud(10_000, 1)
    y[1] = y[0] + 1e-10
    interaction = method(lambda z: torch.where(z == 0, 0, 1 / z), tol=0.05)
    with draws.without_all_pairs(dearest=0), pytest.warns(mv.AccuracyWarning, match="typical size"):
        interaction(y, mv.Law(y))


def test_the_error_of_radial_is_relative_to_the_kernels_size_at_each_point():
    case = draws.Case("", "Radial", 1e-3, True, None, *[cloud(1, 1500, 2)] * 2, None, None)
    case.profile = lambda squares: (squares + 1e-4) ** -1.5
    with draws.without_all_pairs():
        radial, law = case.interaction(), mv.Law(case.y)
        reported, field = radial.error(case.y, law), radial(case.y, law)
    assert 0 < reported == pytest.approx(case.errors(field)[0], rel=0.4)


def test_a_large_cloud_and_a_smooth_kernel_are_checked_on_a_sample():
    y, profile = cloud(300_000, 1).float(), Counted(swirl)
    projected(profile)(y, mv.Law(y))
    assert profile.values < len(y)


@pytest.mark.parametrize("method", [projected, mv.Convolution])
@pytest.mark.parametrize("steps", [0, 1, 12])
def test_no_call_asks_for_twice_the_values_that_direct_does(method, steps):
    y, profile = (cloud(1000, 3) / cloud(1000, 1, seed=1)).float(), Counted(softened)
    if steps:
        mv.solve(
            mv.McKeanVlasov(method(profile), 0.0), y, t1=steps * 1e-6, dt=1e-6, check_step=False
        )
    else:
        method(profile)(y, mv.Law(y))
    assert 1 <= profile.values / (max(steps, 1) * 1000**2) < 2


@pytest.mark.true_costs
@pytest.mark.parametrize("method", [projected, mv.Convolution])
def test_a_lone_call_tries_a_plan_only_where_all_pairs_take_longer(method):
    shares = []
    for count in (1200, 4000):
        y, profile = cloud(count, 1), Counted(swirl)
        method(profile)(y, mv.Law(y))
        shares.append(profile.values / count**2)
    assert 1 <= shares[0] < 1.001
    assert shares[1] < 0.05


@pytest.mark.true_costs
def test_a_search_that_gets_nowhere_turns_to_the_tree_while_it_can_afford_it():
    case = draws.case(211, count=4000)
    assert case.name.startswith("seed 211: Radial, rough, (1, 4613, 1)")
    result, (exact, sizes, _) = case.run(), case.exact()
    assert not result.all_pairs
    assert (result.field - exact).norm() < case.tol * sizes.norm()


@pytest.mark.true_costs
def test_a_check_that_costs_as_much_as_all_pairs_gives_way_to_them():
    y, x = cloud(200_000, 1), cloud(60, 1, seed=1)
    profile = Counted(lambda z: torch.exp(-z.square()) + 1e4 * torch.exp(-1e16 * z.square()))
    field = projected(profile)(x, mv.Law(y))
    assert profile.values < 1.05 * len(x) * len(y)
    torch.testing.assert_close(field, profile(x[:, None] - y).mean(1), rtol=1e-12, atol=0)


@mock.patch.object(controller, "_MANY_PAIRS", 500**2)
def test_a_fall_to_all_pairs_on_a_large_cloud_is_reported_once():
    y, interaction = cloud(500, 3), mv.Convolution(softened)
    for job in (
        lambda: interaction(y, mv.Law(y)),
        lambda: mv.solve(mv.McKeanVlasov(interaction, 0.1), y, t1=0.012, dt=0.001, seed=0),
    ):
        with pytest.warns(
            RuntimeWarning, match="500 pairs.*looser tol.*Radial.*RandomBatch"
        ) as got:
            job()
        assert len(got) == 1
    with warnings.catch_warnings(action="error"):
        mv.Convolution(softened, check=False)(y, mv.Law(y))


def test_a_plan_that_a_jump_makes_dear_is_reported():
    y = cloud(20_000, 2).float()

    def confidence(z):
        return -z * (z.square().sum(-1, keepdim=True) < 1)

    with pytest.warns(RuntimeWarning, match=r"jump.*tol=0.01 may cost \d+ times less"):
        mv.Convolution(confidence, tol=1e-3)(y, mv.Law(y))


def test_a_calm_solve_seldom_reviews_and_a_late_jolt_is_caught_at_once():
    def drift(t, x, law):
        return pull(x, law) + (0 if t < 0.2995 else 80 * x)

    pull, options = projected(swirl), {"dt": 0.001, "seed": 0, "check_step": False}
    with mock.patch.object(controller, "review", wraps=controller.review) as reviews:
        calm = mv.solve(Equation(drift), cloud(600, 1), t1=0.3, **options)
    assert reviews.call_count < 15
    found = mv.solve(Equation(drift), cloud(600, 1), t1=0.33, **options)
    pull = mv.Direct(lambda x, y: swirl(x - y))
    expected = mv.solve(Equation(drift), calm.x, t0=0.3, t1=0.33, **options)
    assert mv.strong_error(found.x, expected.x) < 1e-5


def test_an_error_that_grew_between_two_checks_is_reported():
    def drift(t, x, law):
        width = 1.0 if t < 0.955 else 0.2
        return 1e-3 * projected(lambda z: swirl(z / width))(x, law)

    with pytest.warns(mv.AccuracyWarning, match="had grown to"):
        solution = mv.solve(Equation(drift, 0.0), cloud(600, 1), t1=1.5, dt=0.01, seed=0)
    assert solution.error < 1e-4


@pytest.mark.parametrize("count", [3000, 10_000])
@pytest.mark.parametrize("values", [False, True])
def test_a_kernel_whose_squares_underflow_is_not_taken_for_one_that_vanishes(count, values):
    x = 1e-25 * cloud(count, 1).float()
    given = mv.Law(x), torch.full_like(x, 3.0) if values else None
    with pytest.warns(mv.AccuracyWarning, match="error"):  # A fixed basis rounds this cloud to 0.
        mv.Projected(lambda x, y: y - x, mv.Chebyshev(4))(x, *given)
    radial = mv.Radial(lambda r: (-r * r).exp(), vector=True)
    if count > 4096:  # All pairs are too many to fall back on.
        with pytest.warns(mv.AccuracyWarning, match="error"):
            radial(x, *given)
    else:
        field = radial(x, *given) / (3 if values else 1)
        torch.testing.assert_close(1e25 * field, 1e25 * (x - x.mean()), atol=1e-3, rtol=0)
