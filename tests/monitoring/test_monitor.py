import math
import time
from itertools import pairwise

import pytest
import torch
from lightning import fabric, pytorch
from monitoring.helpers import (
    At,
    CrashError,
    Pulled,
    cloud,
    crash,
    curves,
    events,
    run,
    saved_steps,
    steps,
)
from tensorboard.plugins.hparams import metadata

import torchmv as mv
from torchmv._monitoring import pacing

LOGGERS = {
    "tensorboard": pytorch.loggers.TensorBoardLogger,
    "fabric tensorboard": fabric.loggers.TensorBoardLogger,
    "csv": pytorch.loggers.CSVLogger,
    "fabric csv": fabric.loggers.CSVLogger,
}


def logger(kind, folder):
    return LOGGERS[kind](folder.parent, name=folder.name, version="")


def variance(t):
    """Of the default model, started from N(0, 1)."""
    return 0.125 + 0.875 * math.exp(-2 * t)


def reference(t, points):
    return torch.exp(-(points[:, 0] ** 2) / (2 * variance(t))) / (2 * math.pi * variance(t)) ** 0.5


class Notebook(fabric.loggers.Logger):
    """A logger that torchmv has never heard of."""

    name, version = "notebook", 0

    def __init__(self):
        self.rows, self.settings, self.status = [], {}, None

    def log_metrics(self, metrics, step=None):
        self.rows.append((step, metrics))

    def log_hyperparams(self, params):
        self.settings |= params

    def finalize(self, status):
        self.status = status


@pytest.mark.parametrize("kind", LOGGERS)
def test_the_curves_are_right_and_on_disk_while_the_run_goes(tmp_path, kind):
    early = {}
    monitor = mv.Monitor(
        logger(kind, tmp_path),
        every=15,
        reference=reference,
        observables={"fourth": lambda state: state.law.mean(lambda y: y**4)},
    )
    peek = At(20, lambda: early.update(curves(tmp_path)))
    solution = run(monitor, peek, x0=cloud(20_000, 1), save_at=[0.0, 0.15, 0.3, 0.4])
    assert steps(early["moments/mean"]) == [0, 15]

    found, xs = curves(tmp_path), solution.xs[..., 0]
    expected = {
        "run/time": (solution.ts, 1e-6),
        "moments/mean": (xs.mean(1), 1e-6),
        "moments/variance": (xs.var(1, correction=0), 1e-6),
        "observables/fourth": (xs.pow(4).mean(1), 1e-6),
        "density/mass": (torch.ones(4), 0.02),
        "density/l2_error": (torch.zeros(4), 0.02),
    }
    for tag, (values, tolerance) in expected.items():
        assert steps(found[tag]) == [0, 15, 30, 40], tag
        assert [value for _, value in found[tag]] == pytest.approx(values.tolist(), abs=tolerance)
    assert steps(found["gamma/tail"]) == steps(found["gamma/order"]) == [0, 15, 30, 40]
    assert steps(found["run/particle_steps_per_second"]) == [15, 30, 40]
    assert monitor.metrics == pytest.approx({tag: curve[-1][1] for tag, curve in found.items()})


def test_a_sweep_has_a_curve_for_each_system_and_only_angles_an_order_parameter():
    sde = Pulled(sigma=0.0)
    sde.period = [2 * math.pi, math.inf]
    monitor = mv.Monitor([], observables={"angle": lambda state: state.law.mean()[..., 0]})
    run(monitor, sde=sde, x0=torch.tensor([0.0, 3.0])[:, None, None].expand(2, 5, 2))
    found = {
        tag: value for tag, value in monitor.metrics.items() if "angle" in tag or "_par" in tag
    }
    angles = {"observables/angle": 1.5, "observables/angle/0": 0, "observables/angle/1": 3}
    assert found == pytest.approx(angles | {"moments/order_parameter_0": 1})


def test_a_wrong_reference_shows_as_its_distance():
    monitor = mv.Monitor(Notebook(), reference=lambda t, points: reference(t, points - 1))
    run(monitor, x0=cloud(20_000, 1), t1=0.1)
    gap = (1 - math.exp(-1 / (4 * variance(0.1)))) / math.sqrt(math.pi * variance(0.1))
    assert monitor.metrics["density/l2_error"] == pytest.approx(math.sqrt(gap), abs=0.02)


def test_the_projection_error_and_the_decay_of_gamma_tell_a_poor_basis():
    def watch(centre):
        monitor = mv.Monitor(Notebook(), basis=mv.Hermite(20))
        run(monitor, sde=mv.models.GaussianConvolution(), x0=centre + cloud(2000, 1), t1=0.1)
        return monitor.metrics

    good = watch(0.0)
    with pytest.warns(mv.AccuracyWarning):
        poor = watch(10.0)
    assert good["gamma/order"] == 20
    assert good["projection/error"] < 1e-4 < 0.1 < poor["projection/error"]
    assert good["gamma/tail"] < 0.1 < 0.3 < poor["gamma/tail"]


def test_gamma_has_decayed_for_a_normal_cloud_that_needs_one_function():
    monitor = mv.Monitor(Notebook())
    quantiles = torch.special.ndtri((torch.arange(5000.0) + 0.5) / 5000)[:, None]
    run(monitor, sde=Pulled(sigma=0.0), x0=quantiles, t1=0.01)
    assert monitor.metrics["gamma/order"] == 0
    assert monitor.metrics["gamma/tail"] < 0.01


@pytest.mark.parametrize("scale", [1e-30, 1e18, 1e35])
def test_a_cloud_at_the_limits_of_its_dtype_is_logged_without_a_density(tmp_path, scale):
    monitor = mv.Monitor(tmp_path)
    run(monitor, sde=Pulled(sigma=0.0), x0=scale * cloud(200, 1).float(), t1=0.01)
    assert "moments/mean" in monitor.metrics
    assert "density/mass" not in monitor.metrics


@pytest.mark.parametrize("period", [2 * math.pi, 3.0])
def test_periodic_models_get_their_order_parameter(period):
    angle = mv.models.Kuramoto([2.0])
    box = mv.McKeanVlasov(1.0, 0.5, boundary=mv.Periodic(-1.0, 2.0))
    monitor = mv.Monitor(Notebook())
    x = run(monitor, sde=box if period == 3 else angle, x0=0.2 * cloud(3, 500, 1)).x
    expected = torch.exp(2j * math.pi * x / period).mean(-2).abs().mean()
    assert monitor.metrics["moments/order_parameter"] == pytest.approx(float(expected))
    assert monitor.metrics["density/mass"] == pytest.approx(1)


@pytest.mark.parametrize("shape", [(300, 1), (2, 300, 2), (300, 12), (1, 1)])
def test_histograms_and_pictures_reach_tensorboard(tmp_path, shape):
    x = run(mv.Monitor(tmp_path, every=20), x0=cloud(*shape)).x.reshape(-1, *shape[-2:])[0]
    log = events(tmp_path)
    assert len(log.Tags()["histograms"]) == min(shape[-1], 8)
    histograms = log.Histograms("particles/x" if shape[-1] == 1 else "particles/x_0")
    assert [event.step for event in histograms] == [0, 20, 40]
    last = histograms[-1].histogram_value
    assert sum(last.bucket) == pytest.approx(shape[-2])
    assert last.sum / last.num == pytest.approx(float(x[:, 0].mean()), abs=0.02)
    pictures = log.Images("density/picture")
    assert (pictures[0].step, pictures[-1].step, pictures[-1].width) == (0, 40, 840)


def test_the_settings_and_the_final_metrics_are_hyperparameters(tmp_path):
    notebook, settings = Notebook(), {"model": {"rate": 1.5}, "dt": 0.01}
    loggers = [tmp_path / "events", logger("csv", tmp_path / "csv"), notebook]
    x = run(mv.Monitor(loggers, hyperparameters=settings)).x
    content = events(tmp_path / "events").PluginTagToContent("hparams")
    start = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    assert start.hparams["model/rate"].number_value == 1.5
    assert metadata.SESSION_END_INFO_TAG in content
    text = (tmp_path / "csv" / "hparams.yaml").read_text()
    assert "rate: 1.5" in text
    assert "final/moments/mean:" in text
    assert notebook.settings["model"] == {"rate": 1.5}
    assert notebook.settings["final/moments/mean"] == pytest.approx(float(x.mean()))
    assert notebook.status == "success"


@pytest.mark.parametrize("every", [None, 3])
@pytest.mark.parametrize("interaction", ["projected", "convolution", "random batch"])
def test_watching_never_changes_the_path(tmp_path, device, interaction, every):
    def problem():
        drift = {
            "projected": mv.Projected(lambda x, y: torch.tanh(y - x)),
            "convolution": mv.Convolution(lambda z: -torch.tanh(z)),
            "random batch": mv.RandomBatch(lambda x, y: torch.tanh(y - x), 4),
        }[interaction]
        x0 = 0.1 * cloud(3000, 1, dtype=torch.float32).to(device)
        return {"sde": mv.McKeanVlasov(drift, 2.0), "x0": x0, "t1": 0.25}

    alone, watched = run(**problem()), problem()
    (drift,) = watched["sde"].children()
    observables = {
        "draw": lambda state: torch.rand(()),
        "field": lambda state: drift(3 * state.x, state.law.map(lambda y: 3 * y)).square().mean(),
    }
    monitor = mv.Monitor(Notebook(), every=every, observables=observables)
    generator = torch.manual_seed(0).get_state()
    solution = run(monitor, mv.Progress(), mv.Checkpoint(tmp_path, every=7), **watched)
    assert torch.equal(solution.x, alone.x)
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize("kind", ["tensorboard", "csv", "fabric csv"])
def test_each_step_shows_once_after_a_resume_and_an_extension(tmp_path, kind):
    def leg(*callbacks, **settings):
        saving = mv.Checkpoint(tmp_path / "saved", every=12, resume=True)
        run(saving, mv.Monitor(logger(kind, tmp_path / "log"), every=4), *callbacks, **settings)

    with pytest.raises(CrashError):
        leg(At(22, crash))
    leg(t1=0.27)
    leg()
    unbroken = Notebook()
    run(mv.Monitor(unbroken, every=4))
    found = curves(tmp_path / "log")
    for tag in ("moments/mean", "density/mass"):
        assert steps(found[tag]) == list(range(0, 41, 4))
        assert dict(found[tag]) == pytest.approx({step: row[tag] for step, row in unbroken.rows})
    if kind == "tensorboard":
        log = events(tmp_path / "log")
        assert [event.step for event in log.Histograms("particles/x")] == list(range(0, 41, 4))
        assert all(a.step < b.step for a, b in pairwise(log.Images("density/picture")))


def test_a_resumed_log_sorts_last_though_the_clock_falls_behind_a_sleep(tmp_path, monkeypatch):
    sleep = time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: sleep(seconds / 4))
    run(mv.Monitor(tmp_path, every=20), t1=0.2)
    (first,) = tmp_path.glob("events.*")
    first.rename(first := first.with_name(f"events.out.tfevents.{int(time.time()) + 1}.~"))
    run(mv.Monitor(tmp_path, every=20))
    assert min(tmp_path.glob("events.*")) == first
    assert steps(curves(tmp_path)["moments/mean"]) == [0, 20, 40]


def test_a_csv_row_that_a_kill_cut_short_is_dropped(tmp_path):
    def leg(t1):
        saving = mv.Checkpoint(tmp_path / "saved", resume=True)
        run(saving, mv.Monitor(logger("csv", tmp_path / "log"), every=10), t1=t1)

    leg(0.2)
    with (tmp_path / "log" / "metrics.csv").open("a") as file:
        file.write("0.99,4")
    leg(0.4)
    assert steps(curves(tmp_path / "log")["run/time"]) == [0, 10, 20, 30, 40]


def test_a_run_that_blows_up_keeps_its_logs_and_its_last_good_checkpoint(tmp_path):
    notebook, sde = Notebook(), Pulled(rate=-1000.0)
    callbacks = mv.Monitor([tmp_path, notebook], every=7), mv.Checkpoint(tmp_path, every=7)
    with pytest.raises(mv.BlowUpError) as caught:
        run(*callbacks, sde=sde, x0=cloud(200, 1).float(), t1=1.0, check_step=False)
    last = saved_steps(tmp_path)[-1]
    assert 0 < caught.value.time - last * 0.01 < 0.08
    assert steps(curves(tmp_path)["moments/mean"]) == list(range(0, last + 1, 7))
    assert notebook.status == "failed"
    again = run(
        mv.Checkpoint(tmp_path, resume=True), sde=sde, x0=torch.zeros(200, 1), t1=last / 100
    )
    assert again.x.isfinite().all()


@pytest.mark.parametrize(("cost", "points"), [(0.001, 50), (0.1, 5)])
def test_the_default_pace_follows_what_logging_costs(monkeypatch, cost, points):
    clock = [0.0]

    def spend(seconds):
        clock[0] += seconds
        return 0.0

    class Slow(Pulled):
        def drift(self, t, x, law):
            return super().drift(t, x, law) + spend(0.1)

    monkeypatch.setattr(pacing, "perf_counter", lambda: clock[0])
    notebook = Notebook()
    monitor = mv.Monitor(notebook, observables={"slow": lambda state: spend(cost)})
    run(monitor, sde=Slow(), t1=6.0)
    logged = steps(notebook.rows)
    assert (logged[0], logged[-1]) == (0, 600)
    assert logged == sorted(set(logged))
    assert points <= len(logged) <= 0.03 * clock[0] / cost
    rate = monitor.metrics["run/particle_steps_per_second"]
    assert rate == pytest.approx(200 / 0.1, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logger": 3}, "Lightning logger or a folder, not 3"),
        ({"every": 0}, "every.*0"),
        ({"observables": {"a": 1}}, "'a' must be a function.*got 1"),
        ({"observables": {"a": lambda state: state.x}}, r"'a' returned shape \(200, 1\)"),
        ({"observables": {"a": lambda state: None}}, "'a' returned None"),
        ({"observables": [len]}, "observables must be a dict"),
        ({"reference": 1.0}, "reference must be a function"),
        ({"basis": 20}, "basis must be.*20"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(mv.Monitor(**{"logger": Notebook()} | options))
