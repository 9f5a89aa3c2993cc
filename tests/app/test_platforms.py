"""What other systems and devices need, imitated on this one."""

import shutil
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from monitoring.helpers import run, saved_steps

import torchmv as mv
from torchmv._app import bundled, folder, machine
from torchmv._app.config import load
from torchmv._app.ranks import Ranks


def test_configs_are_found_in_a_checkout_without_symbolic_links(tmp_path, monkeypatch):
    names = list(bundled.configs())
    shutil.copytree(bundled.named("kuramoto").parent, "configs")
    Path("torchmv").mkdir()
    Path("torchmv/_configs").write_text("../configs")  # What git makes of the link.
    monkeypatch.setattr(bundled, "__file__", str(tmp_path / "torchmv/_app/bundled.py"))
    assert bundled.configs() == {name: tmp_path / f"configs/{name}.yaml" for name in names}


@pytest.mark.parametrize(("system", "typed"), [("linux", "'my runs'"), ("win32", '"my runs"')])
def test_hints_quote_a_path_for_the_systems_shell(monkeypatch, system, typed):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        found = folder.quoted(Path("my runs")), folder.quoted(Path("runs"))
    assert found == (typed, "runs")


def test_a_checkpoint_that_cannot_be_deleted_yet_does_not_end_the_run(tmp_path, monkeypatch):
    def unlink(path, missing_ok=False, real=Path.unlink):
        if path.name == "step_000000010.npz":  # As on Windows, while a program has it open.
            raise PermissionError(13, "in use")
        real(path, missing_ok)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", unlink)
        run(mv.Checkpoint(tmp_path, every=10))
    assert saved_steps(tmp_path) == [10, 30, 40]
    run(mv.Checkpoint(tmp_path, resume=True), t1=0.5)
    assert saved_steps(tmp_path) == [40, 50]


@pytest.mark.parametrize("has_nccl", [True, False])
def test_gpus_use_nccl_only_where_torch_has_it(monkeypatch, has_nccl):
    monkeypatch.setattr(dist, "is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr(dist, "new_group", lambda backend: backend)
    ranks = Ranks()
    ranks.count = 2
    assert ranks.group(torch.device("cuda")) == ("nccl" if has_nccl else dist.group.WORLD)


def test_mps_is_used_only_when_asked_for(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    path = bundled.named("kuramoto")
    assert machine.choose_device(*load(path), 1).type == "cpu"
    assert machine.choose_device(*load(path, ["device=mps"]), 1).type == "mps"


def test_an_observable_is_moved_to_the_host_before_it_is_widened(monkeypatch):
    class Narrow(torch.Tensor):
        """Stands for a tensor on mps."""

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    def as_tensor(value, real=torch.as_tensor, **options):
        assert not (isinstance(value, Narrow) and options.get("dtype") == torch.float64)
        return real(value, **options)

    monkeypatch.setattr(torch, "as_tensor", as_tensor)
    monitor = mv.Monitor([], observables={"two": lambda _: torch.tensor(2.0).as_subclass(Narrow)})
    run(monitor, t1=0.0)
    assert monitor.metrics["observables/two"] == 2


@pytest.mark.parametrize(
    "name", ["Kuramoto", "Burgers", "HermiteAffine", "Affine", "ShimizuYamada"]
)
def test_exact_laws_ignore_the_default_device(name):
    model, points = getattr(mv.models, name)(), torch.linspace(-1, 1, 5)[:, None]

    def facts():
        law = model.exact(0.5, 0.0)
        return law.mean(0.2), law.variance(0.2), law.pdf(0.2, points).tolist()

    with torch.device("meta"):
        found = facts()
    assert found == facts()
