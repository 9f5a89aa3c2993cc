"""How often `mv.estimate` covers the exact mean and variance, how wide it is, and what it costs.

    python scripts/benchmarks/budget.py [--seeds 200] [--particles 2000]

The width is the stated interval over the ideal one: the bias and twice the deviation that the seeds
themselves show.
"""

import argparse
import math
import warnings
from typing import NamedTuple

import torch
from jobs import cloud
from timing import in_turn, ratio, row, table
from torch import Tensor

import torchmv as mv
from torchmv import models


class Case(NamedTuple):
    name: str
    model: mv.SDE
    # The mean and the variance at the start.
    start: tuple[float, float]
    dt: float
    scheme: str = "euler"
    dim: int = 1


def force(z: Tensor) -> Tensor:
    return -z * torch.exp(-z.square().sum(-1, keepdim=True))


def moments(law: mv.Law) -> Tensor:
    """Those of the first coordinate."""
    return torch.stack([law.mean().flatten()[0], law.covariance().flatten()[0]])


def truth(case: Case) -> Tensor:
    if isinstance(case.model, models.SystemicRisk):  # With κ = σ = 1 and ρ = 1/2, from a point.
        return torch.tensor([case.start[0], 0.75 * (1 - math.exp(-2)) / 2])
    if isinstance(case.model, mv.McKeanVlasov):  # No law is known, so a far finer solve stands in.
        x0, settings = start(case, 4_000_000, seed=10**6), {"dt": 0.025, "scheme": "heun"}
        return moments(mv.Law(mv.solve(case.model, x0, t1=1.0, seed=10**6, **settings).x))
    exact = case.model.exact(*case.start)
    return torch.tensor([float(exact.mean(1.0)), float(exact.variance(1.0))])


def start(case: Case, count: int, seed: int) -> Tensor:
    draws = torch.randn(count, case.dim, generator=torch.Generator().manual_seed(seed))
    return case.start[0] + math.sqrt(case.start[1]) * draws


def study(case: Case, count: int, seeds: int) -> str:
    settings = {"t1": 1.0, "dt": case.dt, "scheme": case.scheme, "verbose": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [
            mv.estimate(case.model, start(case, count, seed), moments, seed=seed, **settings)
            for seed in range(seeds)
        ]
    misses = torch.stack([result.value for result in results]) - truth(case)
    bounds = torch.stack([result.step_error + 2 * result.sampling_error for result in results])
    covered = (misses.abs() <= bounds).float().mean(0)
    width = bounds.mean(0) / (misses.mean(0).abs() + 2 * misses.std(0))
    shares, widths = (f"{100 * c:.1f} %" for c in covered), (f"{w:.2f}" for w in width)
    return (
        f"| {case.name} | {case.dt} | {', '.join(shares)} | {', '.join(widths)} | {len(caught)} |"
    )


def cost(sde: mv.SDE, x0: Tensor) -> str:
    settings = {"t1": 1.0, "dt": 0.01, "seed": 0}
    jobs = {
        "estimate": lambda: mv.estimate(sde, x0, moments, verbose=False, **settings),
        "solve": lambda: mv.solve(sde, x0, **settings),
    }
    return ratio(*(times for _, _, times in in_turn(jobs, 5).values()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--particles", type=int, default=2000)
    arguments = parser.parse_args()
    projected = mv.McKeanVlasov(mv.Projected(lambda x, y: force(x - y)), 0.5)
    cases = [
        Case("Shimizu-Yamada", models.ShimizuYamada(), (1.0, 0.25), 0.02),
        Case("Shimizu-Yamada, from 10", models.ShimizuYamada(), (10.0, 0.0), 0.1),
        Case("The same, by Heun", models.ShimizuYamada(), (10.0, 0.0), 0.25, "heun"),
        Case("Affine", models.Affine(0.5, 0.2, -1.0, 0.1, 0.3, 0.2), (1.0, 0.0), 0.05),
        Case("Hermite-affine", models.HermiteAffine(), (0.0, 0.0), 0.1),
        Case("Burgers", models.Burgers(), (0.0, 0.0), 0.05),
        Case("Systemic risk", models.SystemicRisk(), (0.0, 0.0), 0.1),
        Case("A Gaussian force, d = 2", projected, (0.0, 1.0), 0.1, dim=2),
    ]
    print("| model | dt | covered: mean, variance | width: mean, variance | warnings |")
    print("|---|---|---|---|---|")
    for case in cases if arguments.seeds else []:
        print(study(case, arguments.particles, arguments.seeds), flush=True)
    convolution = mv.McKeanVlasov(mv.Convolution(force), 0.5)
    costs = [
        ("Projected", projected, [(2000, 1), (10**5, 1), (10**6, 1), (10**5, 2), (10**6, 2)]),
        ("Convolution", convolution, [(10**5, 1), (10**5, 2), (10**5, 3)]),
        ("Shimizu-Yamada", models.ShimizuYamada(), [(2000, 1), (10**5, 1), (10**6, 1)]),
    ]
    table("The cost of an estimate", "model", "N", "d", "its time over a solve's")
    for name, sde, shapes in costs:
        for count, dim in shapes:
            row(name, f"{count:,}", dim, cost(sde, cloud(count, dim)))


if __name__ == "__main__":
    main()
