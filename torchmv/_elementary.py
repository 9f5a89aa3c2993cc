"""exp, log and cos, as arithmetic that a compiled CPU loop can inline.

There a library call spills every register and takes longer than the rest of the step. Anywhere
else, and in float64, these are torch's own. The polynomials are minimax fits of the relative error.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

# 2^r on |r| ≤ 1/2.
_POWER = (1.0, 0.693147206, 0.240226469, 0.0555032878, 0.00961848896, 0.00133999312, 1.53458118e-4)
# 2 artanh(s) / s, in s², on |s| ≤ 3 − 2√2.
_ARTANH = (2.0, 0.66666816, 0.399747949, 0.299256507)
# sin(πv) / v, in v², on |v| ≤ 1/2.
_SINE = (3.14159264, -5.16770968, 2.55006973, -0.598242126, 0.077560387)
# The bits of √½ in float32.
_ROOT_HALF = 0x3F3504F3


def reach(rate: float, dtype: torch.dtype) -> float:
    """A size of x from which `flushed_exp(x², rate)` is 0, for a negative rate."""
    return math.sqrt((_cutoff(dtype) - 1) * math.log(2) / rate)


def flushed_exp(x: Tensor, rate: float) -> Tensor:
    """exp(rate x) up to e⁸⁰, but 0 well before the denormal numbers, on which a CPU crawls."""
    y, low = x * (rate / math.log(2)), _cutoff(x.dtype)
    if not _inlined(x, x.dtype):
        # Unlike exp, exp2 does not wake a CPU's threads for a few thousand numbers.
        return torch.threshold(y, low, -math.inf).exp2()
    n, flushed = y.detach().round(), y <= low
    scale = ((n.int() + 127) << 23).view(torch.float32)
    return estrin(_POWER, torch.where(flushed, 0, y - n)) * torch.where(flushed, 0, scale)


def log_(x: Tensor) -> Tensor:
    """The logarithm of normal, positive numbers. It may overwrite x."""
    if not _inlined(x, x.dtype):
        return x.log_()
    # x = 2ⁿ m, with m between √½ and √2.
    bits = x.view(torch.int32)
    n = (bits - _ROOT_HALF) >> 23
    m = (bits - (n << 23)).view(torch.float32)
    s = (m - 1) / (m + 1)
    return n.float() * math.log(2) + s * estrin(_ARTANH, s * s)


def cosine(turn: Tensor, dtype: torch.dtype) -> Tensor:
    """The cosine of an int32 angle, of which 2³² make a full turn."""
    if not _inlined(turn, dtype):
        return turn.to(dtype).mul_(math.pi / 2**31).cos_()
    v = 0.5 - turn.float().abs() * 2.0**-31
    return v * estrin(_SINE, v * v)


def estrin(c: Sequence[Any], x: Tensor) -> Tensor:
    """Σ c_k x^k in a tree of depth log K, since a CPU mostly waits along Horner's chain."""
    while True:
        c = [c[k] + c[k + 1] * x if k + 1 < len(c) else c[k] for k in range(0, len(c), 2)]
        if len(c) == 1:
            return c[0]
        x = x * x


def _cutoff(dtype: torch.dtype) -> float:
    """The power of 2 at which `flushed_exp` turns to 0."""
    return -816.0 if dtype == torch.float64 else -100.0


def _inlined(x: Tensor, dtype: torch.dtype) -> bool:
    return torch.compiler.is_compiling() and x.device.type == "cpu" and dtype == torch.float32
