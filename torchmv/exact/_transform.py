"""The Gauss transform of a function: its mean under a normal law."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmv._arguments import finite

Function = Callable[[Tensor], Tensor | float]

_TOLERANCE = 1e-13  # Relative to E|f|.
_MOST_PANELS = 50_000
_REACH = 37.0  # Standard deviations at which the normal density nears float64's underflow.


def gauss_transform(f: Function, mean: float, variance: float) -> float:
    """Return H_f(mean, variance) = E f(U) for U ~ N(mean, variance), and f(mean) at variance 0.

    `f` acts elementwise on a float64 tensor. Smooth functions take Gauss-Hermite quadrature, and
    those with kinks or jumps a slower adaptive rule. Like any quadrature, this can miss a spike
    much narrower than the standard deviation.
    """
    value = transform(f, finite("mean", mean), finite("variance", variance, 0))
    if not math.isfinite(value):
        raise ValueError(f"f has no finite mean under N({mean:g}, {variance:g})")
    return value


def transform(f: Function, mean: float, variance: float) -> float:
    """As `gauss_transform`, but pass on what is not finite, so that an ODE solver can back off."""
    std = math.sqrt(variance)

    @torch.no_grad()
    def standardised(z: Tensor) -> Tensor:
        with torch.device("cpu"):  # Also for the tensors that f makes.
            values = torch.as_tensor(f(mean + std * z), dtype=torch.float64)
        if values.ndim and values.shape != z.shape:
            raise ValueError(
                f"the function must act elementwise, but it maps shape {tuple(z.shape)} "
                f"to {tuple(values.shape)}"
            )
        return values.expand_as(z)

    nodes, weights = _two_rules()
    values = standardised(nodes)
    coarse, fine = (weights @ values).tolist()
    size = float(weights[1] @ values.abs())
    if not math.isfinite(size) or abs(fine - coarse) <= _TOLERANCE * size:
        return fine
    return _bisect(lambda z: standardised(z) * torch.exp(-z * z / 2) / math.sqrt(2 * math.pi))


def _bisect(integrand: Callable[[Tensor], Tensor]) -> float:
    """Integrate over the reach of N(0, 1) by the adaptive Simpson rule, all panels at once.

    SciPy's `quad` has no nodes at the ends of its panels, and overlooks a jump close to one.
    """
    width = 1 / 32
    left = torch.arange(-_REACH, _REACH, width, dtype=torch.float64, device="cpu")
    nodes = left.new_tensor([0, 1, 2, 3, 4]) / 4
    rules = left.new_tensor([[7, 32, 12, 32, 7], [1, -4, 6, -4, 1]]) / 90  # Value and error.
    total, size = 0.0, 0.0
    while len(left):
        if len(left) > _MOST_PANELS:
            raise ValueError("the function is too rough to integrate against a normal density")
        values = integrand((left[:, None] + width * nodes).flatten()).view(-1, len(nodes))
        parts, errors = width * rules @ values.T
        size = max(size, float(parts.abs().sum()))
        split = errors.abs() > _TOLERANCE * size
        total += float(parts[~split].sum())
        width /= 2
        left = torch.cat([left[split], left[split] + width])
    return total


@functools.cache
def _two_rules() -> tuple[Tensor, Tensor]:
    """Return the nodes (n,) and weights (2, n) of a coarse and a fine rule for N(0, 1)."""
    from scipy.special import roots_hermitenorm

    # One even and one odd: two even rules would agree, wrongly, on a jump near the mean.
    rules = [[torch.from_numpy(part) for part in roots_hermitenorm(n)] for n in (128, 255)]
    nodes = torch.cat([z for z, _ in rules])
    return nodes, torch.block_diag(*(w / w.sum() for _, w in rules))
