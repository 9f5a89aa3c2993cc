"""Ways in which a solve could return a wrong number with no sign."""

import warnings

import pytest
import torch
from support import Equation, attraction, cloud, gaussian
from torch import nn

import torchmv as mv


@pytest.mark.parametrize(("t0", "dt"), [(0.0, 0.1), (0.0, 0.25), (-1.0, 0.1), (3.0, 1.0)])
def test_a_continued_run_has_noise_of_its_own(t0, dt):
    sde, x = Equation(0, 1), torch.zeros(40_000, 1)
    x = mv.solve(sde, x, t0=t0, t1=t0 + 1, dt=0.1, seed=0).x
    x = mv.solve(sde, x, t0=t0 + 1, t1=t0 + 2, dt=dt, seed=0).x
    assert x.var() == pytest.approx(2, rel=0.03)


def test_complex_values_keep_both_parts_or_are_refused():
    y = torch.full((5, 1), 2.0)
    for law in (mv.Law(y), mv.Law(y, torch.arange(5.0))):
        assert complex(law.mean(lambda y: torch.exp(1j * y))) == pytest.approx(
            complex(-0.416147, 0.909297), abs=1e-5
        )
    z, options = 1j * y, {"t1": 1, "dt": 1}
    for use in (
        lambda: mv.Law(z),
        lambda: mv.Law(y, z[:, 0]),
        lambda: mv.Law(y).map(lambda y: 1j * y),
        lambda: mv.Direct(lambda x, y: 1j * y)(y, mv.Law(y)),
        lambda: mv.McKeanVlasov(torch.tensor(1j), 0.0),
        lambda: mv.solve(Equation(z), y, **options),
        lambda: mv.solve(Equation(0, 1), y, increments=z[None], **options),
    ):
        with pytest.raises(TypeError, match="view_as_real"):
            use()


@pytest.mark.parametrize(
    ("randomness", "seed", "independent"),
    [
        ("different", None, True),
        ("different", 1, False),
        ("same", None, False),
        ("error", None, False),
    ],
)
def test_vmap_gives_independent_noise_when_asked(randomness, seed, independent):
    layer = mv.MeanFieldLayer(Equation(0, 1), t1=1, dt=0.5, seed=seed)
    x = torch.func.vmap(layer, randomness=randomness)(torch.zeros(3, 5000, 1))[..., 0]
    expected = torch.eye(3) if independent else torch.ones(3, 3)
    torch.testing.assert_close(torch.cov(x), expected, atol=0.08, rtol=0)


class Meddler(mv.Callback):
    def on_step(self, state):
        state.x[0] = 0


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("sde", "callbacks", "message"),
    [
        (Equation(lambda t, x, law: torch.relu_(x)), [], "the state in place"),
        (Equation(0, lambda t, x, law: x.zero_() if t > 0.4 else 0), [], "the state in place"),
        (Equation(lambda t, x, law: t.mul_(2)), [], "the time in place"),
        (Equation(), [Meddler()], "Meddler.on_step changed state.x"),
    ],
)
def test_code_that_writes_to_the_state_is_stopped(sde, callbacks, message, mode):
    with mode():
        x0 = -torch.ones(4, 1)
        with pytest.raises(RuntimeError, match=message):
            mv.solve(sde, x0, t1=1, dt=0.1, callbacks=callbacks)
    assert (x0 == -1).all()


@pytest.mark.parametrize(
    ("sde", "x0", "t0", "dt"),
    [
        (Equation(1.0), 1e5, 0.0, 1e-3),
        (Equation(-1.0), -3e4, 0.0, 1.4e-3),
        (Equation(0.0, 0.01), 1e5, 0.0, 1e-2),
        (Equation(lambda t, x, law: torch.cos(t - 1.7e9)), 0.0, 1.7e9, 1e-2),
    ],
)
def test_a_step_lost_to_rounding_warns_and_float64_mends_it(sde, x0, t0, dt):
    x, options = torch.full((50, 1), x0), {"t0": t0, "t1": t0 + 0.2, "dt": dt, "seed": 0}
    with pytest.warns(mv.AccuracyWarning, match="float64") as caught:
        mv.solve(sde, x, **options)
    assert len(caught) == 1
    assert (mv.solve(sde, x.double(), **options).x != x).all()


def superlinear(t, x, law):
    m1, m2, m3 = (law.mean(lambda y, k=k: y**k) for k in (1, 2, 3))
    return x - x**3 / 4 - (x**3 - 3 * x**2 * m1 + 3 * x * m2 - m3)


def spring(t, x, law):
    return torch.stack([x[..., 1], -4e4 * x[..., 0]], -1)


@pytest.mark.parametrize(
    ("sde", "x0", "scheme"),
    [
        (Equation(lambda t, x, law: -250 * x, 1.0), torch.zeros(500, 1), "euler"),
        (Equation(lambda t, x, law: -250 * x, 1.0), cloud(500, 1), "heun"),
        (Equation(lambda t, x, law: -150 * (x - 1e3), 1.0), 1e3 + cloud(500, 1), "euler"),
        (Equation(lambda t, x, law: -250 * x), torch.ones(1, 1), "euler"),
        (Equation(lambda t, x, law: -250 * law.mean(), 1.0), 1 + cloud(500, 1), "euler"),
        (Equation(lambda t, x, law: x * torch.tensor([-1, -180]), 1.0), cloud(500, 2), "euler"),
        (Equation(lambda t, x, law: -180 * x * (t > 0.2), 1.0), cloud(500, 1), "euler"),
        (Equation(spring), cloud(500, 2), "euler"),
        (Equation(superlinear, 1.0), 10 * cloud(500, 1), "tamed"),
    ],
)
def test_a_step_that_is_plainly_too_long_warns_once(sde, x0, scheme):
    options = {"t1": 0.3, "dt": 0.01, "seed": 0, "scheme": scheme}
    with pytest.warns(mv.AccuracyWarning, match=r"dt=0\.01 is too long") as caught:
        found = mv.solve(sde, x0, **options).x
    assert len(caught) == 1
    assert torch.equal(found, mv.solve(sde, x0, check_step=False, **options).x)


@pytest.mark.parametrize(
    ("sde", "x0", "t0"),
    [
        (Equation(lambda t, x, law: -30 * x, 1.0), cloud(500, 1), 0),
        (Equation(lambda t, x, law: -x.sign()), cloud(500, 1), 0),
        (Equation(lambda t, x, law: 30 * torch.cos(3.2 * t)), torch.zeros(5, 1), 0),
        (Equation(lambda t, x, law: 20 * (law.mean() - x)), 1 + cloud(500, 1).float(), 0),
        (mv.McKeanVlasov(mv.RandomBatch(attraction, 1), 0.0), cloud(500, 1), 0),
        (Equation(lambda t, x, law: -x, 1.0), cloud(500, 1).float(), 1.7e9),
    ],
)
def test_sound_runs_stay_quiet(sde, x0, t0):
    with warnings.catch_warnings(record=True, action="always") as caught:
        mv.solve(sde, x0, t0=t0, t1=t0 + 3, dt=0.01, seed=0)
    assert not caught


@pytest.mark.parametrize("scheme", ["euler", "heun"])
def test_two_calls_of_a_random_batch_draw_the_same_partners(scheme):
    near = mv.RandomBatch(gaussian, 4, check=False)
    sde = Equation(lambda t, x, law: near(x, law, torch.full_like(x, 3)) / near(x, law))
    x0 = cloud(200, 1)
    torch.testing.assert_close(mv.solve(sde, x0, t1=1, dt=0.5, scheme=scheme).x, x0 + 3)


class Network(Equation):
    def __init__(self, *layers, hidden=False):
        super().__init__(diffusion=0.1)
        net = nn.Sequential(*layers).double()
        self.nets = [net] if hidden else nn.ModuleList([net])

    def drift(self, t, x, law):
        return self.nets[0](x)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(
    "layers",
    [
        lambda: [nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Tanh()],
        lambda: [nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2)), nn.Tanh()],
        lambda: [nn.utils.spectral_norm(nn.Linear(2, 2)), nn.Dropout()],
    ],
)
def test_recomputation_has_the_side_effects_and_gradients_of_plain_autograd(layers, hidden):
    def run(recompute):
        torch.manual_seed(0)
        sde = Network(*layers(), hidden=hidden)
        x = mv.solve(sde, cloud(20, 2), t1=0.6, dt=0.01, seed=0, recompute=recompute).x
        x.sin().sum().backward()
        net = sde.nets[0]
        return net.state_dict(), [p.grad for p in net.parameters()], torch.rand(1)

    torch.testing.assert_close(run(True), run(False))


@pytest.mark.parametrize("count", [30, 1100])
def test_recomputation_repeats_the_dropout_of_a_kernel(count):
    def run(recompute):
        torch.manual_seed(0)
        x0 = cloud(count, 1).requires_grad_()
        sde = mv.McKeanVlasov(mv.Direct(lambda x, y: nn.functional.dropout(y - x)), 0.1)
        x = mv.solve(sde, x0, t1=0.2, dt=0.1, seed=0, recompute=recompute).x
        return torch.autograd.grad(x.sin().sum(), x0)

    torch.testing.assert_close(run(True), run(False))


def test_recomputation_refuses_a_buffer_that_carries_gradients():
    class Smoothed(Equation):
        def drift(self, t, x, law):
            self.memory = 0.9 * self.memory + 0.1 * law.mean()
            return self.memory

    sde = Smoothed()
    sde.register_buffer("memory", torch.zeros(1, 1))
    x = mv.solve(sde, cloud(5, 1).requires_grad_(), t1=1, dt=0.01, recompute=True).x
    with pytest.raises(RuntimeError, match="buffer 'memory'"):
        x.sum().backward()


def test_saving_inside_a_step_leaves_dropout_and_running_statistics_alone():
    def run(**options):
        torch.manual_seed(0)
        sde = Network(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout())
        return mv.solve(sde, cloud(20, 2), t1=1, dt=0.1, seed=0, **options).x, sde.state_dict()

    torch.testing.assert_close(run(save_at=[0.25, 0.71]), run(), atol=0, rtol=0)


@pytest.mark.parametrize("build", [mv.Direct, mv.Projected, lambda k: mv.RandomBatch(k, 4)])
def test_a_kernel_that_mixes_its_pairs_warns(build):
    norm, y = nn.BatchNorm1d(1).double(), cloud(300, 1)
    interaction = build(lambda x, y: norm((y - x).reshape(-1, 1)).view(x.shape))
    with pytest.warns(mv.AccuracyWarning, match="mixes its pairs"):
        interaction(y, mv.Law(y))
    with pytest.warns(mv.AccuracyWarning, match="mixes its pairs"):
        mv.solve(mv.McKeanVlasov(interaction, 0.1), y, t1=0.1, dt=0.1)
    norm.eval()
    assert interaction(y, mv.Law(y)).isfinite().all()


def test_no_gradient_is_dropped_in_silence():
    t = torch.tensor([0.5], requires_grad=True)
    for save_at in (t, [t]):
        with pytest.raises(TypeError, match=r"No gradient reaches.*save_at"):
            mv.solve(Equation(1.0), cloud(3, 1), t1=1, dt=1, save_at=save_at)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_coefficient_is_evaluated_past_the_end(dtype):
    sde = Equation(0, lambda t, x, law: (0.7 - t).sqrt())
    x0, options = torch.zeros(20_000, 1, dtype=dtype), {"seed": 0, "save_at": [0.695]}
    x = mv.solve(sde, x0, t1=0.7, dt=0.01, scheme="heun", **options).x
    assert x.var() == pytest.approx(0.245, rel=0.03)


@pytest.mark.parametrize("name", ["drift", "diffusion", "common"])
@pytest.mark.parametrize("start", [0.0, 0.25])
def test_a_coefficient_that_fails_is_named_with_its_particle(name, start):
    x0 = cloud(2, 30, 1)
    x0[1, 17] = 0
    sde = Equation(**{name: lambda t, x, law: torch.where(t >= start, x / x.abs(), 0)})
    with pytest.raises(mv.BlowUpError, match=f"{name}.* NaN for particle 17 of system 1") as caught:
        mv.solve(sde, x0, t1=1, dt=0.125)
    assert "smaller" not in str(caught.value)
    assert caught.value.time == start + 0.125


def test_a_cloud_and_a_network_of_different_dtypes_are_named():
    y = cloud(30, 1)
    with pytest.raises(TypeError, match=r"float64.*float32"):
        mv.Projected(mv.NeuralKernel(1))(y, mv.Law(y))


@pytest.mark.parametrize("rate", [1.0, 300.0])
def test_an_error_of_the_model_notes_a_runaway_if_there_is_one(rate):
    def diffusion(t, x, law):
        return torch.linalg.cholesky((0.5 - t).reshape(1, 1))

    sde = Equation(lambda t, x, law: -rate * x, diffusion)
    with pytest.raises(torch.linalg.LinAlgError) as caught:
        mv.solve(sde, cloud(20, 1), t1=1, dt=0.125, seed=0, check_step=False)
    notes = "".join(getattr(caught.value, "__notes__", []))
    assert ("run away by t = 0.5 (step 4)" in notes) == (rate > 1)
