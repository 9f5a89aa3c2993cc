"""Radial in 1 to 3 dimensions, where it takes the tree, against all pairs in float64."""

import warnings

import pytest
import torch
from interactions.test_radial import reference, relative_error
from monitoring.helpers import run
from monitoring.test_checkpoint import interrupted, resumed
from support import cloud
from torch import nn

import torchmv as mv
from torchmv._methods.radial import RadialSums
from torchmv._methods.tree import method, partition
from torchmv._methods.tree.method import Tree
from torchmv._operators import tree_boxes, tree_pairs, tree_transfers

PROFILES = {
    "singular": (lambda r: r**-3, True),
    "logarithm": (torch.log, False),
    "softened": (lambda r: (r * r + 0.01) ** -1.5, True),
    "screened": (lambda r: torch.exp(-5 * r) / r, False),
    "growing": (lambda r: r, True),
    "narrow": (lambda r: torch.exp(-400 * r * r), True),
    "jump": (lambda r: (r < 0.5).to(r.dtype), False),
}
CLOUDS = ["normal", "heavy", "nested", "curve", "surface", "far", "coincident"]
N, SOME = 2500, slice(None, None, 25)


def shaped(kind, dim, count=N):
    y, other = cloud(count, dim), cloud(count, 1, seed=1)
    if kind == "coincident":
        y[: count // 3], y[-200:] = y[0], y[-400:-200]
    return {
        "heavy": y / other,
        "nested": y * 10 ** (-6 * other.abs().erf()),
        "curve": torch.cat([(4 * other).cos(), (4 * other).sin(), other], 1)[:, :dim],
        "surface": y / y.norm(dim=1, keepdim=True),
        "far": y + 1e4,
    }.get(kind, y)


@pytest.fixture(autouse=True)
def plans(monkeypatch):
    """Radial takes the tree, even where a grid would cost less. This lists the plans it applies."""
    applied, apply = [], Tree.apply
    monkeypatch.setattr(method, "_CALL", 0)
    monkeypatch.setattr(Tree, "apply", lambda *args: applied.append(args[2]) or apply(*args))
    monkeypatch.setattr(
        RadialSums, "plan", lambda _, query: {"method": "tree", "plan": Tree().plan(query)}
    )
    return applied


def error_of(name, y, x=None, weights=None, values=None, **options):
    profile, vector = PROFILES[name]
    x = y if x is None else x
    found = mv.Radial(profile, vector=vector, **options)(x, mv.Law(y, weights), values)
    assert found.dtype == y.dtype
    exact = reference(profile, vector, x[..., SOME, :], y, weights, values)
    return relative_error(found[..., SOME, :], *exact)


@pytest.mark.parametrize("kind", CLOUDS)
@pytest.mark.parametrize("name", PROFILES)
def test_the_tree_meets_tol(name, kind, plans):
    dim = 1 + (CLOUDS.index(kind) + list(PROFILES).index(name)) % 3
    dim = max(dim, 2) if kind == "surface" else dim
    assert error_of(name, shaped(kind, dim).float(), check=False) <= 1e-4
    assert plans[-1]["order"]


@pytest.mark.parametrize("tol", [1e-2, 1e-7, 1e-11])
def test_it_meets_other_tolerances(tol, plans):
    assert error_of("logarithm", shaped("heavy", 2), tol=tol) <= tol
    assert plans[-1]["order"]


def test_it_takes_batches_weights_padding_values_and_other_points(plans):
    y, weights = cloud(2, N, 2) * torch.tensor([1, 1e-3])[:, None, None], cloud(2, N, seed=1).exp()
    weights[1, 2000:], values = 0, cloud(2, N, 2, seed=2)
    assert error_of("singular", y, y[:, :1500] * 2, weights, values) <= 1e-4
    radial = mv.Radial(torch.log)
    expected = radial(y, mv.Law(y, weights), values)[1, :2000]
    y[1, 2000:] = values[1, 2000:] = torch.nan
    assert torch.equal(radial(y, mv.Law(y, weights), values)[1, :2000], expected)
    assert plans[-1]["order"]


def test_few_particles_are_summed_to_rounding(plans):
    assert error_of("singular", cloud(8, 700, 2)) <= 1e-13
    assert plans[-1]["order"] == 0


def test_ten_times_the_particles_at_most_double_the_work_for_each(monkeypatch):
    work, sums = [], partition.Layout.sums
    monkeypatch.setattr(partition.Layout, "sums", lambda *a: work.append(a[0].work()) or sums(*a))
    for count in (4000, 40_000):
        y = shaped("nested", 2, count).float()
        mv.Radial(lambda r: r**-2, vector=True, check=False)(y, mv.Law(y))
    assert work[1] < 20 * work[0]


def test_too_many_pairs_of_boxes_make_the_leaves_grow(monkeypatch):
    pair_boxes = partition.pair_boxes
    monkeypatch.setattr(partition, "pair_boxes", lambda *args: pair_boxes(*args[:-1], 100))
    assert error_of("logarithm", cloud(N, 2), check=False) <= 1e-4


@pytest.mark.parametrize("frequency", [30, 1e6])
def test_a_wave_meets_tol_or_warns_with_the_alternative(frequency, monkeypatch):
    monkeypatch.setitem(PROFILES, "wave", (lambda r: torch.cos(frequency * r), False))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = error_of("wave", cloud(N, 1))
    assert error <= 1e-4 or any("mv.Direct" in str(warning.message) for warning in caught)


def test_a_profile_that_is_not_finite_between_particles_is_refused():
    y = cloud(N, 2)
    with pytest.raises(ValueError, match="not finite at a distance of"):
        mv.Radial(lambda r: (3 - r).sqrt() / r)(y, mv.Law(y))


@pytest.mark.parametrize(
    "interaction",
    [
        mv.Direct,
        mv.Projected,
        lambda kernel: mv.RandomBatch(kernel, N),
        lambda kernel: mv.Convolution(lambda z: kernel(z, 0)),
    ],
)
def test_other_interactions_name_radial_for_a_singular_kernel(interaction):
    y = cloud(N, 1)
    with pytest.raises(ValueError, match=r"mv\.Radial"):
        interaction(lambda x, y: 1 / (x - y))(y, mv.Law(y))


def gradients(field, inputs, **options):
    return torch.autograd.grad(field, inputs, cloud(*field.shape, seed=5), **options)


def assert_near(found, expected, bound):
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() <= bound * b.norm()


@pytest.mark.parametrize(("name", "own"), [("logarithm", False), ("softened", True)])
def test_first_and_second_derivatives_match_all_pairs(name, own, plans):
    y, values = cloud(1100, 2).requires_grad_(), cloud(1100, 1, seed=1).requires_grad_()
    x = y if own else cloud(1000, 2, seed=2).requires_grad_()
    scale, (f, vector) = torch.tensor(1.3, dtype=y.dtype, requires_grad=True), PROFILES[name]
    inputs, results = (x, y, values, scale), []
    for field in (
        mv.Radial(lambda r: f(scale * r) * scale, vector=vector)(x, mv.Law(y), values),
        reference(lambda r: f(scale * r) * scale, vector, x, y, None, values)[0]
        if own
        else f(scale * (x[:, None] - y).norm(dim=-1)) * scale @ values / len(y),
    ):
        first = gradients(field, inputs, create_graph=True)
        results.append((first, torch.autograd.grad(sum(g.square().sum() for g in first), inputs)))
    assert plans[-1]["order"]
    assert_near(results[0][0], results[1][0], 1e-3)
    assert_near(results[0][1], results[1][1], 1e-2)


def test_a_network_that_starts_at_zero_gets_its_gradient(plans):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1, bias=False)).double()
    nn.init.zeros_(net[2].weight)
    y = cloud(1200, 2)

    def profile(r):
        return net(r[..., None])[..., 0] * torch.exp(-4 * r)

    found = gradients(mv.Radial(profile)(y, mv.Law(y)), net[2].weight)
    assert_near(found, gradients(reference(profile, False, y, y)[0], net[2].weight), 1e-3)
    assert plans[-1]["order"]


def test_the_definitions_give_the_same_field(monkeypatch, plans):
    y, radial = cloud(1100, 2), mv.Radial(torch.log)
    expected = radial(y, mv.Law(y))
    for module in (tree_boxes, tree_pairs, tree_transfers):
        monkeypatch.setattr(module, "eligible", lambda *_: False)
    torch.testing.assert_close(radial(y, mv.Law(y)), expected, rtol=0, atol=1e-12)
    assert plans[-1]["order"]


def vortices(strength=1.0):
    radial = mv.Radial(lambda r: -strength / r, vector=True)
    return {"sde": mv.McKeanVlasov(radial, 0.5), "x0": cloud(1200, 2), "t1": 0.12}


def test_a_solve_resumes_bit_for_bit(tmp_path, plans):
    interrupted(tmp_path, 8, 7, **vortices())
    assert torch.equal(resumed(tmp_path, **vortices()).x, run(**vortices()).x)
    assert plans[-1]["order"]


def test_recomputed_gradients_are_the_plain_ones():
    strength = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = vortices(strength) | {"t1": 0.03}
    ends = (run(**problem, recompute=recompute).x for recompute in (True, False))
    assert_near(*(gradients(x, strength) for x in ends), 1e-10)


def test_the_bits_are_the_same_on_any_number_of_threads():
    y, before, results = shaped("heavy", 2, 40_000).requires_grad_(), torch.get_num_threads(), []
    radial = mv.Radial(lambda r: r**-1.5, check=False)
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append([field := radial(y, mv.Law(y)), *gradients(field, y)])
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *results))
