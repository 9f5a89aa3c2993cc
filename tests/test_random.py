import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import Equation

import torchmv as mv
from torchmv._operators import noise

ONES = 0xFFFFFFFF
PI = (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344)


def words(*values):
    return torch.from_numpy(np.array(values, dtype=np.uint32).view(np.int32))


# From Random123's known-answer tests: rounds, counter and key, result.
@pytest.mark.parametrize(
    ("rounds", "inputs", "expected"),
    [
        (13, (0, 0, 0, 0), (0x9D1C5EC6, 0x8BD50731)),
        (13, (ONES,) * 4, (0xFD36D048, 0x2D17272C)),
        (13, PI, (0xBA3E4725, 0xF27D669E)),
        (20, (0, 0, 0, 0), (0x6B200159, 0x99BA4EFE)),
        (20, (ONES,) * 4, (0x1CB996FC, 0xBB002BE7)),
        (20, PI, (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_answers(rounds, inputs, expected):
    found = noise.threefry(words(*inputs[2:]), words(inputs[0]), words(inputs[1]), rounds)
    assert torch.equal(torch.cat(found), words(*expected))


def increments(*shape, steps=1, seed=0, dtype=torch.float32):
    times, x0 = list(range(steps + 1)), torch.zeros(shape, dtype=dtype)
    return mv.solve(Equation(0, 1), x0, t1=steps, dt=1, seed=seed, save_at=times).xs.diff(dim=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_noise_is_normal_into_the_tails(dtype):
    z = increments(4_000_000, 1, dtype=dtype).flatten()
    counts = torch.histc(torch.special.ndtr(z.double()), 1000, 0, 1)
    assert stats.chisquare(counts).pvalue > 1e-3
    for level in (3.0, 4.0, 4.5):
        assert (
            stats.binomtest(int((z.abs() > level).sum()), len(z), 2 * stats.norm.sf(level)).pvalue
            > 1e-3
        )


def test_particles_steps_systems_components_and_seeds_are_independent():
    z = torch.stack([increments(2, 50_000, 2, steps=2, seed=seed) for seed in (0, 1, 2**32)])
    rows = z.movedim(-2, -1).flatten(0, -2)
    rows = torch.cat([rows, *(rows[:1].roll(lag) for lag in (1, 2, 31, 32, 64))])
    for sample in (rows, rows.square()):
        correlations = torch.corrcoef(sample) - torch.eye(len(rows))
        assert correlations.abs().max() < 4.5 / 50_000**0.5


@given(st.integers(0, 300), st.integers(1, 300))
def test_a_particles_noise_does_not_depend_on_its_neighbours(offset, count):
    key, one = words(1, 2)[None], torch.ones(())
    whole = noise.increments(key, one, (2,), 0, 600)
    part = noise.increments(key, one, (2,), offset, count)
    assert torch.equal(part, whole[:, offset : offset + count])
