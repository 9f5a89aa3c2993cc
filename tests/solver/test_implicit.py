"""The implicit scheme: its equation, its gradients and its failures."""

import pytest
import torch
from support import INTERACTIONS, Equation, cloud

import torchmv as mv
from torchmv._solver.callbacks import resumable


def solve(sde, x0, **options):
    return mv.solve(sde, x0, scheme="implicit", seed=0, **options).x


def superlinear(t, x, law):
    m1, m2, m3 = law.mean(lambda y: torch.cat([y, y**2, y**3], -1)).split(1, -1)
    return x - x**3 / 4 - (x**3 - 3 * x**2 * m1 + 3 * x * m2 - m3)


def test_the_superlinear_model_from_a_wide_start():
    cube, half = mv.Projected(lambda x, y: (x - y) ** 3), 10 * cloud(4000, 1).float()
    sde = Equation(lambda t, x, law: x - x**3 / 4 - cube(x, law), 1.0)
    x = solve(sde, torch.cat([half, -half]), t1=0.1, dt=1e-3)
    assert x.square().mean() == pytest.approx(1.167, rel=0.05)
    x = solve(Equation(superlinear, 1.0), x, t0=0.1, t1=2, dt=1e-2)
    assert x.square().mean() == pytest.approx(0.391, rel=0.05)


def chain(t, x, law):
    return 100 * (x.roll(1, -1) + x.roll(-1, -1) - 2 * x) - x * x.square().sum(-1, keepdim=True)


# Each drift pulls particles together, so that y is the one state from which x = y − h a(y).
DRIFTS = {
    "mild": (lambda t, x, law: law.mean().sin() - x, (50, 1)),
    "superlinear": (superlinear, (50, 1)),
    "few particles": (superlinear, (20, 2, 1)),
    "quintic": (lambda t, x, law: -((3 * x) ** 5), (50, 1)),
    "exponential": (lambda t, x, law: -(2 * x).sinh(), (50, 1)),
    "saturating": (lambda t, x, law: -100 * (5 * x).tanh(), (50, 1)),
    "stiff pull": (lambda t, x, law: 1e3 * (law.mean() - x) + 1, (2, 50, 2)),
    "stiff mean": (lambda t, x, law: -1e3 * law.mean(), (50, 1)),
    "rotation": (lambda t, x, law: 1e3 * x.flip(-1) * x.new_tensor([1, -1]), (50, 2)),
    "many dimensions": (chain, (10, 18)),
}


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 2e-3), (torch.float64, 1e-7)])
@pytest.mark.parametrize("name", DRIFTS)
def test_a_step_solves_its_equation(name, dtype, tol):
    drift, shape = DRIFTS[name]
    y = cloud(*shape)
    x = y - 0.1 * drift(0.1, y, mv.Law(y))
    found = solve(Equation(drift), x.to(dtype), t1=0.1, dt=0.1)
    torch.testing.assert_close(found.double(), y, atol=tol, rtol=0)


def test_a_stiff_drift_is_stable_and_raises_no_warning():
    """The variance of the recursion x ← x / (1 + 250 h) + ΔW."""
    x = solve(Equation(lambda t, x, law: -250 * x, 1.0), cloud(10_000, 1), t1=0.1, dt=0.01)
    assert x.var() == pytest.approx(0.01 / (1 - 3.5**-2), rel=0.04)


@pytest.mark.parametrize("x0", [cloud(100, 1), torch.ones(1, 1)])
def test_a_step_that_turns_growth_into_decay_gets_a_warning(x0):
    with pytest.warns(mv.AccuracyWarning, match="dt=0.01 is too long.*repels"):
        solve(Equation(lambda t, x, law: 250 * x), x0, t1=0.05, dt=0.01)


@pytest.mark.parametrize("name", INTERACTIONS)
def test_each_interaction_serves_a_stiff_step_with_padding_and_gradients(name):
    strength = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
    x0, weights = cloud(60, 1).requires_grad_(), (torch.arange(60) < 50).double()

    def loss(strength, x0):
        padded = torch.where(weights[:, None] > 0, x0, torch.nan)
        sde = mv.McKeanVlasov(INTERACTIONS[name](strength), 0.1)
        return solve(sde, padded / 3, t1=0.1, dt=0.1, weights=weights)[:50].sin().square().sum()

    found = torch.autograd.grad(loss(strength, x0), (strength, x0), materialize_grads=True)
    with torch.no_grad():
        way = cloud(60, 1, seed=1)
        up, down = (loss(strength + 10 * e, x0 + e * way) for e in (1e-6, -1e-6))
    slope = 10 * found[0] + (found[1] * way).sum()
    torch.testing.assert_close(slope, (up - down) / 2e-6, atol=0, rtol=1e-3)


def linear(rate, x0, **options):
    sde = Equation(lambda t, x, law: rate * (law.mean() / 2 - x))
    return solve(sde, x0, t1=0.2, dt=0.1, **options).square().sum()


@pytest.mark.parametrize("start", [cloud(20, 2), 0 * cloud(20, 2) + 1])
def test_gradients_are_those_of_the_closed_form(start):
    rate, x0 = torch.tensor(50.0).double().requires_grad_(), start.clone().requires_grad_()
    x = (x0 - x0.mean(0)) / (1 + rate / 10) ** 2 + x0.mean(0) / (1 + rate / 20) ** 2
    expected = torch.autograd.grad(x.square().sum(), (rate, x0))
    for found in [
        torch.autograd.grad(linear(rate, x0), (rate, x0)),
        torch.autograd.grad(linear(rate, x0, recompute=True), (rate, x0)),
        torch.func.grad(linear, (0, 1))(rate, x0),
        [g[0] for g in torch.vmap(torch.func.grad(linear, (0, 1)), (None, 0))(rate, x0[None])],
    ]:
        torch.testing.assert_close(tuple(found), expected)


def test_other_derivatives_are_refused():
    rate, x0 = torch.tensor(50.0).double().requires_grad_(), cloud(20, 1)
    (slope,) = torch.autograd.grad(linear(rate, x0), rate, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives"):
        torch.autograd.grad(slope, rate)
    with pytest.raises(RuntimeError, match="first derivatives"):
        torch.func.jvp(lambda x: linear(50.0, x), (x0,), (x0,))


def test_a_step_with_no_solution_says_so():
    with pytest.raises(mv.BlowUpError, match=r"t = 0\.5 did not converge"):
        solve(Equation(lambda t, x, law: x * x), torch.ones(2, 1), t1=1, dt=0.5)
    with pytest.raises(mv.BlowUpError, match="The drift returned NaN for particle 1"):
        solve(Equation(lambda t, x, law: x.sqrt()), torch.tensor([[1.0], [-1.0]]), t1=1, dt=0.5)


def test_the_iterations_are_one_call_to_the_plans_the_generator_and_the_buffers():
    norm, pull = torch.nn.BatchNorm1d(1, affine=False), INTERACTIONS["projected"]()
    sde = Equation(
        lambda t, x, law: torch.dropout(pull(x, law) - 30 * x, 0.5, True) + 0 * norm(x), norm=norm
    )

    class Plans(mv.Callback):
        def on_end(self, state):
            self.names = list(resumable(state).record["plans"])

    solve(sde, cloud(300, 1).float(), t1=0.2, dt=0.1, callbacks=[plans := Plans()])
    assert (plans.names, norm.num_batches_tracked) == (["0:Projected:1"], 2)


def test_it_runs_eagerly_and_says_so_if_asked_to_compile():
    with pytest.warns(RuntimeWarning, match="runs eagerly: the implicit scheme"):
        assert solve(Equation(1.0), torch.zeros(1, 1), t1=1, dt=1, compile=True) == 1
