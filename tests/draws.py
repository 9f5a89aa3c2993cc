"""Random clouds and kernels that are hard on an error check, and their true errors.

The suite tries a few draws, and scripts/studies/error_check.py a thousand.
"""

import math
import random
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple
from unittest import mock

import torch

import torchmv as mv
from torchmv._methods import controller, probes
from torchmv._methods.budget import Budget

# Beyond so many particles, a check may look at a sample.
SAMPLED = 4 * probes.SAMPLE


class Draw(random.Random):
    """The random choices of one seed."""

    def __init__(self, seed):
        super().__init__(seed)
        self.generator = torch.Generator().manual_seed(seed)

    def scale(self, low, high):
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def normal(self, *shape):
        return torch.randn(*shape, generator=self.generator, dtype=torch.float64)

    def rows(self, total, count):
        """Some rows: scattered, in one run, or at a regular stride."""
        kind, count = self.choice(["scattered", "run", "stride"]), max(1, count)
        if kind == "scattered":
            return torch.randperm(total, generator=self.generator)[:count]
        stride = 1 if kind == "run" else total // count
        return self.randrange(total - stride * (count - 1)) + stride * torch.arange(count)


def body(draw, count, dim):
    kind = draw.choice(["normal", "normal", "even", "heavy tails", "clusters"])
    y = draw.normal(count, dim)
    if kind == "even":
        y = 2 * torch.erf(y / 2**0.5)
    elif kind == "heavy tails":
        y = y / draw.normal(count, draw.choice([2, 3, 5])).square().mean(-1, keepdim=True).sqrt()
    elif kind == "clusters":
        y = 0.3 * y + 1.5 * draw.normal(5, dim)[(draw.normal(count).abs() * 1.6).long() % 5]
    return y / max(1, dim / 3) ** 0.5


def cloud(draw, count, dim, core):
    """A body with clumps, close pairs and filaments, many of them about as wide as `core`."""
    y = body(draw, count, dim)
    for _ in range(draw.choice([0, 1, 1, 2, 4])):
        kind = draw.choice(["clump", "clump", "nested", "pairs", "filament", "outliers"])
        rows = draw.rows(count, round(draw.scale(2, count / (300 if kind == "outliers" else 10))))
        width = draw.choice([core * draw.scale(0.3, 3), draw.scale(1e-5, 0.1)]) / dim**0.5
        place, offsets = y[draw.randrange(count)].clone(), width * draw.normal(len(rows), dim)
        if kind == "nested":
            offsets *= (2 * draw.normal(len(rows), 1)).exp().clamp(max=1 / width)
        elif kind == "pairs":
            place = y[(rows + 1) % count]
        elif kind == "filament":
            offsets += draw.scale(0.01, 1) * draw.normal(len(rows), 1) * draw.normal(dim) / dim**0.5
        elif kind == "outliers":
            place = place * draw.scale(3, 100)
        y[rows] = place + offsets
    return y


def uneven(draw, count):
    """Weights: spread over orders of magnitude, with a few heavy ones, or with padding."""
    kind, weights = draw.choice(["spread", "heavy", "padded"]), torch.ones(count).double()
    if kind == "spread":
        return (draw.uniform(0.5, 3) * draw.normal(count)).exp()
    if kind == "heavy":
        weights[draw.rows(count, draw.randint(1, 5))] = count * draw.scale(0.003, 0.3)
    else:
        weights[draw.rows(count, round(count * draw.uniform(0.1, 0.5)))] = 0
    return weights


def profile(draw, core):
    """A kind of kernel, and its profile as a function of the squared distance."""
    kind = draw.choice(["smooth", "two scales", "two scales", "narrow", "softened", "rough"])
    wide, height = draw.scale(0.7, 3) ** -2, draw.scale(0.01, 100)
    power, narrow = draw.choice([0.5, 1, 1.5]), draw.scale(0.1, 0.5) ** -2

    def bell(s):
        return s.clamp(max=40).neg_().exp()

    return kind, {
        "smooth": lambda s: bell(wide * s),
        "two scales": lambda s: bell(wide * s) + height * bell(s / core**2),
        "narrow": lambda s: bell(narrow * s),
        "softened": lambda s: (s + core**2).rsqrt() ** int(2 * power),
        "rough": lambda s: bell(s.sqrt()) if power < 1.5 else (s * wide < 1).to(s.dtype),
    }[kind]


class Result(NamedTuple):
    field: torch.Tensor
    warned: bool
    all_pairs: bool


@dataclass
class Case:
    name: str
    method: str
    tol: float
    vector: bool
    profile: object
    x: torch.Tensor
    y: torch.Tensor
    weights: torch.Tensor | None
    values: torch.Tensor | None

    def difference(self, z):
        k = self.profile(z.square().sum(-1, keepdim=True))
        return k * z if self.vector else k

    def kernel(self, x, y):
        return self.difference(x - y)

    def interaction(self):
        if self.method == "Convolution":
            return mv.Convolution(self.difference, tol=self.tol)
        if self.method == "Radial":
            return mv.Radial(lambda r: self.profile(r * r), vector=self.vector, tol=self.tol)
        basis = None
        if self.method == "fixed basis":
            reach = float(self.y.abs().flatten().quantile(0.999))
            basis = mv.Chebyshev({1: 40, 2: 14}[self.y.shape[-1]], -reach, reach)
        return mv.Projected(self.kernel, basis, tol=self.tol)

    def run(self):
        """The field, whether an `AccuracyWarning` came with it, and whether it took all pairs."""
        spy = mock.patch.object(controller, "field", wraps=controller.field)
        with warnings.catch_warnings(record=True, action="always") as caught, spy as calls:
            field = self.interaction()(self.x, mv.Law(self.y, self.weights), self.values)
        choices = [call.args[1] for call in calls.call_args_list]
        exact = any(choice is not None and choice["plan"] is None for choice in choices)
        return Result(field, any(w.category is mv.AccuracyWarning for w in caught), exact)

    def exact(self):
        """The field, E|k v| and E k² at each point, in float64. It shares no code with ours."""
        x, y = self.x.double(), self.y.double()
        masses = weights = self.masses(self.y)[..., None]
        if self.values is not None:
            masses = weights * self.values.double()
        parts, x, y = [], x.movedim(-1, 0).contiguous(), y.movedim(-1, 0).contiguous()
        for points in x.split(max(1, 60_000 // y[0].numel()), -1):
            z = [a[..., None] - b[..., None, :] for a, b in zip(points, y, strict=True)]
            squares = z[0] * z[0]
            for axis in z[1:]:
                squares.addcmul_(axis, axis)
            k = self.profile(squares)
            sizes = k * squares.sqrt() if self.vector else k
            field = [(k * axis) @ masses for axis in z] if self.vector else [k @ masses]
            parts.append([torch.cat(field, -1), sizes @ masses.abs(), (sizes * sizes) @ weights])
        return [torch.cat(part, -2) for part in zip(*parts, strict=True)]

    def masses(self, points):
        own = points is self.y and self.weights is not None
        weights = self.weights.double() if own else torch.ones(points.shape[:-1]).double()
        return weights / weights.sum(-1, keepdim=True)

    def errors(self, field):
        """The error that `tol` bounds, and that beside the mean of E|k|, in the worst system."""
        exact, sizes, squares = self.exact()
        weights, sizes = self.masses(self.x), sizes[..., 0]
        errors = (field - exact).square().sum(-1)
        if self.values is not None:
            squares = squares * (self.values.square() * self.masses(self.y)[..., None]).sum(
                -2, True
            )
        mean = (errors * weights).sum(-1)
        relative = mean / (squares[..., 0] * weights).sum(-1)
        if self.method == "Radial":
            ranked, order = sizes.sort()
            below = (weights.gather(-1, order).cumsum(-1) < 0.5).sum(-1, keepdim=True)
            relative = (errors / sizes.maximum(ranked.gather(-1, below)) ** 2 * weights).sum(-1)
        beside = mean.sqrt() / (sizes * weights).sum(-1)
        return float(relative.max().sqrt()), float(beside.max())


METHODS = 2 * ["Projected", "Convolution", "Radial"] + ["Convolution", "fixed basis"]
DIMENSIONS = {
    "Projected": [1, 1, 1, 2, 2, 3],
    "Convolution": [1, 1, 2, 2, 3],
    "Radial": [1, 2, 2, 3, 3, 8],
    "fixed basis": [1, 1, 2],
}


@contextmanager
def without_all_pairs(dearest=1.2e6):
    """Keep to plans, as on a cloud too large for all pairs, and only to those that are quick."""

    def finer(method, query, plan, error, budget):
        better = method.refine(query, plan, error)
        return plan if better is None or method.cost(query, better) > dearest else better

    with (
        mock.patch.object(controller, "_finer", finer),
        mock.patch.object(controller, "cost_notice", return_value=None),
        mock.patch.object(Budget, "is_spent", return_value=False),
        mock.patch.object(Budget, "pays_for", return_value=True),
        mock.patch.object(Budget, "pays", return_value=True),
    ):
        yield


def case(seed, count=1000):
    """The case of a seed, with about `count` particles. One in seven has enough to be sampled."""
    draw = Draw(seed)
    method, core = draw.choice(METHODS), draw.scale(1e-4, 0.1)
    dim, systems = draw.choice(DIMENSIONS[method]), draw.choice([1, 1, 1, 1, 3])
    count, points = round(count * draw.uniform(0.8, 1.2) / systems**0.5), None
    if (size := draw.random()) < 0.02 and dim <= 2:
        count, systems = max(count, SAMPLED + draw.randint(1, 200)), 1
    elif size < 1 / 7:
        count, systems, points = round(draw.scale(SAMPLED + 1, 30_000)), 1, count // 4
    (kind, f), dtype = profile(draw, core), draw.choice([torch.float32, torch.float64])
    y = torch.stack([cloud(draw, count, dim, core) for _ in range(systems)])
    x = y = y.to(dtype)
    if points or draw.random() < 0.2:  # Other points, a few of them next to particles.
        points = points or count
        x = torch.stack([cloud(draw, points, dim, core) for _ in range(systems)])
        rows = draw.rows(points, round(draw.scale(1, points / 10)))
        x[:, rows] = y[:, draw.rows(count, len(rows))] + core * draw.normal(len(rows), dim)
        x = x.to(dtype)
    weights = values = None
    if draw.random() < 0.3:
        weights = torch.stack([uneven(draw, count) for _ in range(systems)]).to(dtype)
    if draw.random() < 0.2:
        values = draw.choice([draw.normal(count).sign(), uneven(draw, count)])
        values = values.to(dtype).expand(systems, -1)[..., None]
    tol, vector = draw.choice([1e-2, 1e-2, 1e-3, 1e-3, 1e-4]), draw.random() < 0.5
    name = f"seed {seed}: {method}, {kind}, {tuple(y.shape)}, tol={tol:g}"
    return Case(name, method, tol, vector, f, x, y, weights, values)
