"""Measurements that need a process of their own. Each prints its result as JSON."""

import json
import re
import resource
import sys
from pathlib import Path

import torch
from timing import DEVICE, in_turn, seconds

import torchmv as mv


def peak_bytes():
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated()
    if sys.platform == "linux":  # There getrusage starts from the parent's peak.
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def job(count, steps, mode):
    """A solve of the convolution model, which keeps no state alive but its x0."""
    model, x0 = mv.models.GaussianConvolution(), torch.randn(count, 1, device=DEVICE)
    options = {"t1": 1.0, "dt": 1 / steps, "seed": 0, "compile": mode == "compiled"}
    return lambda: mv.solve(model, x0, **options).error


def solves(count, steps, mode):
    """Two equal solves, of which the first compiles. Memory counts x0, but not the compiler."""
    idle, solve = peak_bytes(), job(int(count), int(steps), mode)
    first, second = (seconds(solve)[0] for _ in range(2))
    return {"first": first, "second": second, "bytes": peak_bytes() - idle}


def growth(count, steps, mode, rounds):
    """The times of a particle and step at N = 10⁶ and at `count`, in turn."""
    sizes = [(10**6, 100), (int(count), int(steps))]
    found = in_turn({size: job(*size, mode) for size in sizes}, int(rounds))
    return [[time / (n * length) for time in times] for (n, length), (*_, times) in found.items()]


def recompute(name):
    network = mv.McKeanVlasov(mv.Projected(mv.NeuralKernel(1)), 0.1)
    sde = (network if name == "network" else mv.models.GaussianConvolution()).to(DEVICE)
    x0 = torch.randn(10**5, 1, device=DEVICE, requires_grad=True)

    def loss(t1):
        return mv.solve(sde, x0, t1=t1, dt=1e-3, seed=0, compile=False, recompute=True).x.mean()

    loss(1e-3).backward()
    forward, idle = seconds(torch.no_grad()(lambda: loss(1.0)))[0], peak_bytes()
    both = seconds(lambda: loss(1.0).backward())[0]
    return {"forward": forward, "both": both, "bytes": peak_bytes() - idle}


if __name__ == "__main__":
    torch.manual_seed(0)
    parts = {"solves": solves, "growth": growth, "recompute": recompute}
    print(json.dumps(parts[sys.argv[1]](*sys.argv[2:])))
