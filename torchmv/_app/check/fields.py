"""Every interaction on the device, in float32, against all pairs in float64 on the CPU."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

import torchmv as mv
from torchmv._app.check.result import Check, Finding, within
from torchmv._interactions.interaction import Interaction
from torchmv._methods.pairs import Kernel

# The points at which a field is compared.
_POINTS = 128
# The bounds for an exact sum in float32, and for tol = 1e-4 as seen at so few points.
EXACT, APPROXIMATE = 1e-5, 2e-4


def force(z: Tensor) -> Tensor:
    return -z * torch.exp(-z.square().sum(-1, keepdim=True) / 4)


def attraction(x: Tensor, y: Tensor) -> Tensor:
    return force(x - y)


def cloud(count: int, dim: int) -> Tensor:
    """The same normal points on every machine, in float32 on the CPU."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(count, dim, generator=generator, dtype=torch.float32, device="cpu")


def pairs(kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    """k(x_i, y_j), as (n, m, channels)."""
    return kernel(*torch.broadcast_tensors(x[:, None], y[None]))


def rms(x: Tensor) -> float:
    return float(x.detach().square().mean().sqrt())


@contextmanager
def matmul_precision(precision: str) -> Iterator[None]:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def in_both_precisions(error: Callable[[], float]) -> dict[str, float]:
    """An error with full products of matrices, and with TF32 allowed."""
    found = {}
    for name, precision in (("error", "highest"), ("under TF32", "high")):
        with matmul_precision(precision):
            found[name] = error()
    return found


class _Case(NamedTuple):
    name: str
    interaction: Interaction
    kernel: Kernel
    # Enough particles that the interaction does not prefer all pairs.
    particles: int
    dim: int
    bound: float
    # Whether errors are relative to E|k(x, Y)| at each point, and not to the kernel's RMS.
    local: bool = False


def _sine(x: Tensor, y: Tensor) -> Tensor:
    return (y - x).sin()


def _sine_coefficients(x: Tensor) -> Tensor:
    return math.sqrt(math.pi) * torch.stack([0 * x, -x.sin(), x.cos()], -2)


def _gravity(x: Tensor, y: Tensor) -> Tensor:
    return ((y - x) / (y - x).square().sum(-1, keepdim=True) ** 1.5).nan_to_num(0)


def _wide(x: Tensor, y: Tensor) -> Tensor:
    return torch.exp(-(x - y).square().sum(-1, keepdim=True) / 256)


def _softmax(x: Tensor, y: Tensor) -> Tensor:
    weights = torch.exp((x * y).sum(-1, keepdim=True) / math.sqrt(x.shape[-1]))
    return weights * y / weights.mean(1, keepdim=True)


def _cases() -> Iterator[_Case]:
    for dim, count in ((1, 5_000), (2, 10_000), (3, 30_000)):
        yield _Case("Projected", mv.Projected(attraction), attraction, count, dim, APPROXIMATE)
        yield _Case("Convolution", mv.Convolution(force), attraction, count, dim, APPROXIMATE)
    on_basis = mv.Projected(attraction, mv.Hermite(40))
    yield _Case("Projected on Hermite", on_basis, attraction, 5_000, 1, APPROXIMATE)
    expansion = mv.Expansion(_sine_coefficients, mv.Fourier(1), kernel=_sine)
    yield _Case("Expansion on Fourier", expansion, _sine, 5_000, 1, EXACT)
    gravity = mv.Radial(lambda r: -(r**-3), vector=True)
    yield _Case("Radial, singular", gravity, _gravity, 10_000, 3, APPROXIMATE, local=True)
    wide = mv.Radial(lambda r: torch.exp(-r * r / 256))
    yield _Case("Radial, smooth", wide, _wide, 8_000, 16, APPROXIMATE, local=True)
    yield _Case("Attention", mv.Attention(), _softmax, 2_000, 16, EXACT)
    yield _Case("Direct", mv.Direct(attraction), attraction, 2_000, 2, EXACT)
    yield _Case("RandomBatch", mv.RandomBatch(attraction, 400), attraction, 2_000, 2, 0.1)
    separable = mv.Separable(
        lambda x: torch.stack([x.cos(), -x.sin()], -1),
        lambda y: torch.stack([y.sin(), y.cos()], -1),
    )
    yield _Case("Separable", separable, _sine, 5_000, 1, EXACT)
    yield _Case("Rank", mv.Rank(), lambda x, y: (y <= x).to(x.dtype), 5_000, 1, EXACT)


def _field(case: _Case, device: torch.device) -> Finding:
    y = cloud(case.particles, case.dim)
    k = pairs(case.kernel, y[:_POINTS].double(), y.double())
    unit: Tensor | float = rms(k)
    if case.local:
        sizes = k.norm(dim=-1, keepdim=True).mean(1)
        unit = sizes.clamp(min=sizes.median()) / math.sqrt(k.shape[-1])

    def error() -> float:
        x = y.to(device)
        return rms((case.interaction(x, mv.Law(x))[:_POINTS].cpu().double() - k.mean(1)) / unit)

    return within(case.bound, in_both_precisions(error))


def _gradient(interaction: Interaction, device: torch.device) -> Finding:
    def gradient(field: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
        y = y.clone().requires_grad_()
        return torch.autograd.grad(field(y)[:_POINTS].square().sum(), y)[0].cpu().double()

    def error() -> float:
        return rms(gradient(lambda x: interaction(x, mv.Law(x)), y.to(device)) - exact) / rms(exact)

    y = cloud(10_000, 2)
    exact = gradient(lambda x: pairs(attraction, x[:_POINTS], x).mean(1), y.double())
    # A slope is less accurate than the field, which alone `tol` bounds.
    return within(3e-3, in_both_precisions(error))


def checks(device: torch.device) -> Iterator[Check]:
    for case in _cases():
        yield Check(f"{case.name}, d = {case.dim}", functools.partial(_field, case, device))
    for interaction in (mv.Projected(attraction), mv.Convolution(force)):
        name = f"Gradient of {type(interaction).__name__}"
        yield Check(name, functools.partial(_gradient, interaction, device))
