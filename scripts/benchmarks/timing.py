"""How the benchmarks take and print their times."""

import json
import os
import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

import torch

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def now():
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def seconds(job):
    """The time of one call, and its result."""
    time.sleep(0.05)  # The last contender's threads stop spinning.
    start = now()
    result = job()
    return now() - start, result


def in_turn(jobs, rounds=5):
    """Each job's first time, its result, and its later times, taken one job after the other."""
    first = {name: seconds(job) for name, job in jobs.items()}
    times = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            times[name].append(seconds(job)[0])
    return {name: (*first[name], times[name]) for name in jobs}


def ratio(above, below):
    """The median of the rounds' ratios, and their range."""
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    low, middle, high = (round_off(f(ratios)) for f in (min, statistics.median, max))
    return f"{middle} ({low}–{high})"


def round_off(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def in_fresh_process(*arguments, **environment):
    """The result of fresh.py, which measures what only a new process can."""
    command = [sys.executable, Path(__file__).with_name("fresh.py"), *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def machine():
    name = torch.cuda.get_device_name() if DEVICE.type == "cuda" else platform.machine()
    kind = torch.backends.cpu.get_cpu_capability()
    return f"torch {torch.__version__}, {name}, {kind}, {torch.get_num_threads()} threads"
