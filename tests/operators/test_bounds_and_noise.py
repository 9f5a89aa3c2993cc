"""The twins of the bounds and of the noise, against their definitions."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close_to, cloud, on_threads, strided

from torchmv._operators import noise
from torchmv._operators.bounds import bounds

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
batches = st.sampled_from([(), (3,), (2, 1)])
counts = st.sampled_from([1, 2, 31, 33, 64, 65, 97, 257, 1000, 9001])


def keys(*shape):
    generator = torch.Generator().manual_seed(0)
    return torch.randint(-(2**31), 2**31, (*shape, 2), generator=generator).int()


@dtypes
@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@given(
    batch=batches,
    count=counts | st.just(100_003),
    bad=st.sampled_from([0.0, math.nan, math.inf, -math.inf]),
    place=st.floats(0, 1),
    spaced=st.booleans(),
)
def test_the_bounds_are_the_extremes(dtype, dim, batch, count, bad, place, spaced):
    x = cloud(*batch, count, dim, dtype=dtype)
    x.view(-1)[round(place * (x.numel() - 1))] = bad
    found = on_threads(1 + spaced, bounds, strided(x) if spaced else x)
    expected = torch.stack([x.amin(-2), x.amax(-2)], -2)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@dtypes
@given(
    steps=st.sampled_from([(), (2,)]),
    batch=batches,
    count=counts,
    width=st.sampled_from([1, 2, 3, 5, 9]),
    offset=st.sampled_from([0, 1, 37, 64, 2**31 - 20, 2**32 - 20, 2**33 - 9001]),
)
def test_the_twin_draws_the_noise_of_the_definition(dtype, steps, batch, count, width, offset):
    arguments = keys(*steps, width), 1 + cloud(steps, dtype=dtype).abs(), batch, offset, count
    close_to(noise.increments(*arguments), noise.define_increments(*arguments), 10)


@dtypes
@given(
    batch=batches, count=counts, dim=st.integers(1, 5), offset=st.integers(0, 99), data=st.data()
)
def test_the_update_and_its_gradient_are_eulers(dtype, batch, count, dim, offset, data):
    full = (*batch, count, dim)
    shapes = st.sampled_from([full, (), (dim,), (*batch, 1, 1), (count, 1)])
    x, a, b = (
        strided(cloud(shape, seed=seed, dtype=dtype)).requires_grad_()
        for seed, shape in enumerate([full, data.draw(shapes), data.draw(shapes)])
    )
    h = torch.tensor(0.3, dtype=dtype)
    dw = noise.define_increments(keys(dim), h, batch, offset, count)
    found, expected = noise.update(x, a, h, b, keys(dim), offset), x + a * h + b * dw
    close_to(found, expected, 10)
    close_to(noise.update(x, None, h, -2.0, keys(dim), offset), x - 2 * dw, 10)
    gradients = (torch.autograd.grad(y.square().sum(), [x, a, b]) for y in (found, expected))
    for pair in zip(*gradients, strict=True):
        close_to(*pair, 20 * x.numel() ** 0.5)


def test_the_update_has_the_same_bits_on_any_threads_and_in_any_shard():
    x, h = cloud(50_001, 3).float(), torch.tensor(0.1)
    x[5], x[7] = math.nan, math.inf

    def step(first):
        return noise.update(x[first:], x[first:], h, 0.5, keys(3), first)

    whole = on_threads(1, step, 0)
    assert whole[5].isnan().all()
    assert whole[7].isinf().all()
    assert torch.equal(whole[8:], on_threads(3, step, 0)[8:])
    assert torch.equal(whole[1237:], step(1237))


def test_noise_past_two_to_the_31_particles_is_new_until_it_is_refused():
    def draw(offset):
        return noise.increments(keys(1), torch.ones(()), (), offset, 64)

    draws = torch.cat([draw(offset) for offset in (0, 2**31, 2**32, 2**32 + 2**31)])
    assert len(draws.unique()) == 256
    with pytest.raises(ValueError, match="at most 2³³"):
        draw(2**33 - 63)
