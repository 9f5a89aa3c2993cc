"""Closed-form Hermite coefficients of monomials times Gaussians."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmv._arguments import positive, whole


def hermite_coefficients(
    order: int, powers: Sequence[int], centre: Tensor, width: float | Tensor
) -> Tensor:
    """Return the coefficients on `Hermite(order)` of u ↦ Π u_i^powers_i · exp(−|u − c|² / width).

    `powers` has an entry for each of the d axes. The centre c has shape (..., d); `width` is a
    number or broadcasts to that shape. Both may depend on x, and gradients reach both. The result
    has shape (..., (order + 1)^d), in the basis's order, as `Expansion` takes it. Where a tensor
    `width` is not positive the result is NaN, since a check would wait for the device.
    """
    order, powers = whole("order", order), [whole("each power", power) for power in powers]
    if not isinstance(centre, Tensor) or not centre.is_floating_point():
        raise TypeError(f"centre must be a floating-point tensor, got {centre!r}")
    if not powers or centre.shape[-1:] != (len(powers),):
        raise ValueError(
            f"centre must have shape (..., d) and powers d entries, got {tuple(centre.shape)} "
            f"and {powers}"
        )
    if isinstance(width, Tensor):
        width = torch.where(width > 0, width, math.nan).to(centre)
    else:
        width = centre.new_full((), positive("width", width))
    centre, widths = torch.broadcast_tensors(centre, width)

    product = torch.ones_like(centre[..., :1])
    for axis, power in enumerate(powers):
        factor = _gaussian(order + power, centre[..., axis], widths[..., axis])
        for _ in range(power):
            factor = _times_u(factor)
        product = (product[..., :, None] * factor[..., None, :]).flatten(-2)
    return product


def _gaussian(order: int, c: Tensor, w: Tensor) -> Tensor:
    """Return I_k = ∫ exp(−(u − c)² / w) φ_k(u) du for k up to `order`, of shape (..., order + 1).

    Integration by parts gives (w + 2) √(k + 1) I_{k+1} = 2√2 c I_k + (w − 2) √k I_{k−1}.
    """
    # Half of I_0's exponent goes in last, lest it underflow before the recurrence raises it.
    damping = torch.exp(-c * c / (2 * (w + 2)))
    shift, stretch = 2 * math.sqrt(2) * c / (w + 2), (w - 2) / (w + 2)
    terms = [torch.zeros_like(c), math.pi**0.25 * torch.sqrt(2 * w / (w + 2)) * damping]
    for k in range(order):
        terms.append((shift * terms[-1] + math.sqrt(k) * stretch * terms[-2]) / math.sqrt(k + 1))
    return torch.stack(terms[1:], dim=-1) * damping[..., None]


def _times_u(coefficients: Tensor) -> Tensor:
    """From f's coefficients (..., K + 1), return those of u f(u), of shape (..., K).

    This is u φ_k = √((k + 1)/2) φ_{k+1} + √(k/2) φ_{k−1}.
    """
    k = torch.arange(coefficients.shape[-1], dtype=coefficients.dtype, device=coefficients.device)
    root = torch.sqrt(k / 2)
    below = coefficients.roll(1, dims=-1)  # What wraps round is multiplied by √0.
    return (root * coefficients)[..., 1:] + (root * below)[..., :-1]
