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


def ours(sde, x0, steps=STEPS):
    return lambda: mv.solve(sde, x0, t1=steps * peers.DT, dt=peers.DT, seed=0).x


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


def heading(title):
    columns = "case", "torchmv, ns", "other", "its time / torchmv's", "first calls, s"
    table(f"{title}. Solves of {STEPS} steps, in ns a particle and step", *columns)


def against_peers(rounds):
    heading("More peers and sizes")
    million = cloud(10**6)
    closed = mv.models.GaussianConvolution(), peers.convolution, 0.1
    phases = mv.models.Kuramoto(peers.HARMONICS, 1.0), peers.kuramoto, 1.0
    cases = [
        ("N = 10⁶", closed, million, list(PEERS)),
        ("N = 10⁶, float64", closed, million.double(), ["JAX"]),
        ("N = 10⁶, Kuramoto, 3 harmonics", phases, million, ["JAX"]),
        ("N = 500", closed, cloud(500), ["torchsde", "JAX"]),
    ]
    for case, (sde, drift, sigma), x0, names in cases:
        jobs = {name: PEERS[name](drift, sigma, x0, STEPS) for name in names}
        compare(case, {"torchmv": ours(sde, x0), **jobs}, x0, sigma, rounds)
