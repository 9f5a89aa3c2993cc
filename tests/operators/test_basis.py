"""Sums and series: the definitions against the whole matrix, and the twins against those."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close_to, cloud, on_threads, strided

from torchmv._operators import basis
from torchmv._operators.families import CHEBYSHEV, FOURIER, HERMITE

# Each of these is a library to build. Other tests need most of them too.
VARIANTS = [(family, 1, torch.float32) for family in (CHEBYSHEV, FOURIER, HERMITE)]
VARIANTS += [(family, 1, torch.float64) for family in (CHEBYSHEV, FOURIER, HERMITE)]
VARIANTS += [(CHEBYSHEV, 2, torch.float32), (CHEBYSHEV, 3, torch.float32)]
VARIANTS += [(FOURIER, 2, torch.float64), (HERMITE, 2, torch.float64)]
VARIANTS += [(CHEBYSHEV, 3, torch.float64)]
variants = pytest.mark.parametrize(
    ("family", "dim", "dtype"), VARIANTS, ids=lambda item: getattr(item, "name", str(item))
)


def points(*shape, dtype, shared=True):
    """A cloud and a frame that holds it."""
    *batch, _, dim = shape
    shifts = 0.1 * cloud(*([] if shared else batch), 2, dim, seed=3).tanh()
    frame = torch.tensor([[0.5], [2.5]]) + shifts
    return (0.5 + 2 * cloud(*shape).tanh()).to(dtype), frame.to(dtype)


def matrix(family, size, x, frame):
    return basis.outer(family.matrix(basis.standard(x, frame), size).unbind(-3)).mT


def both_passes(family, size, x, frame, v, c):
    return basis.sums(family, size, x, frame, v), basis.series(family, size, x, frame, c)


@variants
@given(
    batch=st.sampled_from([(), (3,), (2, 1)]),
    count=st.sampled_from([1, 2, 15, 17, 63, 64, 65, 129, 257, 700]),
    size=st.integers(1, 14),
    channels=st.integers(1, 5),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_twins_and_definitions_equal_the_matrix(
    family, dim, dtype, batch, count, size, channels, flags
):
    shared, spaced, weighted = flags
    size = 5 * size if dim == 1 and spaced else size
    x, frame = points(*batch, count, dim, dtype=dtype, shared=shared)
    v = cloud(*batch, count, channels, seed=1, dtype=dtype) if weighted else None
    c = cloud(*batch, size**dim, channels, seed=2, dtype=dtype)
    phi = matrix(family, size, x.double(), frame.double())
    gamma = phi.mT @ v.double() if weighted else phi.sum(-2)[..., None]
    if spaced:
        x, frame, c, v = strided(x), strided(frame), strided(c), v if v is None else strided(v)
    roundings = 20 * size * dim
    close_to(basis.sums(family, size, x, frame, v, 0.5), gamma / 2, roundings)
    close_to(basis.define_sums(family.name, size, x, frame, v, 0.5), gamma / 2, roundings)
    field = phi @ c.double()
    close_to(basis.series(family, size, x, frame, c, 0.5), field / 2, roundings)
    close_to(basis.define_series(family.name, size, x, frame, c, 0.5), field / 2, roundings)


@variants
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_numbers_that_are_not_finite_spoil_what_they_do_in_torch(family, dim, dtype, bad):
    (x, frame), c = points(2, 70, dim, dtype=dtype), cloud(2, 5**dim, 2, dtype=dtype)
    x[1, 3, 0] = x[1, 69, -1] = bad
    found = both_passes(family, 5, x, frame, None, c)
    defined = (
        basis.define_sums(family.name, 5, x, frame, None, 1.0),
        basis.define_series(family.name, 5, x, frame, c, 1.0),
    )
    for twin, definition in zip(found, defined, strict=True):
        assert torch.equal(twin.isfinite(), definition.isfinite())
        close_to(twin.nan_to_num(0, 0, 0), definition.nan_to_num(0, 0, 0), 200)


@variants
def test_any_number_of_threads_gives_the_same_bits(family, dim, dtype):
    x, frame = points(2, 40_001, dim, dtype=dtype)
    v, c = cloud(2, 40_001, 2, dtype=dtype), cloud(2, 4**dim, 2, dtype=dtype)
    one, three = (on_threads(n, both_passes, family, 4, x, frame, v, c) for n in (1, 3))
    assert all(map(torch.equal, one, three))
    close_to(one[0], matrix(family, 4, x.double(), frame.double()).mT @ v.double(), 100)


@pytest.mark.parametrize(("family", "dim"), [v[:2] for v in VARIANTS if v[2] == torch.float64])
def test_derivatives_of_every_kind_are_those_of_the_matrix(family, dim):
    x, frame = points(2, 9, dim, dtype=torch.float64, shared=False)
    inputs = x, cloud(2, 9, 2, seed=1), cloud(2, 4**dim, 2, seed=2)

    def by_passes(x, v, c):
        return sum(y.sin().sum() for y in both_passes(family, 4, x, frame, v, c))

    def by_matrix(x, v, c):
        phi = matrix(family, 4, x, frame)
        return (phi.mT @ v).sin().sum() + (phi @ c).sin().sum()

    def derivatives(loss):
        leaves = [item.clone().requires_grad_() for item in inputs]
        first = torch.autograd.grad(loss(*leaves), leaves, create_graph=True)
        second = torch.autograd.grad(sum(g.square().sum() for g in first), leaves)
        return first, second, torch.func.jvp(loss, inputs, inputs), torch.func.grad(loss)(*inputs)

    torch.testing.assert_close(derivatives(by_passes), derivatives(by_matrix))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("family", "size"), [(HERMITE, 21), (HERMITE, 2001), (FOURIER, 5)])
def test_remote_points_and_high_orders(family, size, dtype):
    x = torch.tensor([0, 0.3, -9, 14.5, -40, 62, 8000, 9000, -3e6, 1e30], dtype=dtype)[:, None]
    frame, c = torch.tensor([[0], [1]], dtype=dtype), cloud(size, 1, dtype=dtype)
    expected = matrix(family, size, x.double(), frame.double()) @ c.double()
    close_to(basis.series(family, size, x, frame, c), expected, 20 * size)


def test_a_long_sum_keeps_its_digits():
    x, frame = torch.full((3_000_000, 1), 0.3), torch.tensor([[0.0], [1.0]])
    found = basis.sums(CHEBYSHEV, 3, x, frame, None, 1 / len(x))
    close_to(found, matrix(CHEBYSHEV, 3, x[:1].double(), frame.double()).mT, 20)
