"""Snapshots, and the animation that is made of them."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchmv as mv
from torchmv._app import snapshots

OWN = """
import os
import torch
import torchmv as mv

class Pulled(mv.SDE):
    def __init__(self):
        super().__init__()
        self.pull = mv.Projected(lambda x, y: torch.tanh(y - x))
    def drift(self, t, x, law):
        if t > 0.125 and "STOP" in os.environ:
            os.kill(os.getpid(), int(os.environ["STOP"]))
        return self.pull(x, law)
    def diffusion(self, t, x, law):
        return 0.5
"""


def stored(folder="out"):
    found = map(snapshots.read, snapshots.paths(Path(folder, "snapshots")).values())
    return {round(snapshot.t, 9): snapshot.particles for snapshot in found}


@pytest.fixture(autouse=True)
def _project(_isolated, write):
    write("own.py", OWN)
    write("run.yaml", "model: own.Pulled\ndevice: cpu\ncheckpoint: {every: 5}")


def test_snapshots_are_the_states_that_the_library_saves(torchmv):
    import importlib

    times = [0.0, 0.03, 0.07, 0.1, 0.11, 0.2]
    torchmv("run run.yaml snapshots=[0.2,0,0.03,0.07,0.1,0.11] --out out")
    found, sde = stored(), importlib.import_module("own").Pulled()
    assert list(found) == times
    solution = mv.solve(sde, found[0], t1=0.2, dt=0.01, seed=0, save_at=times, compile=False)
    assert torch.equal(torch.stack(list(found.values())), solution.xs)
    assert torch.equal(mv.read_cloud("out/snapshots/step_000000007.npz").float(), found[0.07])


def test_a_kill_and_an_extension_keep_every_snapshot(torchmv, start):
    torchmv("run run.yaml snapshots.interval=0.04 t1=0.3 --out whole")
    stop = str(int(signal.SIGKILL))
    assert start("run run.yaml snapshots.interval=0.04 --out out", STOP=stop).wait() < 0
    assert list(stored())[:3] == [0, 0.04, 0.08]
    Path("out/snapshots/.step_000000012.npz.partial").write_bytes(b"cut short")
    torchmv("resume out")
    torchmv("resume out t1=0.3")
    assert sorted(os.listdir("out/snapshots")) == sorted(os.listdir("whole/snapshots"))
    assert all(map(torch.equal, stored().values(), stored("whole").values()))
    assert len(stored()) == 8


def test_a_time_between_steps_or_past_the_end_is_reported(torchmv):
    err = torchmv("run run.yaml snapshots=[0.032,0.5] --out out").err
    assert "no step ends at t = 0.032, so that snapshot is of t = 0.03" in err
    assert "from t = 0.5 on lie after t1" in err
    assert list(stored()) == [0.03]
    assert "before t0" in torchmv("run run.yaml snapshots=[-1]", 1).err


def test_a_subset_follows_the_same_particles(torchmv):
    torchmv("run run.yaml snapshots=[0,0.2] --out whole")
    torchmv("run run.yaml snapshots=[0,0.2] snapshots.particles=20 --out out")
    rows = torch.isin(stored("whole")[0], stored()[0])[:, 0]
    assert rows.sum() == 20
    assert torch.equal(stored("whole")[0.2][rows], stored()[0.2])


def test_an_animation_has_a_frame_for_each_snapshot_and_needs_no_model(torchmv):
    line = "run run.yaml model=desai_zwanzig snapshots.interval=0.1 picture.names=[q] --out out"
    torchmv(line)
    config = Path("out/config.yaml")
    config.write_text(config.read_text().replace("desai_zwanzig", "moved.Model"))
    assert "3 frames" in torchmv("animate out picture.limits=[-4,4] --fps 4").out
    with Image.open("out/animation.gif") as image:
        assert (image.n_frames, image.info["duration"]) == (3, 250)
    assert "picture.names has q" in torchmv("animate out picture.axes=v", 1).err
    assert "takes only picture" in torchmv("animate out dt=1", 1).err
    assert "must end in" in torchmv("animate out --out film.mp4", 1).err

    last = Path("out/snapshots/step_000000020.npz")
    with np.load(last) as archive:
        arrays = dict(archive)
    np.savez(last, **arrays | {"version": 2})
    assert "format version 2" in torchmv("animate out", 1).err
    last.write_bytes(last.read_bytes()[:100])
    assert f"{last} is damaged" in torchmv("animate out", 1).err


def test_a_run_without_snapshots_says_how_to_get_them(torchmv):
    torchmv("run run.yaml t1=0 --out out")
    assert "snapshots.interval=TIME" in torchmv("animate out", 1).err
