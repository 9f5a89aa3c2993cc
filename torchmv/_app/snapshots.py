"""The particles at chosen times, written as a run goes.

Format 1: `snapshots/step_<step>.npz`, a NumPy archive of `version`, `step`, `t`, `particles`
(n, d), `total`, the run's number of particles, and `periods` (d, 2), the interval on which each
coordinate wraps round or else (−inf, inf).
"""

import math
import re
import shutil
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchmv._app import folder
from torchmv._app.schema import Config
from torchmv._law import shard_of
from torchmv._monitoring.gather import gather
from torchmv._monitoring.metrics import Circles, circles_of
from torchmv._monitoring.pacing import NEVER
from torchmv._monitoring.ranks import on_rank_zero
from torchmv._solver import Callback, State
from torchmv._solver.schedule import next_check

_VERSION = 1
_NAME = re.compile(r"step_(\d+)\.npz")


@dataclass(frozen=True)
class Snapshot:
    """Particles (n, d) at time t, out of a run's `total`."""

    t: float
    particles: Tensor
    total: int
    circles: Circles


class Snapshots(Callback):
    """Writes the state at the step nearest to each time that the config asks for."""

    every = NEVER

    def __init__(self, path: Path, config: Config) -> None:
        self._folder, self._config = path / folder.SNAPSHOTS, config
        self._steps: set[int] = set()

    def on_start(self, state: State) -> None:
        self._steps = _steps(self._config, state)
        on_rank_zero(state.law, f"write to {self._folder}", lambda: self._prepare(state))
        self.on_step(state)
        self._on_check(state)

    def _on_check(self, state: State) -> None:
        # The solver shows the multiples of `every`, at a cost for each. So `every` is chosen anew
        # for the few steps up to the next check.
        ahead = range(state.step + 1, next_check(state.step, state.steps) + 1)
        self.every = math.gcd(*self._steps.intersection(ahead)) or NEVER

    def on_step(self, state: State) -> None:
        if state.step in self._steps:
            particles = gather(state.law)
            on_rank_zero(state.law, "write a snapshot", lambda: self._write(state, particles))

    def _prepare(self, state: State) -> None:
        if self._steps:
            self._folder.mkdir(exist_ok=True)
        # What an interrupted leg wrote after its last checkpoint is computed again.
        later = [path for step, path in paths(self._folder).items() if step > state.step]
        for leftover in (*later, *self._folder.glob(".*.partial")):
            leftover.unlink()
        total = shard_of(state.law).total
        rows = min(self._config.snapshots.particles or total, total)
        needed = len(self._steps) * rows * state.x.shape[-1] * state.x.element_size()
        if needed > (free := shutil.disk_usage(self._folder.parent).free):
            warnings.warn(
                f"{len(self._steps):,} snapshots need {needed / 1e9:,.1f} GB, and the disk has "
                f"{free / 1e9:,.1f} GB free; ask for fewer, or set snapshots.particles",
                stacklevel=1,
            )

    def _write(self, state: State, particles: Tensor | None) -> None:
        assert particles is not None
        x, kept = particles.numpy(), self._config.snapshots.particles
        if kept is not None and kept < len(x):
            # The same rows every time. They are random, since a cloud's rows may follow a pattern.
            x = x[np.sort(np.random.default_rng(0).choice(len(x), kept, replace=False))]
        circles = circles_of(state.sde, x.shape[-1])
        with folder.replacing(self._folder / f"step_{state.step:09d}.npz") as file:
            np.savez(
                file,
                version=_VERSION,
                step=state.step,
                t=state.t,
                particles=x,
                total=len(particles),
                periods=np.array([circle or (-math.inf, math.inf) for circle in circles]),
            )


def _steps(config: Config, state: State) -> set[int]:
    """The steps from `state` on that are nearest to the config's times. The last may be cut."""
    asked, dt = config.snapshots, config.dt
    times = list(asked.times)
    if asked.interval is not None:
        interval = max(asked.interval, dt)
        count = math.floor((config.t1 - config.t0 + 1e-6 * dt) / interval)
        times += [config.t0 + index * interval for index in range(count + 1)]
    steps, missed = set(), []
    for t in (t for t in times if state.t - dt / 2 < t <= config.t1 + 1e-6 * dt):
        step = min(state.step + round((t - state.t) / dt), state.steps)
        reached = state.t + (step - state.step) * dt
        if step == state.steps or config.t1 - t < abs(reached - t):
            step, reached = state.steps, config.t1
        steps.add(step)
        missed += [(t, reached)] * (abs(reached - t) > 1e-3 * dt)
    if missed:
        warnings.warn(
            "no step ends at t = {:g}, so that snapshot is of t = {:g}; each holds its true time. "
            "Choose a dt that divides the times".format(*missed[0]),
            stacklevel=1,
        )
    if late := [t for t in asked.times if t > config.t1 + 1e-6 * dt]:
        message = f"the snapshots from t = {min(late):g} on lie after t1 = {config.t1:g}"
        warnings.warn(f"{message}, and are taken only if the run is extended", stacklevel=1)
    return steps


def paths(snapshots: Path) -> dict[int, Path]:
    """The snapshots in a folder, by rising step."""
    found = ((_NAME.fullmatch(path.name), path) for path in snapshots.glob("step_*.npz"))
    return dict(sorted((int(match[1]), path) for match, path in found if match))


def read(path: Path) -> Snapshot:
    """One snapshot. Nothing is unpickled."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            if (version := int(arrays["version"])) == _VERSION:
                periods = arrays["periods"].tolist()
                circles = [(low, high) if high < math.inf else None for low, high in periods]
                particles = torch.from_numpy(arrays["particles"])
                return Snapshot(float(arrays["t"]), particles, int(arrays["total"]), circles)
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}); delete it to go on without it") from error
    raise ValueError(
        f"{path} has format version {version}, and this torchmv reads version {_VERSION}; "
        "upgrade torchmv"
    )
