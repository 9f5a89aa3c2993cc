"""A config made ready to run, and its solve."""

import secrets
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchmv._app import budget, folder, initial, machine, results
from torchmv._app.config import Source, dump
from torchmv._app.imports import Importer
from torchmv._app.model import build_model
from torchmv._app.ranks import Ranks
from torchmv._app.schema import Config
from torchmv._app.snapshots import Snapshots
from torchmv._errors import BlowUpError
from torchmv._estimate import estimate
from torchmv._files import read_cloud
from torchmv._files.text import suggest
from torchmv._law import Law
from torchmv._monitoring import Checkpoint, Monitor, Progress
from torchmv._monitoring.pacing import NEVER
from torchmv._monitoring.store import Store
from torchmv._solver import Callback, State, solve
from torchmv._solver.schemes import SCHEMES


class Job:
    """Checks all that a run needs, and writes nothing until `run`.

    Attributes:
        config: The resolved config, which leaves nothing to defaults or the working directory.
        cloud: All particles to start from, (N, d) on the CPU, unless they are to be drawn.
        is_refused: Whether `run` failed on its first step, for another reason than a blow-up.
    """

    def __init__(
        self, config: Config, source: Source, ranks: Ranks, resumed: Path | None = None
    ) -> None:
        self._ranks, self._resumed, self.is_refused = ranks, resumed is not None, False
        if config.scheme not in SCHEMES:
            hint = suggest(config.scheme, SCHEMES)
            raise source.error("scheme", f"cannot be {config.scheme!r}; {hint}")
        self._device = machine.choose_device(config, source, ranks.count)
        seed = ranks.first(secrets.randbits(31)) if config.seed is None else config.seed
        importer = Importer(source, config.python_path)
        self._sde, model = build_model(source, importer, seed)
        self._observables: dict[str, Callable[[State], Tensor | float]] = {}
        paths = {}
        for label, name in config.log.observables.items():
            key = f"log.observables.{label}"
            observable, paths[label] = importer.load(key, name)
            if not callable(observable):
                raise source.error(key, f"names {name}, which is not a function")
            self._observables[label] = observable

        saved, self._reached = _saved(resumed) if resumed else (None, None)
        config = config.model_copy(update={"seed": seed})
        config, self.cloud = initial.prepare(config, source, importer, self._sde.dim, saved)
        if config.particles < ranks.count:
            raise source.error("particles", f"must be at least the {ranks.count} processes")
        resolved = {
            "model": model,
            "log": config.log.model_copy(update={"observables": paths}),
            "python_path": importer.folders,
        }
        self.config = config.model_copy(update=resolved)
        self._view = results.view(self.config, source)
        machine.require_room(self.config, self._device, ranks.rank, ranks.count)
        self._exact = results.exact_law(self._sde, self.config)
        self._sde.to(self._device, getattr(torch, config.dtype)).eval()

    @torch.no_grad()
    def run(self, path: Path, warned: list[str]) -> None:
        """Solve in the run folder `path`, and leave the results there. Collective."""
        config, ranks = self.config, self._ranks
        if ranks.first(self._reached == config.t1 and results.are_complete(path, config.t1)):
            if ranks.rank == 0:
                print(f"The run in {path} has reached t = {config.t1:g}. Extend it with t1=LATER.")
            return
        group, monitor = ranks.group(self._device), self._monitor(path)
        saving = Checkpoint(
            path / folder.CHECKPOINTS, every=config.checkpoint.every, resume=self._resumed
        )
        clock = _Clock(partial(self._begin, path))
        watchers = [Snapshots(path, config), *([monitor] if monitor else []), Progress()]
        try:
            solution = solve(
                self._sde,
                self._shard(),
                t0=config.t0,
                t1=config.t1,
                dt=config.dt,
                seed=config.seed,
                scheme=config.scheme,
                check_step=config.check_step,
                compile=config.compile,
                callbacks=[saving, clock, *watchers],
                group=group,
            )
        except Exception as error:
            self.is_refused = not (clock.has_stepped or isinstance(error, BlowUpError))
            if not self.is_refused:
                error.add_note(f"The logs and the last good checkpoint are in {path}.")
            raise
        facts = {
            "steps": clock.steps,
            "device": self._device.type,
            "ranks": ranks.count,
            "compiled": solution.compiled,
            "resumed_from_step": clock.first_step if self._resumed else None,
            "seconds": round(time.perf_counter() - clock.begun, 3),
            "interaction_error": solution.error,
            "metrics": monitor.metrics if monitor else {},
            "warnings": warned,
        }
        law = Law(solution.x, group=group)
        results.conclude(path, config, self._sde, law, self._exact, self._view, facts)

    def estimate(self, split: bool) -> str:
        """A table of the final mean and variance with their errors, labels left out. Collective."""
        config, x0 = self.config, self._shard()
        found = estimate(
            self._sde,
            x0,
            partial(budget.moments, count=x0.shape[-1] - config.label_width),
            t0=config.t0,
            t1=config.t1,
            dt=config.dt,
            seed=config.seed,
            scheme=config.scheme,
            compile=config.compile,
            group=self._ranks.group(self._device),
            check_step=config.check_step,
            split=split,
            verbose=False,
        )
        exact = self._exact.moments(config.t1) if self._exact else None
        return budget.report(found, config, self._view, exact)

    def _shard(self) -> Tensor:
        """This rank's particles, (n, d), on its device."""
        rows = self._ranks.rows(self.config.particles)
        cloud, self.cloud = self.cloud, None
        if cloud is None:
            return initial.draw(self.config, rows, self._device)
        own, dtype = cloud[rows.start : rows.stop], getattr(torch, self.config.dtype)
        return own.to(self._device, dtype, copy=self._ranks.count > 1)

    def _begin(self, path: Path) -> None:
        """The solver has accepted the problem, and a checkpoint holds the cloud."""
        if self._ranks.rank == 0:
            (path / folder.INITIAL).unlink(missing_ok=True)
            if self._resumed:
                folder.write_text(path / folder.CONFIG, dump(self.config))
            print(f"{'Resuming' if self._resumed else 'Running'} in {path}", flush=True)

    def _monitor(self, path: Path) -> Monitor | None:
        log = self.config.log
        if not log.logger and not log.observables:
            return None
        targets = [path] * ("tensorboard" in log.logger)
        if "csv" in log.logger:
            from lightning.fabric.loggers.csv_logs import CSVLogger

            targets.append(CSVLogger(path, name="", version=""))  # type: ignore[arg-type]
        return Monitor(
            targets,
            every=log.every,
            observables=self._observables,
            reference=self._exact.pdf if self._exact else None,
            hyperparameters=self.config.model_dump(),
            picture=asdict(self._view),
        )


class _Clock(Callback):
    """Notes where and when a solve begins, and calls `begin` then."""

    every = NEVER

    def __init__(self, begin: Callable[[], None]) -> None:
        self._begin, self.has_stepped = begin, False

    def on_start(self, state: State) -> None:
        self.first_step, self.steps, self.begun = state.step, state.steps, time.perf_counter()
        self._begin()

    def _on_check(self, state: State) -> None:
        self.has_stepped = True


def _saved(path: Path) -> tuple[Tensor | None, float | None]:
    """The particles that a run folder holds, if any, and the time of their checkpoint."""
    with warnings.catch_warnings(action="ignore"):  # `Checkpoint` reports a damaged file.
        found = Store(path / folder.CHECKPOINTS).read()
    if found is not None:
        return found[0].particles, found[0].record["t"]
    return read_cloud(path / folder.INITIAL) if (path / folder.INITIAL).exists() else None, None
