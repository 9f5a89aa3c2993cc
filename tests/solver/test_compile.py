import random
import warnings

import pytest
import torch
from support import INTERACTIONS, Equation, cloud, gaussian
from torch._dynamo.utils import counters
from torch._subclasses import FakeTensorMode

import torchmv as mv
from torchmv import _compile
from torchmv._solver import auto, entry, problem
from torchmv._solver.grid import Grid
from torchmv._solver.schemes import SCHEMES
from torchmv._solver.seeding import Seeding


def both(sde, x0, **options):
    options = {"t1": 0.25, "dt": 0.01, "seed": 0} | options
    return [mv.solve(sde, x0, compile=compile, **options) for compile in (True, False)]


@pytest.mark.parametrize("name", ["closed form", "function"])
def test_inductor_agrees_with_eager_and_never_recompiles(name, device):
    spreading = mv.McKeanVlasov(mv.Projected(gaussian), 3.0)
    sde = mv.models.GaussianConvolution() if name == "closed form" else spreading
    x0, kept = 0.2 * cloud(70_001, 1).float().to(device), []

    class Keeper(mv.Callback):
        def on_step(self, state):
            kept.append((state.x, state.x.clone()))

    mv.solve(sde, x0, t1=0.01, dt=0.01, seed=5, compile=True)
    before = counters["stats"]["unique_graphs"]
    compiled, eager = both(sde, x0 + 0.1, t1=0.455, save_at=[0.1, 0.205], callbacks=[Keeper()])
    assert counters["stats"]["unique_graphs"] == before
    assert (compiled.compiled, eager.compiled) == (True, False)
    torch.testing.assert_close((compiled.x, compiled.xs), (eager.x, eager.xs), atol=3e-5, rtol=0)
    assert all(torch.equal(*pair) for pair in kept), "A state that someone holds was overwritten."


@pytest.mark.parametrize("name", INTERACTIONS)
def test_every_interaction_is_one_graph(name, graphs):
    sde = mv.McKeanVlasov(INTERACTIONS[name](), 0.5, common_diffusion=0.1)
    weights = cloud(2, 500, seed=1).clamp(min=-1) + 1
    compiled, eager = both(sde, cloud(2, 500, 1), weights=weights, t1=0.12)
    assert compiled.compiled
    assert len(graphs) == 1
    torch.testing.assert_close(compiled.x, eager.x)


def test_heun_boundaries_matrix_noise_and_a_hidden_interaction(graphs):
    pull = mv.Projected(gaussian)
    sde = Equation(
        lambda t, x, law: t * pull(x[..., :1], law.map(lambda y: y[..., :1]), x),
        lambda t, x, law: x.cos()[..., None] * torch.arange(3),
        noise_dim=3,
        boundary=mv.Periodic(-2.0, 2.0),
    )
    compiled, eager = both(sde, cloud(500, 2), scheme="heun")
    assert compiled.compiled
    torch.testing.assert_close(compiled.x, eager.x)


@pytest.mark.parametrize(
    ("scheme", "boundary"),
    [("milstein", mv.Absorbing(-1.0, 2.0)), ("euler", lambda t, x, law: x - t * law.mean())],
)
def test_stratonovich_milstein_and_the_other_boundaries(graphs, scheme, boundary):
    field = mv.Projected(gaussian)
    sde = Equation(
        1.0, lambda t, x, law: x * field(x, law), boundary=boundary, sde_type="stratonovich"
    )
    compiled, eager = both(sde, cloud(500, 1), scheme=scheme, t1=0.05)
    assert (compiled.compiled, len(graphs)) == (True, 1)
    torch.testing.assert_close(compiled.x, eager.x)


@pytest.mark.parametrize("recompute", [False, True])
def test_gradients_pass_through_compiled_steps(graphs, recompute):
    sigma, x0 = torch.nn.Parameter(torch.tensor(0.3).double()), cloud(300, 1).requires_grad_()
    solutions = both(mv.models.GaussianConvolution(sigma=sigma), x0, recompute=recompute)
    assert solutions[0].compiled
    torch.testing.assert_close(
        *(torch.autograd.grad(s.x.sin().sum(), [x0, sigma]) for s in solutions)
    )


@pytest.mark.parametrize("order", [20, 31])
def test_a_remote_particle_leaves_traced_gradients_finite(graphs, order):
    x0 = torch.cat([cloud(300, 1), torch.tensor([[13.0], [-1e3], [1e9]])]).float().requires_grad_()
    sde, options = mv.models.GaussianConvolution(order, check=False), {"t1": 0.05, "dt": 0.01}
    compiled, eager = (
        torch.autograd.grad(s.x[:300].sum(), x0)[0] for s in both(sde, x0, **options)
    )
    mapped = torch.func.grad(lambda x: mv.solve(sde, x, seed=0, **options).x[:300].sum())(x0)
    torch.testing.assert_close((compiled, mapped), (eager, eager))


def test_a_compiled_solve_still_warns_and_stops(graphs):
    with pytest.warns(mv.AccuracyWarning):
        mv.solve(mv.models.GaussianConvolution(), 10 + cloud(500, 1), t1=0.1, dt=0.1, compile=True)
    for t1 in (0.45, 2.0):  # A cloud that leaves the basis is seen at the end, or on the way.
        pull = mv.models.GaussianConvolution()
        sde = Equation(lambda t, x, law, pull=pull: pull.drift(t, x, law) + 20 * (t > 0.15))
        with pytest.warns(mv.AccuracyWarning, match=r"at t = (0\.45|0\.5),"):
            mv.solve(sde, cloud(500, 1), t1=t1, dt=0.005, compile=True)
    with pytest.raises(mv.BlowUpError):
        both(Equation(lambda t, x, law: x**3), 10 + cloud(5, 1), t1=1)
    with pytest.raises(ValueError, match=r"\(5,\).*\(5, 1\)"):
        both(Equation(lambda t, x, law: x[:, 0]), cloud(5, 1))
    with pytest.raises(RuntimeError, match="compile=False"):
        both(Equation(lambda t, x, law: x if t > 0.1 else -x), cloud(5, 1))


def test_each_compiled_step_takes_its_own_inputs(graphs):
    pull, scale = mv.RandomBatch(gaussian, 4), torch.tensor(2.0)
    sde = Equation(lambda t, x, law: scale * t * pull(x, law), 0.5)
    for given in ({}, {"increments": cloud(205, 50, 1)}):
        compiled, eager = both(sde, cloud(50, 1), t1=2.045, **given)
        torch.testing.assert_close(compiled.x, eager.x)


@pytest.mark.parametrize("every", [1, 3, 10])
def test_a_compiled_step_sees_what_a_callback_changed(graphs, every):
    sde = mv.models.GaussianConvolution()

    class Annealing(mv.Callback):
        def on_start(self, state):
            sde.sigma = torch.tensor(0.5)

        def on_step(self, state):
            sde.sigma = 0.9 * sde.sigma

    callback = Annealing()
    callback.every = every
    compiled, eager = both(sde, cloud(50, 1), callbacks=[callback])
    torch.testing.assert_close(compiled.x, eager.x)


class Delayed(Equation):
    """Pulled toward where it was four steps ago, which at first is one and the same tensor."""

    def __init__(self, start):
        super().__init__(diffusion=0.5)
        self.past = [start] * 4

    def drift(self, t, x, law):
        oldest, *rest = self.past
        self.past = [*rest, x]
        return 5 * (oldest - x)


def test_a_step_with_a_memory_or_pythons_random_numbers_keeps_them(graphs):
    def solve(compile):
        random.seed(0)
        models = Delayed(cloud(50, 1, seed=1)), Equation(lambda t, x, law: x * random.uniform(0, 1))
        return [
            mv.solve(m, cloud(50, 1), t1=0.3, dt=0.01, seed=0, compile=compile).x for m in models
        ]

    solve(True)  # Tracing draws numbers of its own.
    torch.testing.assert_close(solve(True), solve(False))


class Fading(Equation):
    """Its kernel reads the time from an attribute, which a graph sets only after it has run."""

    def __init__(self):
        super().__init__()
        self.pull = mv.Projected(lambda x, y: gaussian(x, y) * torch.exp(-9 * self.t))

    def drift(self, t, x, law):
        self.t = t
        return self.pull(x, law)


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (Fading(), "kernel changes"),
        (
            Equation(lambda t, x, law: mv.Projected(lambda a, b: t * gaussian(a, b))(x, law)),
            "builds",
        ),
        (mv.McKeanVlasov(mv.Projected(mv.NeuralKernel(1).double()), 0.0), "gradients"),
    ],
)
def test_what_a_graph_would_get_wrong_runs_eagerly_and_says_so(graphs, sde, message):
    with pytest.warns(RuntimeWarning, match=message):
        compiled, eager = both(sde, cloud(500, 1))
    assert not compiled.compiled
    torch.testing.assert_close(compiled.x, eager.x)


class Swept(Equation):
    """A float in the drift, in a kernel and as the diffusion."""

    def __init__(self, a):
        super().__init__()
        self.a, self.pull = a, mv.Separable(lambda x: a * x[..., None], lambda y: y[..., None])

    def drift(self, t, x, law):
        return self.pull(x, law) - self.a**2 * x

    def diffusion(self, t, x, law):
        return self.a / 2


def test_a_sweep_of_a_float_takes_two_graphs(graphs):
    for a in (0.1, 0.2, 0.3, 0.4):
        compiled, eager = both(Swept(a), cloud(20, 1), t1=0.02)
        assert compiled.compiled
        torch.testing.assert_close(compiled.x, eager.x)
    assert len(graphs) == 2


def test_a_float_that_is_no_plain_factor_is_compiled_as_a_constant(graphs):
    """As an input, torch's cache would give it an earlier value."""
    scaled = _compile.compiled(lambda x, a: torch.add(a * x, x, alpha=a))
    assert [float(scaled(torch.ones(()), a)) for a in (1.0, 2.0, 3.0)] == [2, 4, 6]
    assert ["alpha = 3.0" in graph.code for graph in graphs] == [False, False, True]


def test_beyond_the_limit_of_graphs_a_sweep_goes_on_eagerly(graphs):
    def sweep():
        for a in (0.1, 0.2, 0.3):
            sde = Equation(lambda t, x, law, a=a: x.clamp(max=a))
            compiled, eager = both(sde, cloud(20, 1), t1=0.02)
            torch.testing.assert_close(compiled.x, eager.x)
            yield compiled.compiled

    with (
        torch._dynamo.config.patch(accumulated_recompile_limit=2),
        pytest.warns(RuntimeWarning, match="limit of graphs"),
    ):
        assert list(sweep()) == [True, True, False]


def wiggly(t, x, law):
    return sum(torch.sin(k * x) / k for k in range(1, 9))


@pytest.mark.parametrize(
    ("sde", "steps", "compiles"),
    [
        (mv.models.GaussianConvolution(), 10**6, False),
        (mv.McKeanVlasov(mv.Projected(gaussian), 0.5), 10**6, False),
        (Equation(wiggly, 0.5), 10**6, True),
        (Equation(wiggly, 0.5), 1000, False),
    ],
)
def test_on_a_cpu_auto_compiles_only_long_runs_of_much_arithmetic(sde, steps, compiles):
    x0 = cloud(100_000, 1).float()
    assert auto.repays(problem_of(sde, x0, steps)) == compiles


@pytest.mark.parametrize("each", [False, True], ids=["alike", "a number for each particle"])
def test_auto_judges_a_large_cloud_by_a_part_of_it_if_the_model_allows(each, monkeypatch):
    monkeypatch.setattr(auto, "_TRIAL", 10_000)
    x0, sizes = cloud(100_000, 1).float(), []

    def drift(t, x, law):
        sizes.append(len(x))
        return wiggly(t, x, law) * (x0 if each else 1)

    assert auto.repays(problem_of(Equation(drift, 0.5), x0, 10**6))
    assert max(sizes) == (100_000 if each else 10_000)


def test_auto_does_not_try_a_compiler_that_the_twins_have_found_missing(monkeypatch):
    monkeypatch.setattr("torchmv._operators.noise.library", lambda *arguments: None)
    assert not auto.repays(problem_of(Equation(wiggly, 0.5), cloud(100_000, 1).float(), 10**6))


def problem_of(sde, x0, steps):
    equation = problem.Equation(sde, SCHEMES["euler"], mv.Law(x0), (), None)
    noise = Seeding.of(0, 0.0, equation.law)
    return problem.Problem(equation, Grid.of(0.0, steps / 1024, 1 / 1024), noise, 0.0, True)


def test_auto_has_a_rule_for_each_kind_of_device():
    def compiles(device, steps):
        with FakeTensorMode():
            x0 = torch.empty(10**6, 1, device=device)
        return auto.repays(problem_of(Equation(1.0), x0, steps))

    assert [compiles("cuda", 100), compiles("cuda", 10**5), compiles("meta", 10**5)] == [0, 1, 0]


def test_without_a_compiler_auto_runs_eagerly_and_true_raises(monkeypatch):
    def run(steps, compile="auto"):
        return mv.solve(Equation(1.0), cloud(5, 1), t1=steps, dt=1, compile=compile).compiled

    monkeypatch.setattr(entry, "repays", lambda problem: True)
    with torch._inductor.config.patch({"cpp.cxx": (None, "no-such-compiler")}):
        with pytest.warns(RuntimeWarning, match=r"no C\+\+ compiler"):
            assert not run(100)
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises(RuntimeError, match="compile=False"),
        ):
            run(100, True)
