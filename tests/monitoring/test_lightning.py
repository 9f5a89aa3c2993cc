"""Inside a real Trainer, and with loggers that are not Lightning's usual ones."""

import os
import subprocess
import sys
import time

import lightning.pytorch
import pytest
import pytorch_lightning
import torch
from monitoring.helpers import At, CrashError, cloud, crash, curves, events, run, steps
from monitoring.training import Student, batches, trainer
from worlds import LOOPBACK

import torchmv as mv

pytestmark = pytest.mark.filterwarnings("ignore:::lightning.*")


def flat(module):
    return torch.nn.utils.parameters_to_vector(module.parameters()).detach()


@pytest.mark.parametrize("kind", ["TensorBoardLogger", "CSVLogger"])
def test_a_monitor_adds_to_the_log_of_a_trainer_and_leaves_it_open(tmp_path, kind):
    endings = []

    class Logger(getattr(lightning.pytorch.loggers, kind)):
        def finalize(self, status):
            endings.append(status)
            super().finalize(status)

    class Watch(lightning.pytorch.Callback):
        def on_train_batch_end(self, trainer, module, *arguments):
            if trainer.global_step == 3:
                run(mv.Monitor(trainer.logger, every=20))
                assert not endings

    logger = Logger(tmp_path, name="", version="")
    trainer(tmp_path, logger=logger, callbacks=[Watch()]).fit(Student(), batches(5))
    found = curves(tmp_path)
    assert steps(found["train_loss"]) == [0, 1, 2, 3, 4]
    assert steps(found["moments/mean"]) == [0, 20, 40]
    assert endings == ["success"]
    assert (tmp_path / "hparams.yaml").read_text().strip() == "rate: 0.1"


def test_a_monitor_in_the_folder_of_a_finished_training_hides_none_of_its_curves(tmp_path):
    logger = lightning.pytorch.loggers.TensorBoardLogger(tmp_path, name="", version="")
    trainer(tmp_path, logger=logger).fit(Student(), batches(2))
    for _ in range(2):
        run(mv.Monitor(tmp_path), t1=0.01)
    assert steps(curves(tmp_path)["train_loss"]) == [0, 1]


def test_mixed_precision_trains_as_float32_does(tmp_path):
    start, changes = flat(Student()), []
    for precision in ("32-true", "bf16-mixed"):
        trainer(tmp_path, precision=precision).fit(student := Student(), batches(3))
        changes.append(flat(student) - start)
        assert student.dtypes == (
            torch.bfloat16 if "16" in precision else torch.float32,
            torch.float32,
        )
    assert 0 < (changes[1] - changes[0]).norm() < 0.02 * changes[0].norm()


def test_a_resumed_training_ends_where_an_unbroken_one_does(tmp_path):
    trainer(tmp_path, max_epochs=2).fit(unbroken := Student(), batches(2))
    first = trainer(tmp_path)
    first.fit(halfway := Student(), batches(2))
    first.save_checkpoint(tmp_path / "half.ckpt")
    resumed = Student()
    trainer(tmp_path, max_epochs=2).fit(resumed, batches(2), ckpt_path=tmp_path / "half.ckpt")
    assert torch.equal(flat(resumed), flat(unbroken))
    assert not torch.equal(flat(halfway), flat(unbroken))


def test_two_ddp_processes_train_as_one_does_on_both_shares(tmp_path):
    tests = os.path.dirname(os.path.dirname(__file__))
    path = os.pathsep.join([tests, *filter(None, [os.environ.get("PYTHONPATH")])])
    environment = os.environ | LOOPBACK | {"PYTHONPATH": path, "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "monitoring.training", str(tmp_path)]
    subprocess.run(command, env=environment, check=True, timeout=300)
    trainer(tmp_path).fit(alone := Student(sigma=0.0), batches(2, size=2))
    first, second = (torch.load(tmp_path / f"rank_{rank}.pt") for rank in range(2))
    assert torch.equal(first, second)
    torch.testing.assert_close(first, flat(alone), rtol=0, atol=1e-5)
    assert (first - flat(Student())).abs().max() > 1e-2
    found = curves(tmp_path / "log")
    assert (steps(found["train_loss"]), steps(found["moments/mean"])) == ([0, 1], [0, 20, 40])


@pytest.mark.parametrize("kind", ["TensorBoardLogger", "CSVLogger"])
def test_the_loggers_of_pytorch_lightning_resume_and_take_pictures(tmp_path, kind):
    def leg(*callbacks):
        logger = getattr(pytorch_lightning.loggers, kind)(tmp_path, name="log", version="")
        saving = mv.Checkpoint(tmp_path / "saved", every=20, resume=True)
        run(saving, mv.Monitor(logger, every=10), *callbacks)

    with pytest.raises(CrashError):
        leg(At(35, crash))
    leg()
    assert steps(curves(tmp_path / "log")["moments/mean"]) == [0, 10, 20, 30, 40]
    if kind == "TensorBoardLogger":
        assert events(tmp_path / "log").Images("density/picture")[-1].step == 40


@pytest.mark.parametrize("package", [lightning.pytorch, pytorch_lightning])
def test_a_resumed_log_sorts_after_a_leg_of_the_same_second(tmp_path, package):
    def leg(t1):
        logger = package.loggers.TensorBoardLogger(tmp_path, name="log", version="")
        run(mv.Checkpoint(tmp_path / "saved", resume=True), mv.Monitor(logger, every=10), t1=t1)

    leg(0.2)
    (first,) = tmp_path.glob("log/events.*")
    # The last name of a second that is not yet over when the next leg starts.
    first.rename(first := first.with_name(f"events.out.tfevents.{int(time.time()) + 1}.~"))
    leg(0.4)
    assert min(tmp_path.glob("log/events.*")) == first
    assert steps(curves(tmp_path / "log")["moments/mean"]) == [0, 10, 20, 30, 40]


@pytest.mark.filterwarnings("error:.*failed with")
def test_one_mlflow_run_takes_two_solves_with_different_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    logger = lightning.pytorch.loggers.MLFlowLogger(tracking_uri=(tmp_path / "store").as_uri())
    means = [float(run(mv.Monitor(logger, every=40), seed=seed).x.mean()) for seed in (1, 2)]
    stored = logger.experiment.get_run(logger.run_id)
    history = logger.experiment.get_metric_history(logger.run_id, "moments/mean")
    assert [entry.value for entry in history if entry.step == 40] == pytest.approx(means)
    assert (stored.data.params["seed"], stored.data.tags["latest/seed"]) == ("1", "2")
    assert stored.info.status == "FINISHED"


@pytest.mark.parametrize("method", ["log_metrics", "log_hyperparams", "save", "finalize"])
def test_a_logger_that_fails_warns_once_and_loses_neither_result_nor_other_logs(tmp_path, method):
    def fail(*arguments):
        raise ConnectionError("no server")

    broken = lightning.pytorch.loggers.CSVLogger(tmp_path / "broken")
    setattr(broken, method, fail)
    sound = lightning.pytorch.loggers.CSVLogger(tmp_path, name="sound", version="")
    with pytest.warns(Warning, match="CSVLogger failed with ConnectionError: no server") as caught:
        solution = run(mv.Monitor([broken, sound], every=20), x0=cloud(200, 1))
    assert len([each for each in caught if "failed with" in str(each.message)]) == 1
    assert torch.equal(solution.x, run().x)
    assert steps(curves(tmp_path / "sound")["moments/mean"]) == [0, 20, 40]
