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
from torchmv._monitoring.pictures import draw, render
from torchmv._monitoring.scene import measure
from torchmv._monitoring.view import view_of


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


def scene_of(x, circles=None, **options):
    return measure(mv.Law(x), view_of(options, x.shape[-1]), circles or [None] * x.shape[-1])


def test_a_dense_core_gets_its_radial_profile():
    x = cloud(40_000, 2)
    assert scene_of(x).view.kind == "density"
    x[:10_000] *= 1e-3
    scene = scene_of(x + torch.tensor([5.0, -2.0]))
    assert scene.view.kind == "radial"
    edges = scene.side.edges
    within = sum(m * -np.expm1(-((edges / s) ** 2) / 2) for m, s in [(0.25, 1e-3), (0.75, 1)])
    counts = 40_000 * scene.side.heights[0] * np.diff(math.pi * edges**2)
    assert (abs(counts - 40_000 * np.diff(within)) < 5 * np.sqrt(counts + 4)).all()


def test_a_weight_gives_a_signed_field_with_the_right_circulation_on_each_side():
    weight = torch.tensor([3.0, -1.0]).repeat(2000)[:, None]
    x = torch.cat([weight, 0.1 * cloud(4000, 2) + weight.sign() * torch.tensor([0, 1])], -1)
    scene = scene_of(x, names=["w", "x", "y"], weight="w", limits=[[-1, 1], [-2, 2]])
    masses = scene.heights[0] * 8 / scene.heights.size
    lower, upper = np.array_split(masses, 2, axis=1)
    assert (lower.sum(), upper.sum()) == pytest.approx((-0.5, 1.5))
    axes = render(scene, "").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.images[0].norm(0)) == ("x", "y", 0.5)


def test_a_phase_plane_shows_a_ripple_without_the_noise():
    uniform, v = 2 * math.pi * torch.special.ndtr(cloud(100_000, seed=1)), cloud(100_000)
    x = uniform - 0.05 * (2 * uniform).sin()  # The density is near 1 + 0.1 cos 2x.
    scene = scene_of(torch.stack([x, v], -1), [(0, 2 * math.pi), None])
    assert (scene.view.kind, scene.side.modes) == ("phase", [2])
    low, high = scene.ranges[1]
    ripple = scene.side.values.mean(1) * (high - low) * 2 * math.pi
    expected = 0.1 * np.cos(4 * math.pi * (np.arange(64) + 0.5) / 64)
    np.testing.assert_allclose(ripple, expected, atol=0.015)


def test_directions_are_mapped_with_equal_areas():
    x = torch.nn.functional.normalize(cloud(20_000, 3), dim=-1)
    x[:, 1] = x[:, 1].abs()
    scene = scene_of(x)
    west, east = np.split(scene.heights[0], 2)
    assert (scene.view.kind, west.max()) == ("sphere", 0)
    np.testing.assert_allclose(east.mean(0), 1 / (2 * math.pi), rtol=0.1)
    assert render(scene, "").axes[0].name == "mollweide"


def test_populations_are_told_apart_by_their_last_coordinate():
    label = (torch.arange(4000) < 1000).double()[:, None]
    scene = scene_of(torch.cat([cloud(4000, 1) + 20 * label, label], -1), populations=["a", "b"])
    assert scene.legend == ["a (75 %)", "b (25 %)"]
    ((low, high),) = scene.ranges
    halves = [half.sum(1) for half in np.array_split(scene.heights, 2, axis=1)]
    masses = np.array(halves) * (high - low) / scene.heights.shape[1]
    np.testing.assert_allclose(masses, [[0.75, 0], [0, 0.25]], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colour": 1}, "no option 'colour'"),
        ({"names": ["a", "a"]}, "different names"),
        ({"axes": [0, 3]}, "has 3, but the coordinates are 0 to 2"),
        ({"axes": ["v"], "names": ["x"]}, "has 'v', but picture.names has x"),
        ({"kind": "sphere", "axes": [0, 1]}, "must be 3 different coordinates"),
        ({"weight": 1, "label": 2}, "weight or as its label"),
        ({"limits": [1, 0]}, r"needs \[low, high\]"),
    ],
)
def test_bad_options_of_a_picture_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        view_of(options, 3)
