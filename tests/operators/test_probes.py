"""The arithmetic of a check in C++, against its definition in torch."""

import math
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import attraction, close_to, cloud, gaussian, on_threads, strided

import torchmv as mv
from torchmv._methods.pairs import flat
from torchmv._methods.probes import placement
from torchmv._methods.probes.comparison import Comparison
from torchmv._methods.query import Query, operands
from torchmv._operators import probes as twins

DTYPES = [torch.float32, torch.float64]
KERNELS = [
    attraction,
    lambda x, y: gaussian(3 * x, 3 * y)[..., 0],
    lambda x, y: torch.stack([x * y, x.sin(), y.tanh()], -1),
    lambda x, y: x.new_ones(()).expand(x.shape),
]


def in_torch():
    return mock.patch.object(twins, "library", return_value=None)


def placed_both_ways(x, weights, count):
    with mock.patch.object(placement, "at_quantiles", side_effect=AssertionError):
        found = placement.placed(x, weights, count, [])
    with in_torch():
        return found, placement.placed(x, weights, count, [])


def weights_of(x, kind):
    weights = cloud(*x.shape[:-1], seed=1, dtype=x.dtype).mul(3 * (kind != "equal")).exp()
    if kind == "padded":
        weights[..., 1::3] = 0
    return weights / weights.sum(-1, keepdim=True)


def query_of(kernel, x, weights=None, measure="rms"):
    return Query(kernel, *operands(x, mv.Law(x, weights), None), 1e-4, measure)


def exact_field(query):
    return flat(query.exact(), query.x.ndim - 1)


def compared_both_ways(query, field, count=16):
    probes = placement.placed(query.x, query.masses()[..., 0], count, [])
    twin = Comparison(query, probes, field, Query.exact)
    with in_torch():
        return twin, Comparison(query, probes, field, Query.exact)


@pytest.mark.parametrize("dtype", DTYPES)
@given(
    batch=st.sampled_from([(), (3,), (2, 1)]),
    points=st.sampled_from([1, 2, 31, 33, 65, 701]),
    dim=st.integers(1, 3),
    count=st.sampled_from([4, 5, 16, 32, 128]),
    kind=st.sampled_from(["equal", "uneven", "padded"]),
    flags=st.tuples(st.booleans(), st.booleans()),
)
def test_the_twin_places_the_same_probes(dtype, batch, points, dim, count, kind, flags):
    x = cloud(*batch, points, dim, dtype=dtype)
    x, weights = (4 * x).round() if flags[0] else x, weights_of(x, kind)  # Rounding makes ties.
    if flags[1]:
        x, weights = strided(x), strided(weights)
    found, expected = placed_both_ways(x, weights, count)
    assert torch.equal(found.rows, expected.rows)
    torch.testing.assert_close(found[1:], expected[1:], atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("junk", [math.nan, math.inf])
def test_a_cloud_that_is_not_finite_is_left_to_the_definition(junk):
    x = cloud(3, 100, 2)
    weights = weights_of(x, "equal")
    assert twins.place(x, weights, (8, 8, 4))
    x[2, 99, 1] = junk
    assert twins.place(x, weights, (8, 8, 4)) is None


@pytest.mark.parametrize("dtype", DTYPES)
@given(
    batch=st.sampled_from([(), (3,), (2, 1)]),
    points=st.sampled_from([3, 65, 301]),
    dim=st.integers(1, 3),
    kernel=st.sampled_from(KERNELS),
    kind=st.sampled_from([None, "uneven", "padded"]),
    measure=st.sampled_from(["rms", "local"]),
    power=st.sampled_from([0, 0.6, -0.6]),
)
def test_the_twin_finds_the_same_error(dtype, batch, points, dim, kernel, kind, measure, power):
    # The squares of the largest kernels overflow, and in float32 those of the smallest underflow.
    x, size = strided(cloud(*batch, points, dim, dtype=dtype)), torch.finfo(dtype).max ** power
    size = max(size, 1e-25)
    query = query_of(lambda x, y: size * kernel(x, y), x, kind and weights_of(x, kind), measure)
    field = exact_field(query)
    field = strided(field + 1e-2 * size * cloud(*field.shape, seed=2, dtype=dtype))
    twin, definition = compared_both_ways(query, field)
    assert (twin._native, definition._native) == (True, False)
    for found, expected in zip(twin._reference, definition._reference, strict=True):
        close_to(found / size, expected.expand_as(found) / size, 30)
    assert twin.finding(field) == pytest.approx(definition.finding(field), rel=1e-3)


def test_the_twins_error_at_all_points_is_the_error_as_defined():
    x = cloud(2, 50, 2)
    query, k = query_of(attraction, x), attraction(x[:, :, None], x[:, None])
    gaps = 1e-3 * cloud(2, 50, 2, seed=1)
    field, probes = k.mean(2) + gaps, placement.everywhere(query.masses()[..., 0])
    comparison = Comparison(query, probes, field, Query.exact)
    expected = (gaps.square().mean((1, 2)) / k.square().mean((1, 2, 3))).sqrt().max()
    assert comparison._native
    assert comparison.finding(field).error == pytest.approx(float(expected), rel=1e-9)


@pytest.mark.parametrize("junk", [math.nan, math.inf])
def test_a_field_that_is_not_finite_has_an_infinite_error(junk):
    query = query_of(attraction, cloud(2, 100, 1))
    field = exact_field(query)
    twin, _ = compared_both_ways(query, field)
    assert twin.finding(field).error < 1e-14
    field[1, twin._rows[1, 3]] = junk
    assert twin.finding(field).error == math.inf


@pytest.mark.parametrize("junk", [math.nan, math.inf, 0.0])
def test_a_kernel_that_is_not_finite_or_vanishes_is_left_to_the_definition(junk):
    factors = torch.tensor([1.0, junk], dtype=torch.float64)[:, None, None, None]
    query = query_of(lambda x, y: factors * gaussian(x, y), cloud(2, 100, 1))
    twin, definition = compared_both_ways(query, field := exact_field(query))
    assert not twin._native
    assert twin.finding(field) == definition.finding(field)


@pytest.mark.parametrize(("own", "kernels"), [(1, 2), (2, 1)])
def test_a_field_that_only_broadcasts_against_the_kernel_is_left_to_the_definition(own, kernels):
    x = cloud(100, 1)
    query = query_of(lambda x, y: gaussian(x, y).expand(-1, -1, kernels), x)
    field = 1.01 * exact_field(query_of(gaussian, x)).expand(-1, own)
    twin, definition = compared_both_ways(query, field)
    assert twin.finding(field) == pytest.approx(definition.finding(field), rel=1e-9)


def test_arrays_whose_shapes_do_not_match_are_never_read():
    x, k, ones = cloud(2, 50, 1), cloud(2, 6, 50, 1), torch.ones(2, 50, dtype=torch.float64)
    assert twins.place(x, ones[0], (2, 2, 2)) is None
    assert twins.reference(k, ones[0], ones[:, :6], local=False) is None
    assert twins.reference(k, ones, ones[:, :5], local=False) is None
    reference = twins.reference(k, ones, ones[:, :6], local=False)
    assert twins.errors(x[:, :6], reference, ones[:, :6], ones[:, :6])
    assert twins.errors(x[:, :6], reference, ones[:, :6], ones[0, :6]) is None


def test_the_same_bits_on_any_number_of_threads():
    x, k = cloud(40, 2001, 2, dtype=torch.float32), cloud(40, 8, 2001, 2, dtype=torch.float32)
    weights = weights_of(x, "uneven")

    def run():
        probes = twins.place(x, weights, (2, 2, 4))
        return *probes, *twins.reference(k, weights, probes[1], local=True)

    assert all(map(torch.equal, on_threads(1, run), on_threads(3, run)))
