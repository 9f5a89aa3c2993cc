"""A profile as piecewise polynomials in the squared distance, which native code can evaluate."""

import functools
import math

import torch
from torch import Tensor

from torchmv._internals import untransformed
from torchmv._methods.profile import RadialKernel
from torchmv._methods.tree.sampling import Accuracy, chebyshev, halves, harmonic_size, sample
from torchmv._operators.tree_pairs import Power, Table

_SAMPLES = 33  # On each piece.
_MOST_PIECES = 8192
_MOST_TERMS = 22
# On an octave, each term divides the error by this, if the profile is singular at 0 only.
_GAIN = 3 + math.sqrt(8)


def tabulate(
    kernel: RadialKernel, least: float, most: float, accuracy: Accuracy, bits: int, like: Tensor
) -> Table:
    """The table for squared distances from `least` to `most`, without gradients.

    It starts from 2^bits pieces an octave, and halves those on which no polynomial is accurate.
    So it closes in on a jump, until it has found the two numbers that the jump lies between.
    """
    info = torch.finfo(like.dtype)
    powers = range(math.frexp(max(least / 2, info.tiny))[1] - 1, math.frexp(most)[1])
    starts = [
        (2.0**p * (1 + i / 2**bits), 2.0 ** (p - bits)) for p in powers for i in range(2**bits)
    ]
    low, width = torch.tensor(starts, dtype=torch.float64, device="cpu").T
    terms, kept, count = most_terms(accuracy.relative), [], len(low)
    before = power = None
    while True:
        r = _distances(low, width, like)
        f = sample(kernel, r, like)
        if before is None:
            power = _as_power(r.flatten(), f.flatten(), accuracy.relative / 4, like.dtype)
        coefficients = f @ chebyshev(_SAMPLES)[1]
        factor = r if kernel.vector else torch.ones_like(r)
        allowed = (
            accuracy.relative * harmonic_size(f.abs() * factor, accuracy.floor) / factor[:, -1]
        )
        largest = f.abs().amax(1)
        allowed = allowed.maximum(4 * info.eps * largest)
        # The RMS error from each term on, in units of what is allowed.
        excess = ((coefficients / allowed[:, None]).square().flip(1).cumsum(1).flip(1) / 2).sqrt()
        error, finite = excess[:, terms] * allowed, f.isfinite()
        failed = ~(excess[:, terms] <= 1) & finite.any(1) & (width > info.eps * low)
        if before is not None:
            # A small error that halving lowers on neither side is the profile's own rounding.
            stuck = failed & (error > before.repeat(2) / 4) & (error < largest / 256)
            failed &= ~stuck.view(2, -1).all(0).repeat(2)
        coefficients[largest < allowed / 256] = 0  # Subnormal numbers are slow on a CPU.
        needed = (excess > 1).sum(1)
        count += (more := int(failed.sum()))
        if not more or count > _MOST_PIECES:
            kept.append((low, coefficients, needed))
            break
        kept.append((low[~failed], coefficients[~failed], needed[~failed]))
        (low, width), before = halves(low[failed], width[failed]), error[failed]
    low, coefficients, needed = map(torch.cat, zip(*kept, strict=True))
    low, order = low.sort()
    edges = torch.cat([low.new_zeros(1), low, low.new_full((1,), 2.0**powers.stop)])
    terms = max(1, min(terms, int(needed.max())))
    with_zero = _with_zero(_monomials(coefficients[order], terms), kernel, like)
    return Table(edges.to(like.dtype).to(like.device), with_zero, bits, power)


def most_terms(error: float) -> int:
    """The terms beyond which it is cheaper to halve a piece."""
    return min(_MOST_TERMS, 3 + math.ceil(math.log(1 / min(error, 0.1), _GAIN)))


def differentiable(kernel: RadialKernel, table: Table, terms: int, slopes: bool) -> list[Tensor]:
    """Coefficients on the pieces of `table`, with gradients to the profile's parameters.

    They are those of φ(s) = f(√s), and with `slopes` those of φ′ as well. Autograd gives φ′,
    because differences of a profile that is flat near 0 would be mostly rounding.
    """
    like = table.coefficients
    edges, finite = table.edges.cpu().double(), like[0, 1:].isfinite().cpu()[:, None]
    r = _distances(edges[1:-1], edges.diff()[1:], like)
    # A piece on which f is not finite holds no pair. Sampling it would put NaN in the gradients.
    r = r.where(finite, r[finite.int().argmax(), 0]).requires_grad_(slopes)
    f = sample(kernel, r, like)
    transform = chebyshev(_SAMPLES)[1]
    found = [_with_zero(_monomials(f @ transform, terms), kernel, like)]
    if slopes:
        slope = None
        if f.requires_grad:
            (slope,) = torch.autograd.grad(f.sum(), r, create_graph=True, allow_unused=True)
        slope = torch.zeros_like(r) if slope is None else slope / (2 * r)
        found.append(_with_zero(_monomials(slope @ transform, terms), None, like))
    return found


def _as_power(r: Tensor, f: Tensor, error: float, dtype: torch.dtype) -> Power | None:
    """The inverse power, perhaps softened, that gives all these samples to a relative `error`.

    Coulomb's, Biot and Savart's and Plummer's profiles are of this kind.
    """
    squares, error = r.square(), max(error, 8 * torch.finfo(dtype).eps)
    for degree in (1, 2, 3):
        # This is then linear in the squared distance, so that its ends give the parameters.
        first, last = f[[0, -1]].abs() ** (-2 / degree)
        slope = (last - first) / (squares[-1] - squares[0])
        factor, softening = f[0].sign() * slope ** (-degree / 2), first / slope - squares[0]
        power = Power(degree, float(factor), max(0.0, float(softening)))
        # In the cloud's dtype, where it might overflow though the profile does not.
        if ((power.at(squares.to(dtype)) / f - 1).abs() <= error).all():
            return power
    return None


def _distances(low: Tensor, width: Tensor, like: Tensor) -> Tensor:
    """The samples (pieces, _SAMPLES) of each piece, which ends just below the next one."""
    squares = torch.addcmul(low[:, None], width[:, None], chebyshev(_SAMPLES)[0]).to(like.dtype)
    squares[:, -1].nextafter_(squares.new_zeros(()))
    return squares.minimum(squares[:, -1:]).sqrt().double()


def _monomials(coefficients: Tensor, terms: int) -> Tensor:
    """Chebyshev series (pieces, ·) cut to `terms`, as powers (terms, pieces) of t in [−½, ½]."""
    return (coefficients[:, :terms] @ _powers()[:terms, :terms]).T


@functools.cache
def _powers() -> Tensor:
    """Row k holds the coefficients of T_k(2t)."""
    with torch.inference_mode(False), untransformed():
        rows = torch.zeros(_SAMPLES, _SAMPLES, dtype=torch.float64, device="cpu")
        rows[0, 0], rows[1, 1] = 1, 2
        for k in range(2, _SAMPLES):
            rows[k] = 4 * rows[k - 1].roll(1) - rows[k - 2]
        return rows


def _with_zero(coefficients: Tensor, kernel: RadialKernel | None, like: Tensor) -> Tensor:
    """The coefficients on the device, after those of coincident points: f(0), or else 0."""
    padded = torch.nn.functional.pad(coefficients, (1, 0)).to(like.dtype).to(like.device)
    if kernel is not None:
        padded[0, :1] = kernel.of_squares(like.new_zeros(1))
    return padded
