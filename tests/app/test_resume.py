"""Stopping, resuming and extending, with real signals and real ranks."""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from torchmv._app.config import load
from torchmv._app.folder import Folder

# A model with a random parameter. It sends itself the signal STOP, or fails on the rank FAIL,
# halfway through the small run.
OWN = """
import os
import torch
import torchmv as mv

class Tilted(mv.SDE):
    dim = 1
    def __init__(self):
        super().__init__()
        self.tilt = torch.nn.Parameter(torch.randn(()))
    def drift(self, t, x, law):
        if 0.075 < t < 0.085 and "STOP" in os.environ:
            os.kill(os.getpid(), int(os.environ["STOP"]))
        if t > 0.075 and os.environ.get("FAIL", "") == os.environ.get("RANK"):
            raise KeyError("planned")
        return self.tilt + law.mean(torch.sin) - x
    def diffusion(self, t, x, law):
        return 0.5
"""
STORED = Path(__file__).parent / "run_v1"


def particles(folder="out"):
    return np.load(Path(folder, "particles.npy"))


def summary(folder="out"):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.fixture
def unbroken(torchmv, write):
    """The particles at the end of project/run.yaml."""
    write("project/own.py", OWN)
    write("project/run.yaml", "model: own.Tilted\ncheckpoint: {every: 3}\ndtype: float64")
    torchmv("run project/run.yaml device=cpu --out whole")
    return particles("whole")


def test_kill_9_then_resume_from_elsewhere_after_the_code_has_moved(torchmv, start, unbroken):
    process = start("run project/run.yaml device=cpu --out out", STOP=str(int(signal.SIGKILL)))
    assert process.wait() == -signal.SIGKILL
    shutil.copytree("out", "copy")
    os.mkdir("elsewhere")
    os.chdir("elsewhere")
    assert start("resume ../out").wait() == 0
    assert np.array_equal(particles("../out"), unbroken)
    assert summary("../out")["resumed_from_step"] == 6

    os.rename("../project", "moved")
    del sys.modules["own"]
    assert "python_path=FOLDER" in torchmv("resume ../copy", 1).err
    torchmv("resume ../copy python_path=moved")
    assert np.array_equal(particles("../copy"), unbroken)


def test_sigterm_saves_and_exits(torchmv, start, unbroken):
    line = "run project/run.yaml device=cpu checkpoint.every=1000 --out out"
    process = start(line, STOP=str(int(signal.SIGTERM)))
    assert process.communicate()[1].endswith("SIGTERM\nGo on with: torchmv resume out\n")
    assert process.returncode == 143
    torchmv("resume out")
    assert 8 < summary()["resumed_from_step"] <= 20
    assert np.array_equal(particles(), unbroken)


def test_ctrl_c_saves_and_exits(torchmv, unbroken, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("STOP", str(int(signal.SIGINT)))
        outcome = torchmv("run project/run.yaml device=cpu checkpoint.every=1000 --out out", 130)
    assert "torchmv resume out" in outcome.err
    torchmv("resume out")
    assert summary()["resumed_from_step"] > 8
    assert np.array_equal(particles(), unbroken)


@pytest.mark.parametrize("initial", ["normal", "{path: x.npy}"])
def test_resume_before_the_first_checkpoint_without_the_file(torchmv, write, monkeypatch, initial):
    np.save("x.npy", np.random.default_rng(0).normal(size=200))
    write("run.yaml", f"model: desai_zwanzig\ninitial: {initial}")
    torchmv("run run.yaml t1=0.3 --out whole")

    def create_and_stop(*arguments, create=Folder.create):
        create(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(Folder, "create", create_and_stop)
    torchmv("run run.yaml --out out", 130)
    assert not list(Path("out/checkpoints").glob("step*"))
    os.remove("x.npy")
    torchmv("resume out")
    torchmv("resume out t1=0.3")
    assert np.array_equal(particles(), particles("whole"))
    assert not Path("out/checkpoints/initial.npy").exists()


def test_a_damaged_checkpoint_falls_back_and_says_so(torchmv, unbroken):
    max(Path("whole/checkpoints").iterdir()).write_bytes(b"damaged")
    assert torchmv("resume whole").err.count("damaged") == 1
    assert summary("whole")["resumed_from_step"] == 18
    assert np.array_equal(particles("whole"), unbroken)


def test_what_resume_refuses_changes_nothing(torchmv, unbroken):
    def contents():
        return {path: path.read_bytes() for path in Path("whole").rglob("*.*")}

    before = contents()
    assert "Extend it" in torchmv("resume whole").out
    for override in ("dt=0.1", "seed=3", "initial.mean=1", "model=kuramoto"):
        assert "cannot change within a run" in torchmv(f"resume whole {override}", 1).err
    assert "t1" in torchmv("resume whole t1=0.1", 1).err
    assert "did you mean whole?" in torchmv("resume .", 1).err
    assert "not a run folder" in torchmv("resume absent", 1).err
    assert contents() == before


def test_jobs_that_start_together_do_not_share_a_folder(start, write):
    write("run.yaml", "model: desai_zwanzig")
    processes = [start(f"run run.yaml seed={seed} --out out") for seed in (0, 1)]
    statuses = [process.wait() for process in processes]
    assert sorted(statuses) == [0, 1]
    assert load(Path("out/config.yaml"))[0].seed == statuses.index(0)


def test_a_failure_on_one_rank_ends_all_and_other_ranks_resume(torchmv, start, unbroken):
    process = start("run project/run.yaml device=cpu --out out", ranks=2, FAIL="1")
    lines = [line for line in process.communicate(timeout=120)[1].splitlines() if "mv: " in line]
    assert process.returncode != 0
    assert len(lines) == 1
    assert "rank 1: error: KeyError: 'planned'" in lines[0]

    process = start("resume out t1=0.15", ranks=3)
    out, err = process.communicate(timeout=120)
    assert process.returncode == 0, err
    assert out.count("200 particles") == 1
    assert (summary()["ranks"], summary()["resumed_from_step"]) == (3, 6)
    assert summary()["mean"] == pytest.approx(particles().mean(0), rel=1e-12)

    torchmv("resume out t1=0.2")
    np.testing.assert_allclose(particles(), unbroken, rtol=0, atol=1e-12)


def test_a_stored_folder_of_version_1_opens_resumes_and_extends(torchmv):
    """Never make the folder again: users hold ones like it. Its config.yaml says what it is."""
    shutil.copytree(STORED, "out")
    shutil.copy(STORED.with_name("own_stored.py"), ".")
    older, newest = sorted(Path("out/checkpoints").iterdir())
    with np.load(older) as checkpoint:
        assert json.loads(checkpoint["record"].item())["solver"]["plans"]
    assert "has reached t = 0.3" in torchmv("resume out").out

    newest.unlink()
    assert not torchmv("resume out t1=0.25").err.count("warning")
    assert summary()["resumed_from_step"] == 20
    torchmv("resume out t1=0.3")
    assert summary().keys() >= summary(STORED).keys()
    # A later release may choose other orders, each within the model's tol of 1e-8.
    np.testing.assert_allclose(particles(), particles(STORED), rtol=0, atol=1e-8)

    torchmv("resume out t1=0.4")
    torchmv("run out/config.yaml --out afresh")
    assert summary()["t"] == summary("afresh")["t"] == 0.4
    np.testing.assert_allclose(particles(), particles("afresh"), rtol=0, atol=1e-8)


def test_adaptive_orders_resume_bit_for_bit_between_two_checks(torchmv):
    shutil.copy(STORED.with_name("own_stored.py"), ".")
    shutil.copy(STORED / "config.yaml", "run.yaml")
    torchmv("run run.yaml t1=0.5 checkpoint.every=27 log.logger=none --out out")
    whole = particles()
    max(Path("out/checkpoints").iterdir()).unlink()
    torchmv("resume out")
    assert summary()["resumed_from_step"] == 27
    assert np.array_equal(particles(), whole)
