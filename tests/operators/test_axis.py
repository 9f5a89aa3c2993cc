"""A matrix along one axis in C++, against a sum over indices."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close_to, cloud, strided

from torchmv._operators.axis import along, define_along


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(
    batch=st.sampled_from([(), (3,), (2, 1)]),
    sizes=st.tuples(st.sampled_from([1, 5, 24, 25, 49]), st.sampled_from([1, 7, 20])),
    axis=st.integers(0, 1),
    rest=st.tuples(st.sampled_from([1, 3]), st.sampled_from([1, 2])),
    odd=st.booleans(),
)
def test_the_twin_and_the_definition_equal_the_sum(dtype, batch, sizes, axis, rest, odd):
    operator, before = cloud(*sizes, dtype=dtype), sizes[0] ** axis
    table = cloud(*batch, before, sizes[1], *rest, seed=1, dtype=dtype)
    expected = torch.einsum("jk,...bkac->...bjac", operator.double(), table.double())
    array = table.flatten(-4, -2)
    if odd:
        operator, array = strided(operator.T).T, strided(array)
    for found in (along(axis, operator, array), define_along(before, operator, array)):
        close_to(found, expected.flatten(-4, -2), 10)


@pytest.mark.parametrize("junk", [math.nan, math.inf])
def test_a_number_that_is_not_finite_spoils_its_own_line_alone(junk):
    array = cloud(2, 7, 3)
    array[1, 4, 2] = junk
    spoiled = ~along(0, cloud(5, 7), array).isfinite()
    assert spoiled[1, :, 2].all()
    assert spoiled.sum() == 5


def test_first_and_second_derivatives():
    apply, array = partial(along, 1, cloud(3, 4)), cloud(2, 24, 2, seed=1).requires_grad_()
    assert "Along" in apply(array).grad_fn.name()
    assert torch.autograd.gradcheck(apply, array, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(apply, array)
