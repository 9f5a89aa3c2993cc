"""Measurements that need a process of their own. Each prints its result as JSON."""

import json
import re
import resource
import sys
from pathlib import Path

import jobs
import torch
from timing import DEVICE, in_turn, seconds

import torchmv as mv


def peak_bytes():
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated()
    if sys.platform == "linux":  # There getrusage starts from the parent's peak.
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def growth(count, rounds):
    """The memory of a large solve, and its times a particle and step beside those at N = 10⁶."""
    count, small = int(count), jobs.projected(10**6, 1, 100)
    small()
    idle, large = peak_bytes(), jobs.projected(count, 1, 21)
    # Only the errors are returned, so that no final cloud stays alive.
    found = in_turn({"small": lambda: small()[1], "large": lambda: large()[1]}, int(rounds))
    (*_, few), (*_, many) = found.values()
    times = {"small": [t / 10**8 for t in few], "large": [t / 21 / count for t in many]}
    return times | {"bytes": peak_bytes() - idle}


def first(dim):
    """The time of this process's first solve."""
    return seconds(jobs.projected(10**5, int(dim), 1))[0]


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
    parts = {"first": first, "growth": growth, "recompute": recompute}
    print(json.dumps(parts[sys.argv[1]](*sys.argv[2:])))
