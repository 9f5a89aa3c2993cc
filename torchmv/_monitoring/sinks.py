"""Lightning loggers behind one interface, with what each kind needs in order to resume.

This module imports Lightning, so it is itself imported on first use.
"""

import csv
import io
import os
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.fabric.loggers.csv_logs import CSVLogger
from lightning.fabric.loggers.logger import Logger
from lightning.fabric.loggers.tensorboard import TensorBoardLogger
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.fabric.utilities.logger import _flatten_dict
from lightning.fabric.utilities.rank_zero import rank_zero_only
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from torch import Tensor
from torch.utils.tensorboard.summary import hparams

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EVENT_FILE = "events.out.tfevents."


def sinks_for(targets: list[Any]) -> list["Sink"]:
    """A sink for each Lightning logger or folder."""
    sinks: list[Sink] = []
    for target in targets:
        if isinstance(target, str | os.PathLike):
            folder = os.path.expanduser(target)
            sinks.append(TensorBoardSink(TensorBoardLogger(folder, name="", version="")))
        elif isinstance(target, TensorBoardLogger):
            sinks.append(TensorBoardSink(target))
        else:
            sinks.append(CSVSink(target) if isinstance(target, CSVLogger) else Sink(target))
    if rank := getattr(rank_zero_only, "rank", 0):
        warnings.warn(
            f"This process logs nothing: Lightning takes it for rank {rank}, from "
            "RANK, LOCAL_RANK or SLURM_PROCID. If it is a job of its own, set RANK=0.",
            RuntimeWarning,
            stacklevel=2,
        )
        return []
    return sinks


class Sink:
    """Any Lightning logger: scalars and hyperparameters."""

    takes_pictures = False

    def __init__(self, logger: Logger) -> None:
        self.logger: Any = logger

    def open(self, step: int, hyperparameters: dict[str, Any]) -> None:
        """Get ready to log from `step` on, in place of what an earlier leg logged from there."""
        self._describe(hyperparameters)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        """Log numbers, and flush: they show at once, and a kill cannot lose them."""
        self.logger.log_metrics(dict(values), step)
        self.logger.save()

    def histogram(self, tag: str, ends: tuple[float, float], counts: Tensor, step: int) -> None:
        """Log counts (bins,) in equal bins between `ends`, if the logger can."""

    def picture(self, tag: str, figure: "Figure", step: int) -> None:
        """Log a figure, if the logger can."""

    def conclude(self, metrics: Mapping[str, float]) -> None:
        """Put the final metrics beside the hyperparameters."""
        self._describe({f"final/{tag}": value for tag, value in metrics.items()})

    def _describe(self, values: dict[str, Any]) -> None:
        with suppress(NotImplementedError):  # Fabric's CSV logger has no hyperparameters.
            self.logger.log_hyperparams(values)


class CSVSink(Sink):
    """Lightning's CSV logger, which left to itself deletes the table that it finds."""

    def open(self, step: int, hyperparameters: dict[str, Any]) -> None:
        if step > 0:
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
        rows = [row for row in reader if int(row["step"]) < step]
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

    def open(self, step: int, hyperparameters: dict[str, Any]) -> None:
        files = get_filesystem(self.logger.log_dir)
        listing = files.ls(self.logger.log_dir) if files.isdir(self.logger.log_dir) else []
        paths = sorted(path for path in listing if os.path.basename(path).startswith(_EVENT_FILE))
        if paths:
            self.logger.finalize("success")  # An open writer would go on in its older file.
            _wait_to_sort_after(paths[-1])

        # This is what `purge_step` writes: TensorBoard drops all from the marker's step on.
        # It takes a folder's first marker for a plain start, so a fresh run needs one too.
        writer = self.logger.experiment._get_file_writer()
        writer.add_event(Event(session_log=SessionLog(status=SessionLog.START)), step)

        # `log_hyperparams` would fix the table's columns to one run's, and log a step twice.
        # Given the session alone, TensorBoard lists the last value of every scalar beside it.
        flat = self.logger._sanitize_params(_flatten_dict(hyperparameters))
        _, session, self._session_end = hparams(flat, {})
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

    def picture(self, tag: str, figure: "Figure", step: int) -> None:
        canvas: Any = figure.canvas
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())[..., :3]
        self.logger.experiment.add_image(tag, pixels, step, dataformats="HWC")
        self.logger.save()

    def conclude(self, metrics: Mapping[str, float]) -> None:
        self.logger.experiment._get_file_writer().add_summary(self._session_end)


def _wait_to_sort_after(path: str) -> None:
    """Make the next event file sort after `path`: TensorBoard reads them in order of name.

    A name holds the second of creation, then the host and the process, which sort at random.
    """
    second = os.path.basename(path).removeprefix(_EVENT_FILE).partition(".")[0]
    delay = int(second) + 1.01 - time.time() if second.isdigit() else 0.0
    if delay > 10:
        warnings.warn(
            f"{path} is dated {delay:.0f} s ahead of this machine's clock, so TensorBoard may "
            "hide the steps that follow or show some twice. Synchronise the clocks.",
            RuntimeWarning,
            stacklevel=2,
        )
    elif delay > 0:
        time.sleep(delay)
