"""What a Monitor costs at its default pace, as a part of the solve that it watches.

Both times come from the same run: the monitor's hooks, from opening the log to closing it, and
everything else. Imports and compilation, which a process pays once, come before and are shown
apart. With --plain, an unwatched run follows, to show costs that the hooks cannot see.
"""

import argparse
import tempfile
from time import perf_counter

import torch

import torchmv as mv

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
DT = 1e-4


def now():
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return perf_counter()


def timed(hook):
    def wrapper(self, *state):
        start = now()
        hook(self, *state)
        self.seconds += now() - start

    return wrapper


class TimedMonitor(mv.Monitor):
    seconds = 0.0
    on_start, on_step = timed(mv.Monitor.on_start), timed(mv.Monitor.on_step)
    _on_check, on_end = timed(mv.Monitor._on_check), timed(mv.Monitor.on_end)
    close = timed(mv.Monitor.close)


def plane():
    def kernel(x, y):
        return (y - x) * torch.exp(-(x - y).square().sum(-1, keepdim=True) / 2)

    return mv.McKeanVlasov(mv.Projected(kernel), 0.1)


# The model, the shape of the state, and whether it is compiled.
CASES = {
    "convolution, N = 10⁶, compiled": (mv.models.GaussianConvolution, (10**6, 1), True),
    "convolution, N = 500, eager": (mv.models.GaussianConvolution, (500, 1), False),
    "Projected, d = 2, N = 10⁵, eager": (plane, (10**5, 2), False),
}


def measure(sde, x0, steps, compiled, watched):
    """The seconds of a whole solve, those of its monitor, and the number of points logged."""
    points = []
    with tempfile.TemporaryDirectory() as folder:
        monitor = TimedMonitor(folder, observables={"count": lambda _: points.append(0) or 0})
        settings = {"seed": 0, "compile": compiled, "callbacks": [monitor] if watched else []}
        start = now()
        mv.solve(sde, x0, t1=steps * DT, dt=DT, **settings)
        return now() - start, monitor.seconds, len(points)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="the length of each run")
    parser.add_argument("--eager", action="store_true", help="compile nothing")
    parser.add_argument("--plain", action="store_true", help="also time each run unwatched")
    options = parser.parse_args()
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, {DEVICE}, {torch.get_num_threads()} threads")
    _, first, _ = measure(mv.McKeanVlasov(0.0, 1.0), torch.randn(100, 1), 1, False, True)
    print(f"The first Monitor of a process, with its imports: {first:.1f} s\n")
    print("| case | steps | points | solver, s | watching, s | cost | watched / plain run |")
    print("|---|---|---|---|---|---|---|")
    for name, (model, shape, compiled) in CASES.items():
        if options.eager:
            name, compiled = name.replace("compiled", "eager"), False
        sde, x0 = model(), torch.randn(shape, device=DEVICE)
        measure(sde, x0, 20, compiled, False)
        steps = 20
        while (trial := measure(sde, x0, steps, compiled, False)[0]) < options.seconds / 20:
            steps *= 2
        steps = max(1, round(steps * options.seconds / trial))
        whole, watching, points = measure(sde, x0, steps, compiled, True)
        plain = measure(sde, x0, steps, compiled, False)[0] if options.plain else None
        ratio = "not run" if plain is None else f"{whole / plain:.3f}"
        solver = whole - watching
        print(
            f"| {name} | {steps:,} | {points} | {solver:.1f} | {watching:.2f} "
            f"| {100 * watching / solver:.1f} % | {ratio} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
