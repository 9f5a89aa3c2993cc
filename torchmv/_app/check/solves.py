"""Whole solves on the device: the noise, the schemes, a resume, the compiler and the speed."""

import functools
import tempfile
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import torchmv as mv
from torchmv import _compile
from torchmv._app.check import fields
from torchmv._app.check.fields import attraction, cloud, rms
from torchmv._app.check.result import Check, Finding, NotApplicableError, within
from torchmv._operators.build import has_compiler, has_twins, library
from torchmv._operators.noise import define_increments, increments
from torchmv._solver.schemes import SCHEMES

Field = Callable[[Tensor, mv.Law], Tensor]


class _Model(mv.SDE):
    """An interaction, a confinement and a diffusion that depends on the state."""

    def __init__(self, field: Field) -> None:
        super().__init__()
        self.field = field

    def drift(self, t: Tensor, x: Tensor, law: mv.Law) -> Tensor:
        return self.field(x, law) - x

    def diffusion(self, t: Tensor, x: Tensor, law: mv.Law) -> Tensor:
        return 0.5 + 0.2 * x.cos()


def _all_pairs(x: Tensor, law: mv.Law) -> Tensor:
    return fields.pairs(attraction, x, law.particles).mean(1)


def _against_float64(
    device: torch.device, steps: int, scheme: str = "euler", compile: bool = False
) -> Callable[[], float]:
    """The error of a solve, relative to how far the particles go, against exact sums on the CPU."""

    def solve(field: Field, x: Tensor, compile: bool) -> Tensor:
        model, t1 = _Model(field), 0.02 * steps
        return mv.solve(model, x, t1=t1, dt=0.02, seed=0, scheme=scheme, compile=compile).x

    x0 = cloud(max(600, round(2000 / steps**0.5)), 1)  # Too many to be summed over all pairs.
    exact = solve(_all_pairs, x0.double(), False)

    def error() -> float:
        found = solve(mv.Projected(attraction), x0.to(device), compile)
        return rms(found.cpu().double() - exact) / rms(exact - x0)

    return error


def native(device: torch.device) -> Iterator[Check]:
    def build() -> Finding:
        if not has_twins(device.type):
            raise NotApplicableError("it serves CPUs on Linux and macOS, unless TORCHMV_NATIVE=0")
        if not has_compiler():
            raise NotApplicableError("there is no C++ compiler; with one, a CPU is far faster")
        loaded = library("noise", torch.float32) is not None
        return Finding(loaded, "built and loaded" if loaded else "not built")

    yield Check("C++ library", build)


def schemes(device: torch.device) -> Iterator[Check]:
    def noise() -> Finding:
        keys, h = torch.tensor([[1, 2], [3, 4]], dtype=torch.int32), torch.ones(())
        exact = define_increments(keys, h.double(), (), 0, 100_000)
        found = increments(keys.to(device), h.to(device), (), 0, 100_000).cpu().double()
        return within(fields.EXACT, {"error": rms(found - exact)})

    def scheme(name: str) -> Finding:
        errors = fields.in_both_precisions(_against_float64(device, 5, name))
        return within(fields.APPROXIMATE, errors)

    yield Check("Noise", noise)
    for name in SCHEMES:
        yield Check(name, functools.partial(scheme, name))


def resume(device: torch.device) -> Iterator[Check]:
    def solve(t1: float, *callbacks: mv.Callback) -> Tensor:
        model, x0 = _Model(mv.Projected(attraction)), cloud(5_000, 1).to(device)
        return mv.solve(model, x0, t1=t1, dt=1 / 64, seed=0, compile=False, callbacks=callbacks).x

    class Start(mv.Callback):
        step = 0

        def on_start(self, state: mv.State) -> None:
            self.step = state.step

    def run() -> Finding:
        with tempfile.TemporaryDirectory() as folder:
            solve(20 / 64, mv.Checkpoint(folder))
            resumed = solve(40 / 64, mv.Checkpoint(folder, resume=True), start := Start())
        differ = int((resumed != solve(40 / 64)).sum())
        text = f"from step {start.step}, {differ} numbers differ from an unbroken run's"
        return Finding(start.step == 20 and not differ, text)

    yield Check("Checkpoint", run)


def compiler(device: torch.device) -> Iterator[Check]:
    def run() -> Finding:
        if cause := _compile.obstacle(device):
            raise NotApplicableError(f"{cause}, so solves run eagerly")
        return within(fields.APPROXIMATE, {"error": _against_float64(device, 12, compile=True)()})

    yield Check("compile=True", run)


def speed(device: torch.device) -> Iterator[Check]:
    count = 10**6 if has_twins(device.type) or device.type != "cpu" else 10**5

    def run(interaction: mv.Projected | mv.Convolution, dim: int) -> Finding:
        model, x0 = mv.McKeanVlasov(interaction, 0.5), cloud(count, dim).to(device)

        def seconds(steps: int) -> float:
            start = time.perf_counter()
            x = mv.solve(model, x0, t1=steps / 1024, dt=1 / 1024, seed=0, compile=False).x
            x[0].cpu()  # Waits for the device.
            return time.perf_counter() - start

        steps = max(10, min(200, round(4 / seconds(2))))
        each = seconds(steps) / steps
        text = (
            f"{1e9 * each / count:,.1f} ns a particle and step; N = {count:,}, {steps} eager steps"
        )
        return Finding(True, text)

    for dim in (1, 2):
        yield Check(f"Projected, d = {dim}", functools.partial(run, mv.Projected(attraction), dim))
    yield Check("Convolution, d = 3", functools.partial(run, mv.Convolution(fields.force), 3))
