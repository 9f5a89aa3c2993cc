import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import INTERACTIONS, cloud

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


@pytest.mark.parametrize("name", INTERACTIONS)
def test_every_interaction_gives_all_particles_the_field_of_an_event(name):
    y, weights = cloud(2, 600, 1), cloud(2, 600, seed=1).clamp(min=0)
    y[weights == 0], interaction = torch.nan, INTERACTIONS[name]()
    event, real = y[..., 0] > 0.3, weights > 0
    event[1] = False
    torch.manual_seed(0)
    found = interaction(y, mv.Law(y, weights).where(event))
    torch.manual_seed(0)
    expected = interaction(y[0].nan_to_num(), mv.Law(y[0], weights[0] * event[0]))
    torch.testing.assert_close(found[0][real[0]], expected[real[0]], atol=1e-4, rtol=0)
    assert not found[1].any(), "A system with no mass has no field."


@pytest.mark.parametrize("shift", [0.0, 1e6, -1e6])
def test_reweighting_is_a_softmax_of_any_size_with_gradients(shift):
    y, weights, logs = cloud(2, 9, 2), cloud(2, 9, seed=1).exp(), cloud(2, 9, seed=2)
    weights[0, 0], logs[1, 1] = 0, -torch.inf
    inputs = [a.requires_grad_() for a in (y, logs)]
    found = mv.Law(y, weights).reweight(logs + shift).mean()
    expected = (logs + weights.log()).softmax(-1)[:, None] @ y
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(m.sum(), inputs) for m in (found, expected)))
    assert not mv.Law(y).reweight(torch.full((9,), -torch.inf)).mean().any()


def test_the_covariance_keeps_its_digits_far_from_the_origin():
    y, weights = (1e4 + cloud(2, 40_000, 3) @ cloud(3, 3)).float(), cloud(2, 40_000).clamp(min=0)
    expected = [
        torch.cov(a.double().T, correction=0, aweights=w) for a, w in zip(y, weights, strict=True)
    ]
    y[weights == 0] = torch.nan
    found = mv.Law(y, weights).covariance()
    torch.testing.assert_close(found, torch.stack(expected)[:, None].float(), atol=1e-5, rtol=1e-5)


def test_bad_masks_and_log_weights_are_refused():
    law = mv.Law(cloud(5, 2))
    for use, message in [
        (lambda: law.where(torch.ones(5)), "booleans"),
        (lambda: law.where(law.particles > 0), r"\(5,\).*\(5, 2\)"),
        (lambda: law.reweight(torch.full((5,), torch.nan)), "NaN"),
        (lambda: law.reweight([0.0] * 5), "tensor"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            use()


@pytest.mark.parametrize(
    ("scale", "dtype"),
    [(5e37, torch.float32), (1e-37, torch.float32), (1e60, torch.float64), (1e-60, torch.float64)],
)
def test_weights_may_have_any_scale(scale, dtype):
    weights = torch.tensor([0.0, 1.0, 3.0, 4.0], dtype=dtype)
    law = mv.Law(torch.zeros(4, 1), scale * weights)
    torch.testing.assert_close(law.weights, weights.float() / 8)


def test_once_does_not_pass_off_a_result_that_lacks_its_gradient():
    x, attention = cloud(5, 2).requires_grad_(), mv.Attention()
    law = mv.Law(x)
    with torch.no_grad():
        law.once(attention, x)
    field = law.once(attention, x)
    assert field.requires_grad
    assert law.once(attention, x) is field
