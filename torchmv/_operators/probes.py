"""The arithmetic of a check against exact sums: all but the kernel, in three native calls.

These are twins of placement.py and comparison.py in _methods/probes. Their arrays are so small that
torch takes far longer to set up an operation than to do it. Each function returns None if the twin
cannot serve, as for numbers that are not finite, and none has a gradient.
"""

import torch
from torch import Tensor

from torchmv._operators.build import Library, library
from torchmv._operators.dispatch import eligible


def place(
    x: Tensor, weights: Tensor, sizes: tuple[int, int, int]
) -> tuple[Tensor, Tensor, Tensor] | None:
    """`Probes` among points (*batch, N, d): so many in the body, in the tails and at the ends."""
    if weights.shape != x.shape[:-1] or not (native := _library(x, weights)):
        return None
    *batch, count, dim = x.shape
    shares = x.new_empty((*batch, sum(sizes)))
    found = torch.empty_like(shares, dtype=torch.int64), shares, torch.empty_like(shares)
    cloud = x.contiguous(), weights.contiguous(), x.shape[:-2].numel(), count, dim
    return found if native.call("place", *cloud, *sizes, *found) else None


def reference(
    k: Tensor, masses: Tensor, weights: Tensor, local: bool
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The `Reference` from k (*batch, P, m, C), the sources' masses and the probes' weights."""
    *batch, probes, count, channels = k.shape
    matched = masses.shape == (*batch, count) and weights.shape == (*batch, probes)
    if not matched or not (native := _library(k, masses, weights)):
        return None
    found = (
        k.new_empty((*batch, probes, channels)),
        k.new_empty((*batch, probes)),
        k.new_empty((*batch, 1)),
    )
    arrays = k.mT.contiguous(), masses.contiguous(), weights.contiguous()
    lengths = k.shape[:-3].numel(), probes, channels, count
    return found if native.call("reference", *arrays, *lengths, local, *found) else None


def errors(
    found: Tensor, reference: tuple[Tensor, Tensor, Tensor], weights: Tensor, sampled: Tensor
) -> list[float] | None:
    """The `_define_errors` of a field (*batch, P, C) at the probes, from this `reference`."""
    matched = (
        found.shape == reference[0].shape and weights.shape == sampled.shape == found.shape[:-1]
    )
    if not matched or not (native := _library(found, *reference, weights, sampled)):
        return None
    arrays = [array.contiguous() for array in (found, *reference, weights, sampled)]
    lengths, worst = (found.shape[:-2].numel(), *found.shape[-2:]), found.new_empty(4)
    return worst.tolist() if native.call("errors", *arrays, *lengths, worst) else None


def serves(*arrays: Tensor) -> bool:
    """Whether the twins can take such arrays."""
    return _library(*arrays) is not None


def _library(first: Tensor, *others: Tensor) -> Library | None:
    plain = not torch.compiler.is_compiling() and eligible(first, *others)
    alike = first.numel() and all(other.dtype == first.dtype for other in others)
    return library("probes", first.dtype) if plain and alike else None
