"""The programs whose unfinished runs are stored here, in the public names of release 0.1.0.

The stored files belong to these definitions, class names included. Add cases, and change none.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

import torchmv as mv

HERE = Path(__file__).parent
# Each run stops between two of the solver's checks, and has two more ahead of it.
STOP, STEPS, DT = 13, 24, 0.02


def allowance(end, tol, span):
    """The RMS distance by which two correct solves may part over the time `span`.

    Each may err in the field by `tol` times the kernel's RMS, which is at most about 1 in all
    cases, and each rounds in every step.
    """
    return 2 * tol * span + 4 * (STEPS - STOP) * np.finfo(end.dtype).eps * rms(end)


def rms(x):
    return math.sqrt(np.square(x, dtype=np.float64).sum(-1).mean())


def bump(z):
    return torch.exp(-z.square().sum(-1, keepdim=True) / 4)


def pull(z):
    return -z * bump(z)


def kernel(x, y):
    return pull(x - y)


def sine(x, y):
    return torch.sin(y - x)


def sine_coefficients(x):
    """sin(y − x) on the orthonormal functions 1, cos y and sin y."""
    return math.sqrt(math.pi) * torch.stack([0 * x, -x.sin(), x.cos()], -2)


def separable():
    return mv.Separable(
        lambda x: torch.stack([x.cos(), -x.sin()], -1),
        lambda y: torch.stack([y.sin(), y.cos()], -1),
    )


def network():
    """A NeuralKernel whose parameters are the same on every machine."""
    module = mv.NeuralKernel(2, (4,))
    for parameter in module.parameters():
        values = (torch.arange(parameter.numel()) * 3 % 7 - 3) / 8
        parameter.requires_grad_(False).copy_(values.view_as(parameter))
    return module


class Swarm(mv.SDE):
    """dX = (the sum of the fields − X / 4) dt + 0.3 dW."""

    def __init__(self, *fields, boundary=None):
        super().__init__()
        self.fields, self.boundary = torch.nn.ModuleList(fields), boundary

    def drift(self, t, x, law):
        return sum(field(x, law) for field in self.fields) - x / 4

    def diffusion(self, t, x, law):
        return 0.3


class Flock(Swarm):
    """A position and a velocity. One interaction is called twice, once with values."""

    def drift(self, t, x, law):
        (near,), places = self.fields, law.map(lambda s: s[..., :1])
        place, v = x[..., :1], x[..., 1:]
        return torch.cat([v, near(place, places, values=v) - near(place, places) * v], -1)


class Forced(mv.SDE):
    """A drift that depends on time, with an interaction that is no submodule."""

    def __init__(self):
        super().__init__()
        self.hidden = [mv.Projected(kernel)]

    def drift(self, t, x, law):
        return self.hidden[0](x, law) + torch.sin(3 * t)

    def diffusion(self, t, x, law):
        return 0.3


class Noises(mv.SDE):
    """A matrix of noise that depends on the state, and a common noise."""

    noise_dim = 3

    def drift(self, t, x, law):
        return law.mean() - x

    def diffusion(self, t, x, law):
        return 0.3 * torch.stack([x.cos(), x.sin(), torch.ones_like(x)], -1)

    def common_diffusion(self, t, x, law):
        return 0.2


def composed():
    """An interaction in the drift, and another in the diffusion."""
    spread = mv.Convolution(lambda z: 0.3 * bump(z))
    return mv.McKeanVlasov(mv.Projected(kernel), spread, common_diffusion=0.1)


@dataclass(frozen=True)
class Case:
    """A call of `solve`.

    Attributes:
        sde: Builds the equation.
        shape: Of the particles.
        tol: That of the approximate interactions, added over their calls in a drift.
        on_grid: Whether the release must be using nodes, and not all pairs, when it stops.
        outliers: Whether some particles start far away, and the release's plan must keep them
            outside its box.
        weighted: Whether the weights are uneven, with every ninth particle as padding.
        first_t1: The end of an earlier solve, between two steps, that the stored one extended.
        settings: Further arguments of `solve`.
    """

    sde: Callable[[], mv.SDE]
    shape: tuple[int, ...]
    tol: float = 0.0
    dtype: torch.dtype = torch.float32
    on_grid: bool = False
    outliers: bool = False
    weighted: bool = False
    first_t1: float | None = None
    settings: dict = field(default_factory=dict)

    def solve(self, x0, callbacks, **changes):
        settings = {"t0": 0.0, "dt": DT, "seed": 7, "compile": False} | self.settings
        settings["t1"] = settings["t0"] + STEPS * DT
        if self.weighted:
            index = torch.arange(math.prod(self.shape[:-1])).view(self.shape[:-1])
            settings["weights"] = (index % 9).to(self.dtype)
        return mv.solve(self.sde(), x0, callbacks=callbacks, **settings | changes)


def projected(shape, tol=1e-4, **options):
    return Case(lambda: Swarm(mv.Projected(kernel, tol=tol)), shape, tol, on_grid=True, **options)


def convolution(shape, tol=1e-4, **options):
    return Case(lambda: Swarm(mv.Convolution(pull, tol=tol)), shape, tol, on_grid=True, **options)


def exact(interaction, shape, **options):
    return Case(lambda: Swarm(interaction()), shape, **options)


def random_batch(shape, **options):
    return exact(lambda: mv.RandomBatch(kernel, 4), shape, **options)


DOUBLE, HEUN = torch.float64, {"scheme": "heun"}

CHECKPOINTS = {
    "projected_1d": projected((2000, 1)),
    "projected_2d": projected((3000, 2)),
    "projected_3d": projected((6000, 3), 1e-3),
    "projected_float64": projected((2000, 1), 1e-9, dtype=DOUBLE),
    "projected_batch": projected((2, 2, 1000, 1)),
    "projected_weights": projected((2, 1000, 1), weighted=True),
    "projected_outliers": projected((3000, 2), outliers=True),
    "projected_heun": projected((1000, 1), settings=HEUN),
    "projected_all_pairs": Case(lambda: Swarm(mv.Projected(kernel)), (20, 2), 1e-4),
    "projected_values": Case(
        lambda: Flock(mv.Projected(lambda x, y: bump(x - y))), (1000, 2), 2e-4, on_grid=True
    ),
    "projected_network": Case(
        lambda: Swarm(mv.Projected(network())), (2000, 2), 1e-4, on_grid=True
    ),
    "projected_hidden": Case(Forced, (1000, 1), 1e-4, on_grid=True),
    "projected_hermite": Case(
        lambda: Swarm(mv.Projected(kernel, mv.Hermite(24, 0.1, 1.1))), (300, 1), 1e-4
    ),
    "projected_chebyshev": Case(
        lambda: Swarm(mv.Projected(kernel, mv.Chebyshev(20, -5.0, 5.0))), (100, 2), 1e-4
    ),
    "projected_fourier": Case(lambda: Swarm(mv.Projected(sine, mv.Fourier(2))), (300, 1), 1e-4),
    "convolution_1d": convolution((2000, 1)),
    "convolution_2d": convolution((3000, 2)),
    "convolution_3d": convolution((4000, 3), 1e-3),
    "convolution_batch_weights": convolution((2, 1000, 1), weighted=True),
    "convolution_outliers": convolution((3000, 2), outliers=True),
    "convolution_periodic": Case(
        lambda: Swarm(mv.Convolution(torch.sin, period=2 * math.pi)), (1000, 1), 1e-4, on_grid=True
    ),
    "expansion": exact(
        lambda: mv.Expansion(sine_coefficients, mv.Fourier(1), kernel=sine), (300, 1)
    ),
    "direct": exact(lambda: mv.Direct(kernel), (100, 5)),
    "direct_batch_weights": exact(lambda: mv.Direct(kernel), (3, 50, 2), weighted=True),
    "separable": exact(separable, (300, 1)),
    "rank": exact(mv.Rank, (300, 1), dtype=DOUBLE),
    "rank_weights": exact(lambda: mv.Rank(0.5), (2, 150, 1), dtype=DOUBLE, weighted=True),
    "random_batch": random_batch((200, 4)),
    "random_batch_heun": random_batch((200, 2), settings=HEUN),
    "random_batch_weights": random_batch((2, 100, 2), dtype=DOUBLE, weighted=True),
    "random_batch_t0": random_batch((200, 1), settings={"t0": 2.0}),
    "random_batch_two": Case(
        lambda: Swarm(mv.RandomBatch(kernel, 4), mv.RandomBatch(sine, 3)), (200, 1)
    ),
    "tamed": exact(separable, (300, 1), settings={"scheme": "tamed"}),
    "reflecting": Case(lambda: Swarm(separable(), boundary=mv.Reflecting(-4.0, 4.0)), (300, 1)),
    "periodic": Case(
        lambda: Swarm(separable(), boundary=mv.Periodic(-math.pi, math.pi)), (300, 1), dtype=DOUBLE
    ),
    "composed": Case(composed, (1000, 1), 2e-4, on_grid=True),
    "noises": Case(Noises, (2, 100, 2)),
    "noises_t0": Case(Noises, (2, 100, 2), dtype=DOUBLE, settings={"t0": -0.75}),
    "t0": Case(Forced, (1000, 1), 1e-4, on_grid=True, settings={"t0": 1.5}),
    "extended": exact(separable, (300, 1), first_t1=0.11),
    "extended_t0": exact(separable, (300, 1), first_t1=1.11, settings={"t0": 1.0}),
    "drawn_seed": exact(separable, (300, 1), settings={"seed": None}),
    "generalised_shimizu_yamada": Case(
        lambda: mv.models.GeneralisedShimizuYamada(torch.sin, lambda u: -1 + 0 * u, torch.cos),
        (300, 1),
    ),
    "compiled": projected((1000, 1), settings={"compile": True}),
}


@dataclass(frozen=True)
class Run:
    """A bundled config with its `dt`, the overrides that it ran with, and its model's `tol`."""

    config: str
    dt: float
    overrides: str = "particles=500"
    tol: float = 0.0
    t0: float = 0.0


RUNS = {
    "affine": Run("affine", 5e-3),
    "aggregation": Run("aggregation", 5e-2, "particles=4000", 1e-3),
    "burgers": Run("burgers", 5e-3),
    "convolution": Run("convolution", 1e-3),
    "cucker_smale": Run("cucker_smale", 5e-2, "particles=3000", 2e-4),
    "desai_zwanzig": Run("desai_zwanzig", 1e-2),
    "hermite_affine": Run("hermite_affine", 2e-3),
    "kuramoto": Run("kuramoto", 2e-3),
    "shimizu_yamada": Run("shimizu_yamada", 2e-3),
    "systemic_risk": Run("systemic_risk", 5e-3),
    "systemic_risk_t0": Run("systemic_risk", 5e-3, t0=1.0),
}
