"""Kernels of distance against all pairs, summed from differences in float64."""

import pytest
import torch
from support import cloud, rounded_products

import torchmv as mv

PROFILES = {
    "gaussian": lambda r: torch.exp(-(r**2) / 20),
    "coulomb": lambda r: 1 / r,
    "gravity": lambda r: -(r**-3),
    "logarithm": torch.log,
    "distance": lambda r: -r,
}


def reference(profile, vector, x, y, weights=None, values=None):
    """The field, and E|k| at each point. It shares no code with ours."""
    z = x.double()[..., :, None, :] - y.double()[..., None, :, :]
    squares = z.square().sum(-1, keepdim=True)
    apart = squares > 0
    at_zero = profile(torch.zeros(1, dtype=torch.float64)).nan_to_num(0, 0, 0)
    k = torch.where(apart, profile(torch.where(apart, squares, 1).sqrt()), at_zero)
    k = k * z if vector else k
    weights = torch.ones_like(y[..., 0]) if weights is None else weights
    k = k * (weights.double() / weights.double().sum(-1, keepdim=True))[..., None, :, None]
    sizes = k.detach().norm(dim=-1).sum(-1)
    if values is not None:
        k, sizes = k * values.unsqueeze(-3), sizes * values.detach().square().mean().sqrt()
    return k.sum(-2), sizes


def relative_error(found, exact, sizes):
    """The error as `tol` defines it for Radial, in the worst system."""
    assert found.shape == exact.shape
    errors = (found - exact).detach().norm(dim=-1)
    errors = errors / sizes.maximum(sizes.median(-1, keepdim=True).values)
    return float(errors.square().mean(-1).sqrt().max())


def awkward(kind, count, dim):
    y = cloud(count, dim)
    if kind == "close pairs":
        y[::7] = y[1::7] + 1e-4 * cloud(count, dim, seed=1)[::7]
    elif kind == "coincident":
        y[::7] = y[1::7]
    elif kind == "far":
        y += 1e4
    elif kind == "clusters":
        y = 100 * cloud(4, dim, seed=1).repeat(count // 4, 1) + y / 10
    return y.float()


@pytest.mark.parametrize("kind", ["normal", "close pairs", "coincident", "far", "clusters"])
@pytest.mark.parametrize("dim", [1, 3, 4, 40])
def test_exact_sums_keep_their_digits(kind, dim):
    y = awkward(kind, 140, dim)
    for profile in PROFILES.values():
        for vector in (False, True):
            for x in (y, y[:50].clone()):
                found = mv.Radial(profile, vector=vector)(x, mv.Law(y))
                assert found.dtype == torch.float32
                assert relative_error(found, *reference(profile, vector, x, y)) < 1e-4


def test_exact_sums_keep_their_digits_under_tf32():
    y, profile = awkward("close pairs", 700, 16), PROFILES["coulomb"]
    with rounded_products():
        found = mv.Radial(profile, vector=True)(y, mv.Law(y))
    assert relative_error(found, *reference(profile, True, y, y)) < 3e-6


@pytest.mark.parametrize("dim", [2, 6])
@pytest.mark.parametrize(
    ("profile", "error", "message"),
    [
        (lambda r: (2 - r).sqrt(), ValueError, "not finite at a distance of 2"),
        (lambda r: r.sum(-1), ValueError, "entry by entry"),
        (lambda r: r[..., None], ValueError, "entry by entry"),
        (lambda r: 1.0, TypeError, "full_like"),
        (lambda r: torch.exp(1j * r), TypeError, "real tensor"),
    ],
)
def test_a_bad_profile_gets_a_clear_error(profile, error, message, dim):
    y = cloud(300, dim)
    with pytest.raises(error, match=message):
        mv.Radial(profile)(y, mv.Law(y))
    with pytest.raises(error, match=message):
        mv.solve(mv.McKeanVlasov(mv.Radial(profile, vector=True), 0.1), y, t1=0.1, dt=0.05)
