"""Lightning loggers behind one interface, with what each kind needs in order to resume.

This module imports Lightning, so it is itself imported on first use.
"""

import csv
import gc
import io
import os
import struct
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import torch
from google.protobuf.message import DecodeError
from lightning.fabric.loggers.tensorboard import TensorBoardLogger
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.fabric.utilities.rank_zero import rank_zero_only
from numpy.typing import NDArray
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from torch import Tensor
from torch.utils.tensorboard.summary import hparams

from torchmv._internals import event_writer

Settings = Mapping[str, object]

_EVENT_FILE = "events.out.tfevents."
# How the tags that a Monitor writes begin.
_OWN_TAGS = (
    *("run/", "moments/", "projection/", "gamma/", "density/", "observables/", "particles/"),
    "_hparams_/",
)


def sinks_for(targets: Sequence[object]) -> list["Sink"]:
    """A sink for each Lightning logger or folder."""
    sinks = [_sink_for(target) for target in targets]
    if not (rank := getattr(rank_zero_only, "rank", 0)):
        return sinks
    if not all(sink.is_borrowed for sink in sinks):  # Under a Trainer, this is as expected.
        warnings.warn(
            f"This process logs nothing: Lightning takes it for rank {rank}, from "
            "RANK, LOCAL_RANK or SLURM_PROCID. If it is a job of its own, set RANK=0.",
            RuntimeWarning,
            stacklevel=2,
        )
    return []


def _sink_for(target: object) -> "Sink":
    if isinstance(target, str | os.PathLike):
        folder = os.path.expanduser(target)
        # A folder that cannot be made is bad input, and is refused before the first step.
        get_filesystem(folder).makedirs(folder, exist_ok=True)
        return TensorBoardSink(TensorBoardLogger(folder, name="", version=""), is_borrowed=False)
    # `lightning` and `pytorch_lightning` each have their own copy of every class.
    packages = ("lightning.", "pytorch_lightning.", "lightning_fabric.")
    classes = {c.__name__ for c in type(target).__mro__ if c.__module__.startswith(packages)}
    kinds = {"TensorBoardLogger": TensorBoardSink, "CSVLogger": CSVSink, "MLFlowLogger": MLflowSink}
    kind = next((kind for name, kind in kinds.items() if name in classes), Sink)
    return kind(target, is_borrowed=_belongs_to_a_trainer(target))


def _belongs_to_a_trainer(logger: object) -> bool:
    """A logger does not know its Trainer, so this looks at all the Trainers that exist."""
    modules = filter(None, map(sys.modules.get, ("lightning.pytorch", "pytorch_lightning")))
    if not (classes := tuple(module.Trainer for module in modules)):
        return False
    trainers = [found for found in gc.get_objects() if issubclass(type(found), classes)]
    return any(own is logger for trainer in trainers for own in getattr(trainer, "loggers", ()))


class Sink:
    """What every Lightning logger takes: scalars and hyperparameters.

    Attributes:
        logger: The logger.
        is_borrowed: Whether it is a Trainer's. Such a log is only added to, and is left open.
    """

    takes_pictures = False

    def __init__(self, logger: Any, is_borrowed: bool) -> None:
        self.logger, self.is_borrowed = logger, is_borrowed

    def open(self, step: int, hyperparameters: Settings) -> None:
        """Get ready to log from `step` on, in place of what an earlier leg logged from there."""
        self._describe(hyperparameters)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        """Log numbers, and flush: they show at once, and a kill cannot lose them."""
        self.logger.log_metrics(dict(values), step)
        self._flush()

    def histogram(self, tag: str, ends: tuple[float, float], counts: Tensor, step: int) -> None:
        """Log counts (bins,) in equal bins between `ends`, if the logger can."""

    def picture(self, tag: str, pixels: NDArray[np.uint8], step: int) -> None:
        """Log an image (height, width, 3), if the logger can."""

    def conclude(self, metrics: Mapping[str, float]) -> None:
        """Put the final metrics beside the hyperparameters."""
        if not self.is_borrowed:
            self._describe({f"final/{tag}": value for tag, value in metrics.items()})

    def close(self, status: str) -> None:
        """End the log, as a "success" or as "failed"."""
        if not self.is_borrowed:
            self.logger.finalize(status)

    def _flush(self) -> None:
        self.logger.save()

    def _describe(self, values: Settings) -> None:
        if values:
            with suppress(NotImplementedError):  # Fabric's CSV logger has no hyperparameters.
                self.logger.log_hyperparams(dict(values))


class MLflowSink(Sink):
    """Lightning's MLflow logger. A run's parameters cannot change, but its tags can."""

    def conclude(self, metrics: Mapping[str, float]) -> None:
        """MLflow shows the last value of each metric beside the parameters by itself."""

    def _describe(self, values: Settings) -> None:
        client, run = self.logger.experiment, self.logger.run_id
        recorded, flat = client.get_run(run).data.params, _flattened(values)
        super()._describe({key: value for key, value in flat.items() if key not in recorded})
        for key in flat.keys() & recorded.keys():
            client.set_tag(run, f"latest/{key}", str(flat[key])[:250])


class CSVSink(Sink):
    """Lightning's CSV logger, which left to itself deletes the table that it finds."""

    def open(self, step: int, hyperparameters: Settings) -> None:
        if step > 0 and not self.is_borrowed:
            self._keep_rows(step)
        super().open(step, hyperparameters)

    def _keep_rows(self, step: int) -> None:
        files = get_filesystem(self.logger.log_dir)
        table = os.path.join(self.logger.log_dir, "metrics.csv")
        # The old table stays aside until the new one is whole, so a kill here loses nothing.
        aside = f"{table}.old"
        if not files.exists(aside):
            if not files.exists(table):
                return
            files.mv(table, aside)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Experiment logs directory")
            writer = self.logger.experiment

        text = files.cat_file(aside).decode()
        # A last line without its end was cut short by a kill.
        reader = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1], newline=""))
        # Every row of a Monitor has the time. The others are someone else's, and all stay.
        rows = [row for row in reader if not row.get("run/time") or int(row["step"]) < step]
        if reader.fieldnames:
            with files.open(table, "w", newline="") as file:
                kept = csv.DictWriter(file, reader.fieldnames)
                kept.writeheader()
                kept.writerows(rows)
            writer.metrics_keys = list(reader.fieldnames)
        files.rm_file(aside)


class TensorBoardSink(Sink):
    """Lightning's TensorBoard logger: histograms and pictures too, and each step once."""

    takes_pictures = True
    _session_end: object = None

    def open(self, step: int, hyperparameters: Settings) -> None:
        if self.is_borrowed:
            self._describe(hyperparameters)
            return
        files = get_filesystem(self.logger.log_dir)
        listing = files.ls(self.logger.log_dir) if files.isdir(self.logger.log_dir) else []
        paths = sorted(path for path in listing if os.path.basename(path).startswith(_EVENT_FILE))
        if paths:
            _wait_to_sort_after(paths[-1])
            # An open writer would go on in its older file. Where there is none, the loggers of
            # `lightning.pytorch` begin the new file here, so this must follow the wait.
            self.logger.finalize("success")
        for path in paths:
            with files.open(path, "rb") as file:
                if not all(tag.startswith(_OWN_TAGS) for tag in _tags(file)):
                    return  # The marker below would hide the other writer's curves as well.

        # This is what `purge_step` writes: TensorBoard drops all from the marker's step on.
        # It takes a folder's first marker for a plain start, so a fresh run needs one too.
        writer = event_writer(self.logger.experiment)
        writer.add_event(Event(session_log=SessionLog(status=SessionLog.START)), step)

        # `log_hyperparams` would fix the table's columns to one run's, and log a step twice.
        # Given the session alone, TensorBoard lists the last value of every scalar beside it.
        _, session, self._session_end = hparams(_flattened(hyperparameters), {})
        writer.add_summary(session, step)
        if hasattr(self.logger, "hparams"):
            self.logger.hparams.update(hyperparameters)
        self.logger.save()

    def histogram(self, tag: str, ends: tuple[float, float], counts: Tensor, step: int) -> None:
        edges = torch.linspace(*ends, len(counts) + 1, dtype=torch.float64, device="cpu")
        centres = (edges[1:] + edges[:-1]) / 2
        sums = [float((counts * centres**power).sum()) for power in range(3)]
        self.logger.experiment.add_histogram_raw(
            tag, *ends, *sums, edges[1:].tolist(), counts.tolist(), step
        )

    def picture(self, tag: str, pixels: NDArray[np.uint8], step: int) -> None:
        self.logger.experiment.add_image(tag, pixels, step, dataformats="HWC")
        self._flush()

    def conclude(self, metrics: Mapping[str, float]) -> None:
        if self._session_end is not None:
            event_writer(self.logger.experiment).add_summary(self._session_end)

    def _flush(self) -> None:
        # Not `save`, which would write hparams.yaml before a Trainer has given its own.
        self.logger.experiment.flush()


def _flattened(settings: Settings, prefix: str = "") -> dict[str, object]:
    """Nested settings by keys such as "model/order", with all but numbers and flags as text."""
    flat: dict[str, object] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= _flattened(value, f"{prefix}{key}/")
        elif isinstance(value, np.generic | Tensor) and value.ndim == 0:
            flat[f"{prefix}{key}"] = value.item()
        else:
            flat[f"{prefix}{key}"] = value if isinstance(value, int | float) else str(value)
    return flat


def _tags(file: BinaryIO) -> Iterator[str]:
    """The tags in an event file, as far as it is whole.

    Each record is its length (8 bytes), a checksum (4), an event and a checksum (4). TensorBoard's
    own reader verifies the checksums in Python, which would take minutes on a long run's pictures.
    """
    end = file.seek(0, os.SEEK_END)
    file.seek(0)
    with suppress(DecodeError):
        while len(head := file.read(12)) == 12:
            (length,) = struct.unpack("<Q4x", head)
            if file.tell() + length + 4 > end:
                return
            event = Event.FromString(file.read(length + 4)[:length])
            yield from (value.tag for value in event.summary.value)


def _wait_to_sort_after(path: str) -> None:
    """Make the next event file sort after `path`: TensorBoard reads them in order of name.

    A name holds the second of creation, then the host and the process, which sort at random.
    """
    second = os.path.basename(path).removeprefix(_EVENT_FILE).partition(".")[0]
    due = int(second) + 1.01 if second.isdigit() else 0.0
    if (delay := due - time.time()) > 10:
        warnings.warn(
            f"{path} is dated {delay:.0f} s ahead of this machine's clock, so TensorBoard may "
            "hide the steps that follow or show some twice. Synchronise the clocks.",
            RuntimeWarning,
            stacklevel=2,
        )
        return
    while (delay := due - time.time()) > 0:  # The clock may be set back during a sleep.
        time.sleep(delay)
