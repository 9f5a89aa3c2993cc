import math

import mpmath
import pytest
import torch
from scipy import special
from support import cloud

import torchmv as mv


def hermite_function(n, x):
    norm = mpmath.sqrt(2**n * mpmath.factorial(n) * mpmath.sqrt(mpmath.pi))
    return float(mpmath.hermite(n, x) * mpmath.exp(-(mpmath.mpf(x) ** 2) / 2) / norm)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 5e-5), (torch.float64, 1e-12)])
@pytest.mark.parametrize("order", [20, 200])
def test_hermite_functions_are_right_far_into_the_tails(order, dtype, tolerance):
    points = [0.0, 0.5, -3.0, 9.0, 14.5, -19.5, 22.0, 40.0, 1e4, -1e30]
    found = mv.Hermite(order)(torch.tensor(points, dtype=dtype)[:, None])
    for n in (0, 1, 7, order - 1, order):
        expected = torch.tensor([hermite_function(n, x) for x in points], dtype=dtype)
        torch.testing.assert_close(found[:, n], expected, rtol=10 * tolerance, atol=tolerance / 10)


def test_no_hermite_function_is_denormal():
    values = mv.Hermite(20)(torch.linspace(0, 40, 4001)[:, None]).abs()
    assert values[values > 0].min() >= torch.finfo(torch.float32).tiny


def legendre(low, high):
    nodes, weights = map(torch.from_numpy, special.roots_legendre(200))
    return low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2


def test_the_bases_are_orthonormal_under_their_weights():
    angles, weights = legendre(0, math.pi)
    rules = [
        (mv.Hermite(12, 3.0, 0.5), *legendre(-3, 9)),
        (mv.Fourier(5, 3.0), *legendre(1, 4)),
        (mv.Chebyshev(9, 1.0, 5.0), 3 + 2 * angles.cos(), 2 * angles.sin() * weights),
    ]
    for basis, x, dx in rules:
        phi = basis(x[:, None])
        gram = phi.T @ (phi * (basis.weight(x[:, None]) * dx)[:, None])
        torch.testing.assert_close(gram, torch.eye(len(gram)).double())


def test_in_the_plane_a_basis_is_a_tensor_product():
    x = cloud(5, 2)
    a, b = mv.Hermite(3, 1.0, 2.0)(x[:, :1]), mv.Hermite(3, 0.0, 0.5)(x[:, 1:])
    expected = (a[:, :, None] * b[:, None]).flatten(1)
    torch.testing.assert_close(mv.Hermite(3, (1.0, 0.0), (2.0, 0.5))(x), expected)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mv.Hermite(-1), "order.*-1"),
        (lambda: mv.Hermite(10**9), "at most"),
        (lambda: mv.Hermite(2.5), "integer"),
        (lambda: mv.Hermite(2, scale=0), "scale"),
        (lambda: mv.Chebyshev(2, 1, 1), "low"),
        (lambda: mv.Fourier(2, (1, 2))(torch.zeros(3, 3)), "2 entries"),
    ],
)
def test_bad_bases_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("order", [5, 24, 28, 31, 60])
def test_hermite_functions_vanish_at_the_largest_numbers(order):
    x = torch.tensor([[math.inf], [-math.inf], [3e38], [-1e20]])
    assert torch.equal(mv.Hermite(order)(x), torch.zeros(4, order + 1))
