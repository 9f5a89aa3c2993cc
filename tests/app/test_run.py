"""`torchmv run`, and the commands that need no run."""

import csv
import json
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmv as mv
from torchmv._app import bundled, machine, schema
from torchmv._app.config import load

OWN = """
import torch
import torchmv as mv

class Decay(mv.SDE):
    def __init__(self, rate: float, K=1, k=2, stiff: bool = False, steps: int = 1, shape=(1, 2)):
        super().__init__()
        self.rate = rate * (10 if stiff else 1)
    def drift(self, t, x, law):
        return -self.rate * x
    def diffusion(self, t, x, law):
        return 0.0

class Flat(Decay):
    def drift(self, t, x, law):
        return x[..., 0]

class Broken(Decay):
    def drift(self, t, x, law):
        return {}["oops"]

def second(state):
    return state.law.mean(torch.square)
"""


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_help_imports_nothing_slow():
    code = "import sys; from torchmv._app.cli import main; main(['--help']); print(*sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "resume" in words
    assert not {"torch", "pydantic", "numpy", "ruamel"} & set(words)


def test_list_show_and_version(torchmv):
    assert torchmv("--version").out == f"torchmv {mv.__version__}\n"
    names = [line.split()[0] for line in torchmv("list").out.splitlines()]
    used = {re.search(r"model: {name: (\w+)", torchmv(f"show {name}").out)[1] for name in names}
    assert used == set(mv.models._NAMES)
    Path("mine.yaml").write_text(torchmv("show Cucker-Smale").out)
    assert load(Path("mine.yaml"))[0].model["name"] == "cucker_smale"
    assert "did you mean 'kuramoto'" in torchmv("show kuramato", 1).err
    assert "key=value" in torchmv("run kuramoto --t1 2", 2).err


def test_a_run_leaves_its_folder_and_agrees_with_the_exact_law(torchmv):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    line = "run shimizu_yamada particles=5000 t1=0.5 dt=0.005 compile=false log.every=50"
    outcome = torchmv(f"{line} log.logger=[tensorboard,csv] checkpoint.every=30")
    folder = Path("tb_logs/shimizu_yamada/version_0")
    names = {path.name.partition(".tfevents")[0] for path in folder.iterdir()}
    results = {"particles.npy", "summary.json", "result.png"}
    assert names == {"config.yaml", "checkpoints", "events.out", "metrics.csv", *results}
    assert len(list((folder / "checkpoints").iterdir())) == 2

    x, found = np.load(folder / "particles.npy"), summary(folder)
    mean, variance = 2 * math.exp(-0.5), (1 - math.exp(-2)) / 4
    assert (x.shape, x.dtype) == ((5000, 1), np.float32)
    assert found["mean"] == pytest.approx(x.mean(0), rel=1e-5)
    assert found["variance"] == pytest.approx(x.var(0), rel=1e-5)
    assert [*found["mean"], *found["variance"]] == pytest.approx([mean, variance], abs=0.025)
    assert found["exact"]["mean"] + found["exact"]["variance"] == pytest.approx([mean, variance])
    assert found["exact"]["density_l2_error"] < 0.05
    assert f"exact {mean:.6g}" in outcome.out
    assert "100%" in outcome.err
    assert "warning" not in outcome.err

    events = EventAccumulator(str(folder)).Reload()
    assert [event.step for event in events.Scalars("moments/mean")] == [0, 50, 100]
    assert [event.step for event in events.Scalars("density/l2_error")] == [50, 100]
    with (folder / "metrics.csv").open() as file:
        assert [row["step"] for row in csv.DictReader(file)] == ["0", "50", "100"]


@pytest.mark.parametrize("name", bundled.configs())
def test_every_bundled_config_runs(torchmv, name):
    torchmv(f"run {name} particles=300 --out out t1=0.05 compile=false log.logger=none")
    assert np.isfinite(np.load("out/particles.npy")).all()
    assert summary()["model"] == load(bundled.named(name))[0].model["name"]


def test_the_program_gives_what_the_library_gives(torchmv, write, device):
    x0 = torch.randn(200, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    write("data/run.yaml", "model: {name: Kuramoto, Sigma: '0.5'}\ninitial: {path: x.csv}")
    write("data/x.csv", "id;X\n" + "".join(f"a;{v}\n".replace(".", ",") for v in x0[:, 0].tolist()))
    torchmv("run data/run.yaml initial.columns=x dtype=float64 scheme=heun seed=5 t0=0.1 --out out")
    options = {"t0": 0.1, "t1": 0.2, "dt": 0.01, "seed": 5, "scheme": "heun", "compile": False}
    expected = mv.solve(mv.models.Kuramoto(sigma=0.5), x0.to(device), **options).x
    assert np.array_equal(np.load("out/particles.npy"), expected.cpu())
    assert summary()["exact"] is None


def test_the_resolved_config_repeats_a_run_with_a_seed_of_its_own(torchmv, write):
    write("run.yaml", "model: kuramoto\nseed: null")
    torchmv("run run.yaml")
    torchmv("run tb_logs/run/version_0/config.yaml --out again")
    torchmv("run run.yaml")
    first, second = (np.load(f"tb_logs/run/version_{n}/particles.npy") for n in (0, 1))
    assert np.array_equal(first, np.load("again/particles.npy"))
    assert not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("initial", "mean", "variance"),
    [
        ("{mean: [1, -2], std: 0.5}", [1, -2], [0.25, 0.25]),
        ("{name: uniform, low: -1, high: [0, 2]}", [-0.5, 0.5], [1 / 12, 9 / 12]),
        ("{name: point, value: 3}\ndim: 3", [3, 3, 3], [0, 0, 0]),
    ],
)
def test_initial_clouds_have_their_moments(torchmv, write, initial, mean, variance):
    write("own.py", OWN)
    write("run.yaml", f"model: {{name: own.Decay, rate: 1}}\ninitial: {initial}")
    torchmv("run run.yaml t1=0 particles=2e4 --out out")
    assert summary()["mean"] == pytest.approx(mean, abs=0.02)
    assert summary()["variance"] == pytest.approx(variance, rel=0.04)


def test_a_variance_beyond_float32_is_still_reported(torchmv, write):
    write("run.yaml", "model: desai_zwanzig\ninitial: {std: 1e25}")
    torchmv("run run.yaml t1=0 --out out")
    assert summary()["variance"] == pytest.approx(np.load("out/particles.npy").astype(float).var(0))


def test_a_file_sets_the_number_of_particles(torchmv, write):
    np.save("x.npy", np.linspace(-1, 1, 7))
    write("run.yaml", "model: desai_zwanzig\ninitial: {name: file, path: x.npy}")
    assert "the file sets the number: 7" in torchmv("run run.yaml --out out").err
    assert np.load("out/particles.npy").shape == (7, 1)
    assert load(Path("out/config.yaml"))[0].particles == 7


@pytest.mark.parametrize("name", ["own.Decay", "own:Decay", "../lib/own.py:Decay"])
def test_a_users_class_and_observable(torchmv, write, name):
    write("lib/own.py", OWN)
    write("lib/run.yaml", f"model: {{name: '{name}', RATE: 1e-1, stiff: no, K: 0.5}}")
    line = "run lib/run.yaml initial=point initial.value=2 model.k=3 --out out"
    outcome = torchmv(f"{line} log.observables.m2=own.second")
    assert summary()["mean"] == pytest.approx([2 * 0.999**20], rel=1e-5)
    assert summary()["metrics"]["observables/m2"] == pytest.approx(4 * 0.999**40, rel=1e-5)
    assert "m2" in outcome.out
    assert "K: 0.5\n  k: 3\n  stiff: false" in Path("out/config.yaml").read_text()


REFUSED = {
    "model=convolutoin": "unknown model 'convolutoin'; did you mean 'convolution'",
    "scheme=eular": "override 'scheme=eular': scheme cannot be 'eular'; did you mean 'euler'",
    "model.sigam=1": "unknown key 'model.sigam'; did you mean 'sigma'",
    "model.sigma=wide": "model.sigma must be a number, not 'wide'",
    "model.sigma=": "model.sigma must be a number, not empty",
    "model.sigma=-1": "override 'model.sigma=-1': model kuramoto: sigma must be at least 0",
    "model.coefficients=[1,a]": "model.coefficients must be a number",
    "initial.mean=[1,2]": "initial.mean gives 2 coordinates, but model has 1",
    "initial.path=wide.csv dtype=float64": "model has 1; choose with initial.columns",
    "initial.path=absent.csv": "absent.csv, which is not a file",
    "initial.path=wide.csv initial.columns=y": "too large for float32",
    "initial.mean=1e60": "finite",
    "particles=1e15": "GB of memory",
    "model=own.Decay": "model.rate is missing",
    "model=own.Decay model.rate=1 model.steps=1.5": "model.steps must be a whole number",
    "model=own.Decy": "did you mean 'Decay'",
    "model=own.second": "not a subclass of torchmv.SDE",
    "model=own_absent.Decay": "neither installed nor in",
    "model=own_typo.Decay": "own_typo.py, line 1",
    "model=json.py:Decay": "another module is called json",
    "model=own.Flat model.rate=1": "(200, 1)",
    "model=own.Broken model.rate=1": "own.py, line 20",
    "log.observables.a=second": "must be like module.name",
}


@pytest.mark.parametrize(("overrides", "message"), REFUSED.items(), ids=REFUSED)
def test_a_refused_job_gives_one_message_and_leaves_nothing(torchmv, write, overrides, message):
    write("run.yaml", "model: kuramoto")
    write("own.py", OWN)
    write("json.py", OWN)
    write("own_typo.py", "def f(:\n")
    write("wide.csv", "x,y\n0.5,1e60\n")
    assert message in torchmv(f"run run.yaml {overrides} --out out", 1).err
    assert not Path("out").exists()


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_an_absent_device_is_refused(torchmv, monkeypatch, kind):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert f"device is {kind}, but torch" in torchmv(f"run kuramoto device={kind}", 1).err


def test_a_job_is_refused_past_the_free_memory_and_warned_near_it(torchmv, write, monkeypatch):
    write("run.yaml", "model: desai_zwanzig\ndevice: cpu")
    monkeypatch.setattr(machine, "_limits", lambda: [6 * 200 * 4])
    assert "if it is killed" in torchmv("run run.yaml").err
    assert "GB of memory" in torchmv("run run.yaml particles=201", 1).err
    assert "GB of memory" in torchmv("run run.yaml scheme=heun", 1).err
    assert "warning" not in torchmv("run run.yaml particles=100").err
    assert "if it is killed" in torchmv("run run.yaml particles=100 checkpoint.every=9").err


def test_a_run_replaces_nothing(torchmv, write):
    write("run.yaml", "model: desai_zwanzig")
    write("out/job.log", "kept")
    write("mine/summary.json", "kept")
    torchmv("run run.yaml --out out")
    before = Path("out/particles.npy").read_bytes()
    assert "torchmv resume out" in torchmv("run run.yaml seed=1 --out out", 1).err
    assert "would replace" in torchmv("run run.yaml --out mine", 1).err
    assert "is a file" in torchmv("run run.yaml --out out/job.log", 1).err
    assert "cannot make a run" in torchmv("run run.yaml --out out/job.log/x", 1).err
    assert Path("out/particles.npy").read_bytes() == before
    assert Path("out/job.log").read_text() == Path("mine/summary.json").read_text() == "kept"


def test_a_blow_up_keeps_the_logs_and_a_good_checkpoint(torchmv, write):
    write("run.yaml", "model: {name: affine, a10: 0, a11: 1}\ninitial: {name: point, value: 1}")
    line = "run run.yaml t1=3 checkpoint.every=20 log.logger=csv log.every=20 --out out"
    assert "t = 1." in torchmv(line, 1).err
    newest = np.load(max(Path("out/checkpoints").iterdir()))["particles"]
    assert 10 < newest.mean() < math.inf
    assert len(Path("out/metrics.csv").read_text().splitlines()) > 5
    assert not Path("out/summary.json").exists()


def test_a_poor_projection_is_one_warning_and_stays_in_the_summary(torchmv, write, recwarn):
    write("run.yaml", "model: convolution\ninitial: {mean: 10}")
    assert torchmv("run run.yaml --out out").err.count("warning:") == 1
    assert len(summary()["warnings"]) == 1
    assert summary()["interaction_error"] > 0.1


def test_the_manual_has_every_key():
    manual = (Path(__file__).parents[2] / "docs/command-line.md").read_text(encoding="utf-8")
    for part in (
        schema.Config,
        schema.Logging,
        schema.Saving,
        schema.Snapshots,
        *schema.CLOUDS.values(),
    ):
        for key in part.model_fields:
            assert f"`{key}" in manual or f".{key}`" in manual


def test_estimate_gives_the_runs_moments_and_errors_that_theory_confirms(torchmv, write):
    write("run.yaml", "model: {name: shimizu_yamada}\ninitial: {name: point, value: 2}")
    torchmv("run run.yaml particles=8000 t1=1 dt=0.1 --out out")
    before = sorted(Path().rglob("*"))
    *_, mean, variance, advice = torchmv("estimate out").out.splitlines()
    for row, key in [(mean, "mean"), (variance, "variance")]:
        value, step, sampling, _, exact = map(float, row.removeprefix(f"  {key} of x").split())
        assert [value] == pytest.approx(summary()[key], rel=1e-5)
        assert [exact] == pytest.approx(summary()["exact"][key], rel=1e-5)
        assert abs(value - exact) < step + 3 * sampling < 3 * abs(value - exact)
    assert advice.endswith("halve dt.")
    assert sorted(Path().rglob("*")) == before
    assert "torchmv resume out" in torchmv("run out", 1).err


def test_estimate_names_the_coordinates_and_leaves_out_the_labels(torchmv, write):
    write("own.py", OWN)
    groups = "{a: {mean: [1, 2], label: 0}, b: {label: 0}}"
    write("run.yaml", f"model: {{name: own.Decay, rate: 1}}\ninitial: {{populations: {groups}}}")
    rows = torchmv("estimate run.yaml picture.names=[q,p] t1=0.02 --no-split").out.splitlines()[
        2:-1
    ]
    names = [" ".join(row.split()[:3]) for row in rows]
    assert names == ["mean of q", "mean of p", "variance of q", "variance of p"]
