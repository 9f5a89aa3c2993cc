"""Time, noise, shapes and bad input."""

import gc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import INTERACTIONS, Equation, cloud

import torchmv as mv


class Times(mv.Callback):
    def on_start(self, state):
        self.seen = []

    def on_step(self, state):
        self.seen.append(state.t)


def times(dtype=torch.float64, **options):
    watcher = Times()
    x = mv.solve(Equation(1.0), torch.zeros(1, 1, dtype=dtype), callbacks=[watcher], **options).x
    return watcher.seen, float(x)


@pytest.mark.parametrize("number", [float, np.float32, torch.tensor])
@pytest.mark.parametrize(("t1", "dt", "steps"), [(1.0, 0.1, 10), (0.07, 0.01, 7), (1.0, 5.0, 1)])
def test_no_sliver_of_a_step_at_the_end(number, t1, dt, steps):
    seen, x = times(torch.float32, t1=number(t1), dt=number(dt))
    assert len(seen) == steps
    assert x == pytest.approx(t1)


def test_the_last_step_is_cut_to_end_at_t1():
    seen, x = times(t1=1.0, dt=0.3)
    assert seen == [pytest.approx(0.3), pytest.approx(0.6), pytest.approx(0.9), 1.0]
    assert x == pytest.approx(1.0, abs=1e-15)


@given(st.floats(-100, 100), st.floats(0, 3), st.floats(0.05, 2))
def test_the_steps_add_up_to_the_span(t0, span, dt):
    seen, x = times(t0=t0, t1=t0 + span, dt=dt)
    assert x == pytest.approx(span, abs=1e-11)
    assert all(0 < h < 1.011 * dt for h in np.diff([t0, *seen]))


def test_saved_states_between_steps_lie_on_the_brownian_bridge():
    ts = [0.5, 0.25, 1.0, 0.0, 0.5, 0.9]
    solution = mv.solve(Equation(0, 1), torch.zeros(100_000, 1), t1=1, dt=1, seed=0, save_at=ts)
    t = torch.tensor(ts)
    assert torch.equal(solution.ts, t)
    torch.testing.assert_close(
        torch.cov(solution.xs[..., 0]), t.minimum(t[:, None]), atol=0.015, rtol=0
    )


@pytest.mark.parametrize("name", INTERACTIONS)
def test_watching_and_saving_never_change_the_path(name):
    def run(**options):
        sde = mv.McKeanVlasov(INTERACTIONS[name](), 0.7)
        return mv.solve(
            sde, 0.3 * cloud(600, 1), t1=0.33, dt=0.01, seed=4, scheme="heun", **options
        )

    watched = run(save_at=[0.004, 0.1, 0.215], callbacks=[Times(), mv.Progress()])
    assert torch.equal(run().x, watched.x)


def test_one_seed_gives_every_interaction_the_same_increments():
    def run(name):
        sde = mv.McKeanVlasov(INTERACTIONS[name](), 1.0)
        return mv.solve(sde, cloud(600, 1), t1=0.2, dt=0.02, seed=1).x

    for name in ("fixed basis", "projected", "convolution"):
        assert mv.strong_error(run(name), run("direct")) < 2e-5


def test_without_a_seed_torchs_generator_decides_and_the_solution_tells():
    def run(seed=None):
        return mv.solve(Equation(0, 1), torch.zeros(5, 1), t1=1, dt=1, seed=seed)

    torch.manual_seed(3)
    first, second = run(), run()
    torch.manual_seed(3)
    assert torch.equal(run().x, first.x)
    assert torch.equal(run(second.seed).x, second.x)
    assert not torch.equal(first.x, second.x)


def test_a_long_run_keeps_nothing_from_its_steps():
    class Census(mv.Callback):
        every = 2000

        def on_step(self, state):
            counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))

    counts, sde = [], Equation(lambda t, x, law: -x, 1.0)
    x = mv.solve(sde, torch.zeros(4, 1), t1=200, dt=0.01, seed=0, callbacks=[Census()]).x
    assert max(counts) <= counts[0] + 10
    assert x.abs().max() < 4


def test_the_kind_of_noise_is_never_guessed_from_a_shape():
    b, x0 = torch.tensor([[1.0, 2.0], [0.0, 3.0]]), torch.zeros(50_000, 2, 2)
    diagonal = mv.solve(mv.McKeanVlasov(0.0, b), x0, t1=1, dt=1, seed=0).x
    matrix = mv.solve(mv.McKeanVlasov(0.0, b, noise_dim=2), x0, t1=1, dt=1, seed=0).x
    for found, expected in [
        (diagonal, b.flatten().square().diag()),
        (matrix, torch.block_diag(*[b @ b.T] * 2)),
    ]:
        torch.testing.assert_close(torch.cov(found.flatten(1).T), expected, atol=0.15, rtol=0)


def test_given_increments_drive_a_matrix_kernel_and_common_noise():
    def kernel(x, y):
        return torch.sin(x - y)[..., None] * torch.arange(3.0)

    x0, dw, dw0 = cloud(2, 30, 2), cloud(1, 2, 30, 3, seed=1), cloud(1, 2, 1, 2, seed=2)
    sde = mv.McKeanVlasov(0.0, mv.Projected(kernel), 3, common_diffusion=0.5)
    found = mv.solve(sde, x0, t1=1, dt=1, increments=dw, common_increments=dw0).x
    b = kernel(x0[:, :, None], x0[:, None]).mean(2)
    torch.testing.assert_close(found, x0 + (b @ dw[0, ..., None])[..., 0] + 0.5 * dw0[0])


def test_a_blow_up_names_its_time_and_the_tamed_scheme_avoids_it():
    sde, x0 = Equation(lambda t, x, law: -(x**3)), torch.full((3, 1), 10.0)
    with pytest.raises(mv.BlowUpError, match=r"t = 0\.4 .*smaller.*tamed") as caught:
        mv.solve(sde, x0, t1=3, dt=0.1)
    assert caught.value.time == pytest.approx(0.4)  # 10, −90, 7e4, −4e13, and then overflow
    with pytest.warns(mv.AccuracyWarning, match="taming"):
        assert mv.solve(sde, x0, t1=3, dt=0.1, scheme="tamed").x.max() < 0.6


@pytest.mark.parametrize("name", INTERACTIONS)
def test_every_interaction_lets_a_blow_up_be_reported_as_one(name):
    pull = INTERACTIONS[name]()
    sde = Equation(lambda t, x, law: pull(x, law) + torch.where(t > 0.125, torch.inf, 0) * (x > 2))
    with pytest.raises(mv.BlowUpError):
        mv.solve(sde, cloud(600, 1), t1=1, dt=0.01)


def test_x0_is_left_alone_also_without_steps():
    x0 = cloud(5, 1)
    for t1 in (0, 1):
        mv.solve(Equation(1.0), x0, t1=t1, dt=1).x.zero_()
    assert torch.equal(x0, cloud(5, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": torch.zeros(5)}, r"x0.*\(5,\)"),
        ({"x0": torch.zeros(0, 1)}, "no particles"),
        ({"x0": torch.zeros(5, 1).long()}, "int64"),
        ({"x0": torch.zeros(5, 1).half()}, "float16"),
        ({"x0": np.zeros((5, 1))}, "ndarray"),
        ({"x0": torch.tensor([[1.0], [torch.inf]])}, "finite.*1 of"),
        ({"dt": 0}, "dt.*0"),
        ({"dt": -0.1}, "dt.*-0.1"),
        ({"dt": 1e-12}, "dt=1e-12"),
        ({"t1": -1}, "t1=-1"),
        ({"t1": float("nan")}, "t1.*nan"),
        ({"seed": 1.5}, "seed.*1.5"),
        ({"scheme": "rk4"}, "euler.*rk4"),
        ({"compile": "yes"}, "compile.*yes"),
        ({"save_at": [2.0]}, "save_at holds 2"),
        ({"save_at": 0.5}, "list"),
        ({"callbacks": [print]}, "mv.Callback"),
        ({"increments": torch.zeros(3, 5, 1)}, r"\(2, 5, 1\).*\(3, 5, 1\)"),
        ({"sde": Equation}, "instance"),
        ({"sde": mv.models.CuckerSmale()}, r"N, 4.*\(5, 1\)"),
        ({"sde": Equation(lambda t, x, law: x[:, 0])}, r"\(5,\).*\(5, 1\)"),
        ({"sde": Equation(lambda t, x, law: None)}, "drift.*None"),
        ({"sde": Equation(0, torch.ones(5, 1, 3))}, r"\(5, 1, 3\).*noise_dim"),
        ({"sde": Equation(0, 1.0, noise_dim=3)}, r"\(5, 1, 3\)"),
    ],
)
def test_bad_input_gets_a_clear_error(change, message):
    arguments = {"sde": Equation(0, 1), "x0": torch.zeros(5, 1), "t1": 1, "dt": 0.5} | change
    with pytest.raises((TypeError, ValueError), match=message):
        mv.solve(**arguments)
