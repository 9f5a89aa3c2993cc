import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from monitoring.helpers import cloud

import torchmv as mv
from torchmv._monitoring.histograms import frame, histogram
from torchmv._monitoring.metrics import circles_of, moments
from torchmv._monitoring.pictures import draw


def normal(points):
    return torch.exp(-points.square().sum(-1) / 2) / (2 * math.pi) ** (points.shape[-1] / 2)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(1, 300), st.integers(1, 2), st.integers(1, 20), st.booleans())
def test_histograms_match_numpy(count, dim, bins, weighted):
    x, ranges = cloud(count, dim, seed=count), [(-1.0, 2.0), (-2.0, 0.5)][:dim]
    weights = cloud(count, seed=bins).abs() if weighted else torch.ones(count)
    expected, _ = np.histogramdd(x.numpy(), bins, ranges, weights=weights.numpy())
    found = histogram(mv.Law(x, weights if weighted else None), ranges, bins)
    np.testing.assert_allclose(found, expected / float(weights.sum()), atol=1e-12)


def test_moments_keep_their_digits_far_from_the_origin():
    x = (1e4 + 0.01 * cloud(3, 10_000, 2)).float()
    mean, variance = moments(mv.Law(x))
    torch.testing.assert_close(mean, x.double().mean(-2).float())
    expected = x.double().var(-2, correction=0).float()
    torch.testing.assert_close(variance, expected, rtol=1e-4, atol=0)


def test_a_stray_does_not_flatten_the_frame():
    x = cloud(10_000, 1)
    x[0] = 1e9
    ((low, high),) = frame(mv.Law(x))
    assert -10 < low < -2.5 < 2.5 < high < 10


def test_the_curves_of_a_line_follow_the_density():
    axes = draw(mv.Law(cloud(50_000, 1)), reference=normal).axes[0]
    assert [line.get_label() for line in axes.lines] == ["projection", "exact"]
    heights, edges, _ = axes.patches[0].get_data()
    bars = ((edges[1:] + edges[:-1]) / 2, heights)
    for x, y in [bars, *(line.get_data() for line in axes.lines)]:
        np.testing.assert_allclose(y, normal(torch.tensor(x)[:, None]), atol=0.03)


def test_the_plane_is_drawn_the_right_way_round():
    x = cloud(20_000, 2) * torch.tensor([1.0, 0.5]) + torch.tensor([10.0, -5.0])
    x[:2000] = torch.tensor([12.0, -5.5])
    (image,) = draw(mv.Law(x)).axes[0].images
    heights, (left, right, bottom, top) = image.get_array(), image.get_extent()
    row, column = np.unravel_index(heights.argmax(), heights.shape)
    assert left + (column + 0.5) / heights.shape[1] * (right - left) == pytest.approx(12, abs=0.2)
    assert bottom + (row + 0.5) / heights.shape[0] * (top - bottom) == pytest.approx(-5.5, abs=0.1)


def test_an_angle_is_drawn_wrapped():
    law = mv.Law(8 * math.pi + 1 + 0.5 * cloud(5000, 1))
    axes = draw(law, circles=circles_of(mv.models.Kuramoto(), 1)).axes[0]
    x, y = axes.lines[0].get_data()
    assert axes.get_xlim() == pytest.approx((-math.pi, math.pi))
    assert x[np.argmax(y)] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_point_mass_is_drawn_without_a_projection(dim):
    figure = draw(mv.Law(torch.full((100, dim), 3.0)))
    assert figure.axes[0].get_xlim() == (2, 4)
    assert not figure.axes[0].lines
