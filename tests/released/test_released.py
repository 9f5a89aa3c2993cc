"""What release 0.1.0 left unfinished resumes, and ends where the release would have ended."""

import json
import runpy
import shutil
import sys

import numpy as np
import pytest
import torch

import torchmv as mv
from released.cases import CHECKPOINTS, DT, HERE, RUNS, STEPS, STOP, allowance, rms


def assert_ends_as_released(x, stored, tol, dt):
    end = np.load(HERE / "ends" / f"{stored}.npy")
    assert (x.shape, x.dtype) == (end.shape, end.dtype)
    assert rms(x - end) <= allowance(end, tol, (STEPS - STOP) * dt)


def resume(name, folder, **changes):
    case, stored = CHECKPOINTS[name], f"checkpoints/{name}"
    checkpoint = mv.Checkpoint(shutil.copytree(HERE / stored, folder / name), resume=True)
    # A solve that started afresh from these particles would end far from the stored ones.
    solution = case.solve(torch.zeros(case.shape, dtype=case.dtype), [checkpoint], **changes)
    assert_ends_as_released(solution.x.numpy(), stored, case.tol, DT)
    return solution


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path):
    resume(name, tmp_path, compile=False)


def test_a_compiled_run_resumes_compiled(tmp_path):
    assert resume("compiled", tmp_path, compile="auto").compiled


@pytest.mark.parametrize("name", ["t0", "noises_t0", "random_batch_t0", "extended_t0"])
def test_a_checkpoint_keeps_its_noise_when_it_is_saved_and_resumed_again(name, tmp_path):
    case, stored = CHECKPOINTS[name], f"checkpoints/{name}"
    folder, x0 = shutil.copytree(HERE / stored, tmp_path / name), torch.zeros(case.shape)

    class Stop(mv.Callback):
        every = 20

        def on_step(self, state):
            raise InterruptedError

    with pytest.raises(InterruptedError):
        case.solve(x0.to(case.dtype), [mv.Checkpoint(folder, every=20, resume=True), Stop()])
    assert (folder / "step_000000020.npz").exists()
    x = case.solve(x0.to(case.dtype), [mv.Checkpoint(folder, resume=True)]).x
    assert_ends_as_released(x.numpy(), stored, case.tol, DT)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_folder_resumes(name, tmp_path, monkeypatch):
    run, stored = RUNS[name], f"runs/{name}"
    folder = shutil.copytree(HERE / stored, tmp_path / name)
    monkeypatch.setattr(sys, "argv", ["torchmv", "resume", str(folder)])
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("torchmv", run_name="__main__")
    assert not stop.value.code
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert (summary["resumed_from_step"], summary["steps"]) == (STOP, STEPS)
    assert summary["warnings"] == []
    assert_ends_as_released(np.load(folder / "particles.npy"), stored, run.tol, run.dt)


def test_every_stored_run_has_its_case():
    for kind, cases in (("checkpoints", CHECKPOINTS), ("runs", RUNS)):
        assert {path.name for path in (HERE / kind).iterdir()} == set(cases)
