"""Whole solves, beside the same method in other libraries."""

import math
import statistics

import peers
import torch
from timing import DEVICE, in_turn, ratio, round_off, row, table

import torchmv as mv

STEPS = 100
PEERS = {"JAX": peers.with_scan, "Diffrax": peers.with_diffrax, "torchsde": peers.with_torchsde}


def cloud(*shape, dtype=torch.float32):
    return torch.randn(*shape, 1, generator=torch.Generator().manual_seed(0)).to(DEVICE, dtype)


def ours(sde, x0, compile, steps=STEPS):
    return lambda: mv.solve(sde, x0, t1=steps * peers.DT, dt=peers.DT, seed=0, compile=compile).x


def from_function():
    return mv.McKeanVlasov(mv.Projected(lambda x, y: torch.exp(-((x - y) ** 2) / 2)), 0.1)


def require_agreement(name, a, b, sigma):
    """From one start, two runs differ only in their noise, which has deviation about sigma."""
    a, b = peers.as_tensor(a), peers.as_tensor(b)
    for power in (1, 2):
        gap = (a**power - b**power).flatten()
        if not gap.mean().abs() < 6 * gap.std() / math.sqrt(len(gap)) + 1e-6:
            raise SystemExit(f"{name} disagrees on E X^{power} by {gap.mean():.2g}.")
    if not (a - b).std() < 3 * sigma:
        raise SystemExit(f"{name} ends {(a - b).std():.2g} away, more than its noise explains.")


def compare(case, contenders, x0, sigma, rounds):
    """The first contender is torchmv. Each other one gets a row."""
    (_, (first, result, times)), *others = in_turn(contenders, rounds).items()
    nanoseconds = statistics.median(times) / STEPS / x0.numel() * 1e9
    for name, (their_first, their_result, theirs) in others:
        require_agreement(name, result, their_result, sigma)
        firsts = f"{first:.1f}, {their_first:.1f}"
        row(case, round_off(nanoseconds), name, ratio(theirs, times), firsts)


def against_peers(rounds):
    columns = "case", "torchmv, ns", "other", "its time / torchmv's", "first calls, s"
    table(f"Solves of {STEPS} steps, in ns a particle and step", *columns)
    model, million = mv.models.GaussianConvolution(), cloud(10**6)
    closed = model, peers.convolution, 0.1
    phases = mv.models.Kuramoto(peers.HARMONICS, 1.0), peers.kuramoto, 1.0
    cases = [
        ("N = 10⁶, compiled", closed, million, True, list(PEERS)),
        ("N = 10⁶, float64", closed, million.double(), True, ["JAX"]),
        ("N = 10⁶, Kuramoto, 3 harmonics", phases, million, True, ["JAX"]),
        ("N = 10⁶, eager", closed, million, False, ["torchsde", "JAX"]),
        ("50 × 500, compiled", closed, cloud(50, 500), True, ["JAX"]),
        ("50 × 500, default", closed, cloud(50, 500), "auto", ["JAX"]),
        ("N = 500, default", closed, cloud(500), "auto", ["torchsde", "JAX"]),
        ("N = 500, compiled", closed, cloud(500), True, ["JAX"]),
    ]
    for case, (sde, drift, sigma), x0, compile, names in cases:
        jobs = {name: PEERS[name](drift, sigma, x0, STEPS) for name in names}
        compare(case, {"torchmv": ours(sde, x0, compile), **jobs}, x0, sigma, rounds)
    for compile, label in [(True, "compiled"), (False, "eager")]:
        jobs = {"torchmv": model, "torchmv, kernel as a function": from_function()}
        jobs = {name: ours(sde, million, compile) for name, sde in jobs.items()}
        compare(f"N = 10⁶, {label}", jobs, million, 0.1, rounds)
