"""How often `mv.estimate` covers the exact mean and variance, how wide it is, and what it costs.

    python scripts/benchmarks/budget.py [--seeds 200] [--particles 2000]

The width is the stated interval over the ideal one: the bias and twice the deviation that the seeds
themselves show.
"""

import argparse
import math
import time
import warnings
from typing import NamedTuple

import torch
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


def moments(law: mv.Law) -> Tensor:
    return torch.cat([law.mean().flatten(), law.covariance().flatten()])


def truth(case: Case) -> Tensor:
    if isinstance(case.model, models.SystemicRisk):  # With κ = σ = 1 and ρ = 1/2, from a point.
        return torch.tensor([case.start[0], 0.75 * (1 - math.exp(-2)) / 2])
    exact = case.model.exact(*case.start)
    return torch.tensor([float(exact.mean(1.0)), float(exact.variance(1.0))])


def start(case: Case, count: int, seed: int) -> Tensor:
    draws = torch.randn(count, 1, generator=torch.Generator().manual_seed(seed))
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


def cost(name: str, sde: mv.SDE, x0: Tensor) -> str:
    settings = {"t1": 1.0, "dt": 0.01, "seed": 0}
    jobs = (
        lambda: mv.solve(sde, x0, **settings),
        lambda: mv.estimate(sde, x0, moments, verbose=False, **settings),
    )
    best = [math.inf, math.inf]
    for _ in range(3):
        for index, job in enumerate(jobs):
            before = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - before)
    return f"{name}, N = {len(x0):,}: an estimate takes the time of {best[1] / best[0]:.1f} solves"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--particles", type=int, default=2000)
    arguments = parser.parse_args()
    cases = [
        Case("Shimizu-Yamada", models.ShimizuYamada(), (1.0, 0.25), 0.02),
        Case("Shimizu-Yamada, from 10", models.ShimizuYamada(), (10.0, 0.0), 0.1),
        Case("The same, by Heun", models.ShimizuYamada(), (10.0, 0.0), 0.25, "heun"),
        Case("Affine", models.Affine(0.5, 0.2, -1.0, 0.1, 0.3, 0.2), (1.0, 0.0), 0.05),
        Case("Hermite-affine", models.HermiteAffine(), (0.0, 0.0), 0.1),
        Case("Burgers", models.Burgers(), (0.0, 0.0), 0.05),
        Case("Systemic risk", models.SystemicRisk(), (0.0, 0.0), 0.1),
    ]
    print("| model | dt | covered: mean, variance | width: mean, variance | warnings |")
    print("|---|---|---|---|---|")
    for case in cases if arguments.seeds else []:
        print(study(case, arguments.particles, arguments.seeds), flush=True)
    force = mv.Projected(lambda x, y: (y - x) * torch.exp(-(x - y).square().sum(-1, keepdim=True)))
    for count, dim in ((2000, 1), (100_000, 1), (100_000, 2)):
        x0 = torch.randn(count, dim, generator=torch.Generator().manual_seed(0))
        print(cost(f"A Gaussian force in d = {dim}", mv.McKeanVlasov(force, 0.5), x0))


if __name__ == "__main__":
    main()
