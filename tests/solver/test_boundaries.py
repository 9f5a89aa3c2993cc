"""Absorbing walls, and boundaries that are functions."""

import copy
import math

import pytest
import torch
from scipy.stats import norm
from support import Equation, attraction, cloud
from torch import nn

import torchmv as mv

SCHEMES = ["euler", "tamed", "heun", "milstein", "implicit"]
WALL = mv.Absorbing(-math.inf, 1.0)


def stopped(sde, x0, dt=0.25, **options):
    x = mv.solve(sde, x0, t1=1, dt=dt, seed=0, **options).x
    return (~sde.boundary.inside(x)).double().mean().item()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_bridge_counts_the_crossings_between_steps(scheme):
    found = stopped(Equation(0.0, 1.0, boundary=WALL), torch.zeros(50_000, 1), scheme=scheme)
    assert found == pytest.approx(0.317311, abs=0.006)  # At the steps alone it is 0.21.


def test_absorption_has_weak_order_one():
    """With a pull to the wall, exp(2t) (1 − X) is a Brownian motion on another clock."""
    exact = 2 * norm.cdf(-1 / math.sqrt((math.exp(4) - 1) / 4))
    sde = Equation(lambda t, x, law: 2 * (1 - x), 1.0, boundary=WALL)
    errors = [stopped(sde, torch.zeros(200_000, 1), dt) - exact for dt in (1 / 8, 1 / 32)]
    assert math.log(errors[0] / errors[1], 4) == pytest.approx(1, abs=0.15)


def test_two_walls_and_walls_on_some_axes():
    walls = mv.Absorbing((-1, -math.inf, -math.inf), (1, 1, math.inf))
    slab = sum(
        4 / math.pi * (-1) ** k / (2 * k + 1) * math.exp(-((2 * k + 1) ** 2) * math.pi**2 / 8)
        for k in range(3)
    )
    found = stopped(Equation(0.0, 1.0, boundary=walls), torch.zeros(50_000, 3))
    assert 1 - found == pytest.approx(slab * (1 - 0.317311), abs=0.006)


@pytest.mark.parametrize(
    ("sde", "shape"),
    [
        (Equation(0.0, torch.tensor([[0.6, 0.8]]), noise_dim=2), (50_000, 1)),
        (Equation(0.0, torch.ones(2, 1), noise_dim=1), (50_000, 2)),  # Both axes are one path.
        (Equation(0.0, 0.6, 0.8), (25_000, 4, 1)),
        (Equation(0.0, 0.0, torch.tensor([[0.6, 0.8]]), common_noise_dim=2), (50_000, 1, 1)),
    ],
)
def test_the_bridge_has_the_variance_of_all_the_noise(sde, shape):
    sde.boundary = WALL
    assert stopped(sde, torch.zeros(shape)) == pytest.approx(0.317311, abs=0.007)


def test_particles_on_one_path_are_absorbed_together():
    x = mv.solve(Equation(common=1.0, boundary=WALL), torch.zeros(500, 3, 1), t1=1, dt=0.5).x
    assert torch.equal(x[:, 0], x[:, 2])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_particle_stays_where_it_stopped_at_every_save_time(scheme):
    walls = mv.Absorbing((-0.3, -math.inf), (0.7, math.inf))
    sde = Equation(lambda t, x, law: law.mean() - x, lambda t, x, law: 1 + x / 4, boundary=walls)
    options = {"t1": 0.5, "dt": 0.1, "seed": 0, "scheme": scheme}
    xs = mv.solve(sde, torch.zeros(1000, 2), save_at=torch.linspace(0, 0.5, 21), **options).xs
    out = ~walls.inside(xs)
    assert 0.5 < out[-1].float().mean() < 1
    assert torch.equal(xs[:-1][out[:-1]], xs[1:][out[:-1]])
    assert torch.equal(xs[out][:, 0].unique(), torch.tensor([-0.3, 0.7]))
    assert torch.equal(xs[-1], mv.solve(sde, torch.zeros(1000, 2), **options).x)


def test_crossings_follow_the_seed_and_the_particle_also_with_given_increments():
    sde = Equation(0.0, 1.0, boundary=WALL)

    def run(count, seed):
        options = {"seed": seed, "increments": torch.zeros(2, count, 1)}
        return mv.solve(sde, torch.full((count, 1), 0.5), t1=1, dt=0.5, **options).x

    assert torch.equal(run(100, 0), run(300, 0)[:100])
    assert not torch.equal(run(100, 0), run(100, 1))


def test_a_wall_without_noise_stops_the_drift_and_its_gradient():
    x0 = torch.tensor([[-1.0], [0.6], [3.0]], requires_grad=True)
    x = mv.solve(Equation(1.0, 0.0, boundary=WALL), x0, t1=1, dt=0.25).x
    assert x.flatten().tolist() == [0, 1, 1]
    assert torch.autograd.grad(x.sum(), x0)[0].flatten().tolist() == [1, 0, 0]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_function_acts_once_a_step_on_the_state_at_its_end(scheme):
    def kick(t, x, law):
        return x + t + law.mean()

    sde = Equation(lambda t, x, law: x - law.mean(), 0.0, boundary=kick)
    options = {"t1": 1.0, "dt": 0.5, "scheme": scheme, "save_at": [0.25]}
    solution = mv.solve(sde, torch.ones(3, 1), **options)
    assert solution.x.flatten().tolist() == [6.0] * 3
    assert solution.xs.flatten().tolist() == [2.25] * 3


def test_a_boundary_may_be_a_method_or_a_function_in_the_body_of_the_class():
    class Method(mv.McKeanVlasov):
        def boundary(self, t, x, law):
            return x + 1

    class Function(mv.McKeanVlasov):
        boundary = lambda t, x, law: x + 1  # noqa: E731

    for sde in (Method(0.0, 0.0), Function(0.0, 0.0)):
        assert mv.solve(sde, torch.zeros(1, 1), t1=1, dt=0.5, context=torch.ones(())).x == 2


class Kick(nn.Module):
    def __init__(self):
        super().__init__()
        self.size = nn.Parameter(torch.tensor(0.1, dtype=torch.float64))
        self.field = mv.Projected(attraction, tol=1e-8)

    def forward(self, t, x, law):
        return x + self.size * self.field(x, law)


@pytest.mark.parametrize("recompute", [False, True])
def test_a_module_with_an_interaction_is_registered_and_gets_gradients(recompute):
    sde, x0 = copy.deepcopy(mv.McKeanVlasov(0.0, 0.0, boundary=Kick())), cloud(300, 1)
    (size,) = sde.parameters()
    x = mv.solve(sde, x0, t1=1, dt=0.25, recompute=recompute).x
    y = x0
    for _ in range(4):
        y = y + size * attraction(y[:, None], y[None]).mean(1)
    torch.testing.assert_close(x, y, atol=1e-7, rtol=0)
    found, expected = (torch.autograd.grad(z.square().sum(), size)[0] for z in (x, y))
    torch.testing.assert_close(found, expected, atol=0, rtol=1e-5)
    sde.boundary = WALL
    assert (sde.boundary, list(sde.parameters())) == (WALL, [])


def test_a_subclass_of_a_box_is_called_with_the_state_alone():
    class Shifted(mv.Periodic):
        def __call__(self, x):
            return super().__call__(x) + 10

    sde = mv.McKeanVlasov(1.5, 0.0, boundary=Shifted(0, 1))
    assert mv.solve(sde, torch.zeros(1, 1), t1=1, dt=1, scheme="heun").x == 10.5


@pytest.mark.parametrize(
    ("boundary", "error", "message"),
    [
        (mv.Absorbing, TypeError, "an instance"),
        (lambda x: x, TypeError, r"of \(t, x, law\)"),
        (lambda t, x, law: None, TypeError, "boundary must return"),
        (lambda t, x, law: x[..., 0], ValueError, r"shape \(3, 2\), got shape \(3,\)"),
        (lambda t, x, law: x / 0, mv.BlowUpError, "The boundary returned NaN"),
    ],
)
def test_a_bad_boundary_is_named(boundary, error, message):
    with pytest.raises(error, match=message):
        mv.solve(mv.McKeanVlasov(0.0, 0.0, boundary=boundary), torch.zeros(3, 2), t1=1, dt=1)


@pytest.mark.parametrize(
    ("name", "value"), [("sde_type", "stratonovich"), ("boundary", mv.Absorbing(-1, 2))]
)
def test_a_resumed_run_absorbs_alike_and_notices_another_equation(name, value, tmp_path):
    class Walled(Equation):
        boundary = WALL

    def run(t1, *callbacks):
        x0 = torch.zeros(500, 1)
        return mv.solve(Walled(0.0, 1.0), x0, t1=t1, dt=0.25, seed=0, callbacks=callbacks).x

    run(0.5, mv.Checkpoint(tmp_path))
    assert torch.equal(run(1.0, mv.Checkpoint(tmp_path, resume=True)), run(1.0))
    setattr(Walled, name, value)
    with pytest.raises(ValueError, match=f"sde.{name} was"):
        run(1.5, mv.Checkpoint(tmp_path, resume=True))
