"""A small model, callbacks that disturb a run, and readers of what a run logged."""

import csv
from collections import defaultdict

import torch

import torchmv as mv


class Pulled(mv.SDE):
    """dX = rate (EX − X) dt + σ dW."""

    def __init__(self, rate=1.0, sigma=0.5):
        super().__init__()
        self.rate, self.sigma = rate, sigma

    def drift(self, t, x, law):
        return self.rate * (law.mean() - x)

    def diffusion(self, t, x, law):
        return self.sigma


class At(mv.Callback):
    """Calls `action` after the given step."""

    def __init__(self, step, action):
        self.every, self.step, self.action = step, step, action

    def on_step(self, state):
        if state.step == self.step:
            self.action()


class CrashError(Exception):
    """Ends a run without a last checkpoint."""


def crash():
    raise CrashError


def cloud(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def run(*callbacks, sde=None, x0=None, **settings):
    """A solve, by default of 40 steps of 200 particles."""
    settings = {"t1": 0.4, "dt": 0.01, "seed": 1, "compile": False} | settings
    x0 = cloud(200, 1) if x0 is None else x0
    return mv.solve(sde or Pulled(), x0, callbacks=callbacks, **settings)


def saved_steps(folder):
    return sorted(int(path.stem.removeprefix("step_")) for path in folder.glob("step_*.npz"))


def events(folder):
    """A folder as TensorBoard's own loader sees it."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0, "images": 0}).Reload()


def curves(folder):
    """For each tag, the (step, value) pairs in a folder's CSV table, or else in its events."""
    if not (folder / "metrics.csv").exists():
        log = events(folder)
        return {tag: [(e.step, e.value) for e in log.Scalars(tag)] for tag in log.Tags()["scalars"]}
    found = defaultdict(list)
    with (folder / "metrics.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            step = int(row.pop("step"))
            for tag in filter(row.get, row):
                found[tag].append((step, float(row[tag])))
    return dict(found)


def steps(curve):
    return [step for step, _ in curve]
