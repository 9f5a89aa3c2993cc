import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import cloud

import torchmv as mv


def test_mean_keeps_the_particle_axis_and_map_keeps_the_weights():
    y, w = cloud(2, 5, 3), cloud(2, 5, seed=1).abs()
    law = mv.Law(y, w)
    assert law.mean(lambda y: y[..., None] * y[..., None, :]).shape == (2, 1, 3, 3)
    expected = (y[..., :2] ** 2 * w[..., None]).sum(1, True) / w.sum(1)[:, None, None]
    torch.testing.assert_close(law.map(lambda y: y[..., :2]).mean(torch.square), expected)


@given(st.lists(st.integers(0, 4), min_size=1, max_size=8).filter(any))
def test_whole_weights_are_repeated_particles_whatever_the_padding_holds(counts):
    y, counts = cloud(len(counts), 2), torch.tensor(counts)
    junk = torch.where(counts[:, None] > 0, y, torch.nan)
    repeated = y.repeat_interleave(counts, 0)
    torch.testing.assert_close(mv.Law(junk, counts).mean(torch.exp), repeated.exp().mean(0, True))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(3),), r"\(3,\).*reshape"),
        ((torch.zeros(0, 1),), "no particles"),
        ((torch.zeros(3, 1, dtype=torch.long),), "int64"),
        ((torch.zeros(3, 1), torch.ones(2)), r"\(3,\).*\(2,\)"),
        ((torch.zeros(2, 1), torch.tensor([1.0, -1.0])), "-1"),
        ((torch.zeros(2, 1), torch.zeros(2)), "positive.*system 0"),
    ],
)
def test_bad_laws_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mv.Law(*arguments)
