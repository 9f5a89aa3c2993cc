"""The error budget, against biases and deviations that are known in closed form."""

import math

import pytest
import torch
from support import attraction, cloud

import torchmv as mv
from torchmv._estimate.paths import as_drawn, dealt, doubled, halved
from torchmv._solver.grid import Grid
from torchmv._solver.inputs import OWN, Inputs
from torchmv._solver.problem import Equation, Problem
from torchmv._solver.schemes import SCHEMES
from torchmv._solver.seeding import Seeding


class Linear(mv.SDE):
    """The mean grows at the rate `own + shared`, so the spread of one system hides its error."""

    def __init__(self, own=-1.0, shared=0.0, sigma=1.0):
        super().__init__()
        self.own, self.shared, self.sigma = own, shared, sigma

    def drift(self, t, x, law):
        WORK.append(x.numel())
        return self.own * x + self.shared * law.mean()

    def diffusion(self, t, x, law):
        return self.sigma


WORK = []


def points(count, value=0.0):
    return torch.full((count, 1), value, dtype=torch.float64)


def estimate(sde, x0, observable=mv.Law.mean, **settings):
    return mv.estimate(sde, x0, observable, **{"t1": 1.0, "dt": 0.1, "seed": 0} | settings)


def test_the_value_is_that_of_solve_and_all_have_its_shape():
    x0, sde = torch.randn(2, 300, 3, generator=torch.Generator().manual_seed(0)), Linear()
    weights = torch.rand(2, 300, generator=torch.Generator().manual_seed(1))
    weights[0, 250:], x0[0, 250:] = 0, torch.nan
    result = estimate(sde, x0, weights=weights, t0=0.5, t1=1.03)
    x = mv.solve(sde, x0, t0=0.5, t1=1.03, dt=0.1, seed=0, weights=weights).x
    assert torch.equal(result.value, mv.Law(x, weights).mean())
    assert result.step_error.shape == result.sampling_error.shape == (2, 1, 3)
    assert (result.sampling_error > 0).all()


@pytest.mark.parametrize("scheme", ["euler", "heun"])
def test_the_step_error_bounds_the_bias_closely(scheme, capsys):
    result = estimate(Linear(sigma=1e-3), points(400, 10.0), scheme=scheme)
    bias = abs(float(result.value) - 10 / math.e)
    assert 1.05 * bias < float(result.step_error) < 1.4 * bias
    assert "halve dt" in capsys.readouterr().out


def test_a_wall_that_halves_the_order_is_allowed_for():
    class Clamped(Linear):
        def __init__(self):
            super().__init__(own=0.0)
            self.boundary = lambda t, x, law: x.clamp(min=0)

    result = estimate(Clamped(), points(40_000), dt=0.05)
    bias = math.sqrt(2 / math.pi) - float(result.value)
    assert bias < float(result.step_error + 2 * result.sampling_error) < 2 * bias


def test_the_sampling_error_is_that_between_systems():
    sde, count = Linear(own=-4.0, shared=5.0), 1000
    results = [estimate(sde, points(count), seed=seed, verbose=False) for seed in range(12)]
    deviation = math.sqrt(0.1 * sum(1.1 ** (2 * k) for k in range(10)) / count)
    stated = torch.stack([result.sampling_error for result in results]).mean()
    assert float(stated) == pytest.approx(deviation, rel=0.15)
    within = mv.solve(sde, points(count), t1=1.0, dt=0.1, seed=0).x.std() / math.sqrt(count)
    assert within < deviation / 3
    assert "raise N" in str(results[0])


def test_common_noise_counts_unless_it_is_given():
    def moments(law):
        return torch.cat([law.mean().flatten(), law.covariance().flatten()])

    model, x0 = mv.models.SystemicRisk(rho=0.6), points(3100)
    result = estimate(model, x0, moments)
    assert 0.4 < result.sampling_error[0] < 0.85  # It is ρ √t.
    assert result.sampling_error[1] < 0.012  # The variance does not feel that noise.
    given = torch.full((10, 1, 1), 0.1, dtype=torch.float64)
    conditional = estimate(model, x0, moments, common_increments=given)
    assert float(conditional.sampling_error[0]) == pytest.approx(0.8 / math.sqrt(3100), rel=0.4)
    assert abs(conditional.value[0] - 0.6) < 3 * conditional.sampling_error[0]


def test_it_takes_the_steps_of_at_most_five_solves():
    WORK.clear()
    estimate(Linear(), points(1000, 10.0))
    assert 4 <= sum(WORK) / (10 * 1000) <= 5


class Shifted(mv.Method):
    """The field 1 with an error of `share` times tol. It notes the tol of each batch of systems."""

    def __init__(self, share):
        self.share, self.seen = share, []

    def plan(self, query):
        self.seen += [query.tol] * (query.x.ndim == 3)
        return query.tol * self.share

    def apply(self, query, plan):
        return torch.full_like(query.x, 1 + plan)


def test_the_error_of_a_loose_tol_is_measured():
    field = mv.Approximation(lambda x, y: torch.ones_like(x), Shifted(0.25), tol=0.2)
    result = estimate(mv.McKeanVlasov(field, 0.01), points(800))
    assert float(result.value) == pytest.approx(1.05, abs=2e-3)
    assert float(result.interaction_error) == pytest.approx(0.05, rel=0.01)
    assert "lower tol" in str(result)
    assert field.tol == 0.2


@pytest.mark.parametrize(
    ("share", "sigma", "tols"),
    [(1e-3, 1.0, [0.01]), (0.5, 1e-3, [0.01, 1e-6])],
    ids=["harmless", "it shows"],
)
def test_small_systems_take_a_looser_tol_only_where_it_does_not_show(share, sigma, tols):
    field = mv.Approximation(lambda x, y: torch.ones_like(x), Shifted(share), tol=1e-6)
    result = estimate(mv.McKeanVlasov(field, sigma), points(1400).repeat(1, 2))
    assert field.method.seen == tols
    assert field.tol == 1e-6
    ratios = result.sampling_error / (sigma / math.sqrt(1400))
    assert ((ratios > 0.4) & (ratios < 2.5)).all()


def test_a_model_that_fails_at_a_looser_tol_is_solved_at_its_own():
    class Fragile(Linear):
        def diffusion(self, t, x, law):
            return (1.001 - self.field(x, law)).sqrt()

    sde = Fragile()
    sde.field = mv.Approximation(lambda x, y: torch.ones_like(x), Shifted(0.5), tol=1e-6)
    assert (estimate(sde, points(1400).repeat(1, 2)).sampling_error > 0).all()
    assert (sde.field.method.seen[0], sde.field.method.seen[-1]) == (0.01, 1e-6)


def test_a_looser_tol_leaves_the_sampling_error_of_a_real_kernel_as_it_is(monkeypatch):
    sde, x0 = mv.McKeanVlasov(mv.Projected(attraction), 0.5), cloud(5000, 2)
    loose = estimate(sde, x0, mv.Law.covariance, dt=0.1).sampling_error
    monkeypatch.setattr("torchmv._estimate.errors._LOOSEST", 0.0)
    tight = estimate(sde, x0, mv.Law.covariance, dt=0.1).sampling_error
    assert not torch.equal(loose, tight)
    torch.testing.assert_close(loose, tight, rtol=0.02, atol=0)


def test_a_broken_symmetry_is_reported_and_whole_systems_measure_it():
    model, x0 = mv.models.DesaiZwanzig(sigma=0.5), points(800)
    with pytest.warns(mv.AccuracyWarning, match="split=False"):
        estimate(model, x0, t1=12.0)
    assert 0.7 < estimate(model, x0, t1=12.0, split=False).sampling_error < 1.2


def problem_of(x0, grid):
    equation = Equation(Linear(), SCHEMES["euler"], mv.Law(x0), (), None)
    return Problem(equation, grid, Seeding(3, 0.0), 0.0, True)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("t1", [1.0, 0.93, 0.97, 0.95, 0.04])
def test_all_steps_see_one_brownian_path(t1, given):
    grid, fine = Grid.of(0, t1, 0.1), Grid.of(0, t1, 0.05)
    inputs = Inputs(problem := problem_of(points(20_000), grid))
    if given:
        lengths = torch.tensor([grid.length(k) for k in range(grid.steps)])[:, None, None]
        inputs = Inputs(problem.driven_by(cloud(grid.steps, 20_000, 1) * lengths.sqrt(), None))
    paths = as_drawn(inputs, OWN), halved(inputs, OWN, fine), doubled(inputs, OWN)
    grids = grid, fine, Grid.of(0, t1, 0.2)
    drawn = [
        torch.cat([p[k] for k in range(g.steps)], 1) for p, g in zip(paths, grids, strict=True)
    ]
    torch.testing.assert_close(drawn[1].sum(1), drawn[0].sum(1))
    torch.testing.assert_close(drawn[2].sum(1), drawn[0].sum(1))
    lengths = torch.tensor([fine.length(k) for k in range(fine.steps)], dtype=torch.float64)
    covariance = (drawn[1] / lengths.sqrt()).T.cov().reshape(fine.steps, -1)
    assert (covariance - torch.eye(fine.steps)).abs().max() < 0.04


@pytest.mark.parametrize("scheme", ["euler", "heun"])
@pytest.mark.parametrize("sigma", [0.7, torch.tensor([0.5, 2.0], dtype=torch.float64)])
@pytest.mark.parametrize("dt", [0.005, 0.02])
def test_a_path_that_is_never_stored_drives_a_solve_as_its_increments_do(dt, sigma, scheme):
    x0, grid = cloud(2, 70, 2), Grid.of(0, 2.137, dt)
    inputs = Inputs(problem_of(x0, Grid.of(0, grid.t1, 0.01)))
    path = halved(inputs, OWN, grid) if dt < 0.01 else doubled(inputs, OWN)
    stored = torch.stack([path[k] for k in range(grid.steps)])
    ends = [
        mv.solve(Linear(sigma=sigma), x0, t1=grid.t1, dt=dt, scheme=scheme, increments=given).x
        for given in (path, stored)
    ]
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize(("total", "systems"), [(168, 7), (174, 7), (1000, 13), (774, 31)])
def test_dealing_uses_each_row_once_and_keeps_both_tails(total, systems):
    hands = dealt(torch.arange(total)[:, None], systems)[..., 0]
    assert hands.shape == (systems, total // systems)
    assert (hands.T.flatten().diff() > 0).all()
    assert (hands.min(), hands.max()) == (0, total - 1)
    assert float(hands.double().mean()) == pytest.approx((total - 1) / 2, abs=0.1)


@pytest.mark.parametrize(
    ("observable", "error", "words"),
    [
        (3, TypeError, "observable"),
        (lambda law: [law.mean()], TypeError, "torch.stack"),
        (lambda law: law.mean() / 0, ValueError, "finite"),
    ],
)
def test_a_bad_observable_is_refused(observable, error, words):
    with pytest.raises(error, match=words):
        estimate(Linear(), points(10), observable)


def test_a_model_with_a_number_for_each_particle_is_told_what_to_do():
    sde = Linear(own=-torch.linspace(0, 1, 800)[:, None])
    with pytest.raises(RuntimeError, match="split=False"):
        estimate(sde, points(800))
    assert estimate(sde, points(800), split=False).sampling_error > 0


def test_the_warning_of_a_long_step_can_be_turned_off(recwarn):
    sde, x0 = Linear(own=-250.0), torch.ones(50, 1, dtype=torch.float64)
    settings = {"t1": 0.2, "dt": 0.01, "seed": 0, "verbose": False}
    mv.estimate(sde, x0, mv.Law.mean, check_step=False, **settings)
    assert not recwarn
    with pytest.warns(mv.AccuracyWarning, match="too long"):
        mv.estimate(sde, x0, mv.Law.mean, **settings)
