"""The measurements behind the figures and rates. Replications are the systems of one batch."""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchmv as mv
from torchmv.models import GaussianConvolution, HermiteAffine, hermite_coefficients

solve = partial(mv.solve, t1=1.0, compile=False)


def normal(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def rms(errors: Tensor) -> float:
    return float(errors.square().mean().sqrt())


def slope(x: Sequence[float], y: Sequence[float]) -> float:
    """Return the exponent p of the least-squares fit y ∝ x^p."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def density_errors(count: int, order: int, test_orders: Sequence[int], systems: int) -> Tensor:
    """Section 5.1: return the L² errors (test orders, systems) of the density of X_1."""
    model = HermiteAffine(order=order, check=False)
    x = solve(model, torch.zeros(systems, count, 1, dtype=torch.float64), dt=0.02, seed=0).x
    exact = partial(model.exact().pdf, 1.0)
    return torch.stack([mv.density(x, mv.Hermite(k)).l2_distance(exact) for k in test_orders])


def truncation(
    count: int, orders: Sequence[int], systems: int, dt: float = 0.01, repeats: int = 1
) -> tuple[Tensor, list[float], Tensor]:
    """Section 5.2: compare each order with all pairs, on the same Wiener increments.

    Return the strong errors (orders, systems), the shares of the time saved (each time the best
    of `repeats`), and the last order's particles (systems, count, 1).
    """
    x0 = normal(systems, count, 1)

    def timed(model: mv.SDE) -> tuple[Tensor, float]:
        seconds = []
        for _ in range(repeats):
            start = time.perf_counter()
            x = solve(model, x0, dt=dt, seed=0).x
            seconds.append(time.perf_counter() - start)
        return x, min(seconds)

    pairs = mv.Direct(lambda x, y: torch.exp(-((x - y) ** 2) / 2))
    reference, full = timed(mv.McKeanVlasov(pairs, 0.1))
    runs = [timed(GaussianConvolution(order, check=False)) for order in orders]
    errors = torch.stack([mv.strong_error(x, reference) for x, _ in runs])
    return errors, [1 - seconds / full for _, seconds in runs], runs[-1][0]


def sampling_errors(counts: Sequence[int], systems: int, steps: int = 20) -> list[float]:
    """Return the strong errors of section 5.1's particles against the exact paths, for each N.

    Heun's scheme keeps the error of the time step far below that of sampling.
    """
    model, errors = HermiteAffine(), []
    exact = model.exact()
    for count in counts:
        dw = normal(steps, systems, count, 1, seed=count) / steps**0.5
        x0 = torch.zeros_like(dw[0])
        x = solve(model, x0, dt=1 / steps, increments=dw, scheme="heun").x
        errors.append(rms(mv.strong_error(x, exact.paths(x0, dw, 1 / steps)[-1])))
    return errors


def step_errors(
    steps: Sequence[int], finest: int, count: int, systems: int, *, multiplicative: bool
) -> list[float]:
    """Return Euler's strong errors against `finest` steps on the same Wiener paths.

    The drift is section 5.2's. The diffusion is the same field if `multiplicative`, or else 0.5.
    """
    field = mv.Expansion(lambda x: hermite_coefficients(8, [0], x, 2.0)[..., None], mv.Hermite(8))
    model = mv.McKeanVlasov(field, field if multiplicative else 0.5)
    x0, dw = normal(systems, count, 1), normal(finest, systems, count, 1, seed=1) / finest**0.5

    def final(n: int) -> Tensor:
        return solve(model, x0, dt=1 / n, increments=dw.unflatten(0, (n, -1)).sum(1)).x

    reference = final(finest)
    return [rms(mv.strong_error(final(n), reference)) for n in steps]
