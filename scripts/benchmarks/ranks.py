"""The traffic of a shared system, and its speed on two single-threaded ranks against one.

The ranks are gloo processes on this machine's CPU. Traffic is what one rank hands to
all_reduce, the solver's only kind of message, averaged over a solve with its checks.
"""

import argparse
import os
import statistics
import sys
import tempfile
from time import perf_counter
from unittest import mock

import torch
import torch.distributed as dist

import torchmv as mv


def bump(z):
    return -z * torch.exp(-z.square().sum(-1, keepdim=True) / 2)


def projected():
    return mv.McKeanVlasov(mv.Projected(lambda x, y: bump(x - y)), 0.1)


def convolution():
    return mv.McKeanVlasov(mv.Convolution(bump), 0.1)


# The model and its dimension.
CASES = {
    "The convolution model, K = 20": (mv.models.GaussianConvolution, 1),
    "`Projected`, d = 1": (projected, 1),
    "`Projected`, d = 2": (projected, 2),
    "`Convolution`, d = 1": (convolution, 1),
    "`Convolution`, d = 2": (convolution, 2),
}


def say(line):
    if dist.get_rank() == 0:
        print(line, flush=True)


def cloud(count, dim):
    return torch.randn(count, dim, generator=torch.Generator().manual_seed(0))


def solve(sde, whole, steps, compiled, shared=True):
    x0 = whole.tensor_split(2)[dist.get_rank()] if shared else whole
    group = dist.group.WORLD if shared else None
    return mv.solve(sde, x0, t1=steps * 1e-3, dt=1e-3, seed=0, compile=compiled, group=group).x


def traffic(options):
    sizes = (options.particles // 500, options.particles // 5)
    columns = [f"{what} a step, N = {size:,}" for size in sizes for what in ("messages", "bytes")]
    say(f"| interaction | {' | '.join(columns)} |\n{'|---' * 5}|")
    for name, (model, dim) in CASES.items():
        cells = []
        for size in sizes:
            with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
                solve(model(), cloud(size, dim), options.steps, False)
            sent = [call.args[0].nbytes for call in spy.call_args_list]
            cells += [f"{len(sent) / options.steps:.1f}", f"{sum(sent) / options.steps:,.0f}"]
        say(f"| {name} | {' | '.join(cells)} |")


def race(sde, whole, steps, compiled):
    """On rank 0: the seconds of one rank alone and of two, and how far their answers differ."""
    dist.barrier()
    start = perf_counter()
    alone = solve(sde, whole, steps, compiled, shared=False) if dist.get_rank() == 0 else whole
    dist.barrier()
    middle = perf_counter()
    half = solve(sde, whole, steps, compiled)
    dist.barrier()
    return middle - start, perf_counter() - middle, float((half - alone[: len(half)]).abs().max())


def scaling(options):
    say("\n| case | one rank, ms a step | two ranks | speed-up (range) | largest difference |")
    say("|---" * 5 + "|")
    first, second, *_ = CASES
    runs = [(first, 1, False), (second, 1, False), (first, 100, False)]
    for name, divisor, compiled in runs + ([] if options.eager else [(first, 1, True)]):
        model, dim = CASES[name]
        sde, whole = model(), cloud(options.particles // divisor, dim)
        race(sde, whole, 12, compiled)
        races = [race(sde, whole, options.steps, compiled) for _ in range(options.repeats)]
        one, two, gaps = zip(*races, strict=True)
        ratios = [a / b for a, b in zip(one, two, strict=True)]
        one, two = (1e3 * statistics.median(times) / options.steps for times in (one, two))
        say(
            f"| {name}, N = {len(whole):,}, {'compiled' if compiled else 'eager'} "
            f"| {one:.2f} | {two:.2f} "
            f"| {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}) "
            f"| {max(gaps):.0e} |"
        )


def work(rank, store, options):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    say(f"torch {torch.__version__}, float32, {options.steps} steps\n")
    for table in (traffic, scaling):
        if options.only in (None, table.__name__):
            table(options)
    dist.destroy_process_group()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=10**6)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--eager", action="store_true", help="compile nothing")
    parser.add_argument("--only", choices=["traffic", "scaling"], help="print one table")
    options = parser.parse_args()
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (os.path.join(folder, "store"), options), nprocs=2)


if __name__ == "__main__":
    main()
