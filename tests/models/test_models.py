"""What all ready-made models share: parameters, sweeps, gradients and tracing."""

import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchmv as mv
from torchmv import models


def generalised(shift, rate, noise):
    return models.GeneralisedShimizuYamada(
        lambda u: shift * torch.cos(u), lambda u: rate * u, lambda u: noise
    )


def kuramoto(first, second, sigma):
    if isinstance(first, torch.Tensor):
        return models.Kuramoto(torch.cat(torch.atleast_1d(first, second), -1), sigma)
    return models.Kuramoto([first, second], sigma)


# For each model, a maker that takes its real parameters, and values for them.
CASES = {
    "convolution": (lambda sigma: models.GaussianConvolution(20, sigma), [0.3]),
    "hermite_affine": (lambda *p: models.HermiteAffine(3, *p), [-0.8, 0.5]),
    "kuramoto": (kuramoto, [1.0, 0.5, 0.7]),
    "shimizu_yamada": (models.ShimizuYamada, [0.5, 1.5, 0.7]),
    "generalised": (generalised, [0.5, -0.4, 0.7]),
    "affine": (models.Affine, [0.3, 0.5, -1.0, 0.4, 0.6, 0.3]),
    "desai_zwanzig": (models.DesaiZwanzig, [1.2, 0.6]),
    "burgers": (models.Burgers, [0.4]),
    "cucker_smale": (lambda *p: models.CuckerSmale(*p, tol=1e-7), [0.6, 1.2, 0.2]),
    "aggregation": (lambda *p: models.Aggregation(*p, tol=1e-6), [0.8, 1.2, 1.5, 0.1]),
    "systemic_risk": (models.SystemicRisk, [1.5, 0.8, 0.4]),
    "vicsek": (models.Vicsek, [2.0, 0.5]),
    "keller_segel": (models.KellerSegel, [2.0]),
    "vortices": (models.Vortices, [0.1]),
    "gravity": (models.Gravity, [0.5]),
}
ADAPTIVE = {"cucker_smale", "aggregation", "keller_segel", "vortices", "gravity"}
# These have no real parameter, or a state that a random cloud does not fit.
OTHERS = {models.VlasovPoisson, models.IntegrateAndFire, models.ExcitatoryInhibitory}
each_model = pytest.mark.parametrize("name", CASES)


def build(name, convert=float):
    make, values = CASES[name]
    return make(*map(convert, values))


def cloud(name, *shape, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return 0.5 * torch.randn(*shape, build(name).dim or 1, generator=generator, dtype=dtype)


def final(model, x0, **options):
    return mv.solve(model, x0, t1=0.2, dt=0.1, seed=0, compile=False, **options).x


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def test_every_model_has_a_case():
    classes = {getattr(models, name) for name in models.__all__} - {models.hermite_coefficients}
    assert {type(build(name)) for name in CASES} == classes - OTHERS


@each_model
def test_gradcheck_in_the_start_the_weights_and_the_parameters(name):
    make, values = CASES[name]

    def solved(x0, weights, *parameters):
        return final(make(*parameters), x0, weights=weights)

    inputs = [cloud(name, 4), double([1, 2, 3, 1.5]), *map(double, values)]
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(solved, [t.requires_grad_() for t in inputs], fast_mode=True)


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"generalised", "kuramoto"}))
def test_parameters_are_registered_copied_and_trained(name):
    original = build(name, lambda value: nn.Parameter(double(value)))
    model, x0 = copy.deepcopy(original), cloud(name, 6)
    x = final(model, x0)
    torch.testing.assert_close(x, final(build(name), x0))
    x.square().sum().backward()
    assert [bool(p.grad != 0) for p in model.parameters()] == [True] * len(CASES[name][1])
    assert all(p.grad is None for p in original.parameters())


def test_kuramoto_and_the_generalised_model_register_what_they_are_given():
    torch.manual_seed(0)
    for model in (
        models.Kuramoto(nn.Parameter(torch.tensor([1.0, 0.5]))),
        models.GeneralisedShimizuYamada(nn.Linear(1, 1, bias=False), torch.cos, lambda u: 0.3),
    ):
        final(model, torch.randn(6, 1)).square().sum().backward()
        (parameter,) = model.parameters()
        assert parameter.grad.abs().min() > 0
        assert model.exact(0.5, 0.1).variance(0.1) > 0


@each_model
def test_each_system_of_a_sweep_is_the_model_at_its_own_values(name):
    # As many systems as particles, so that a parameter on the wrong axis still broadcasts.
    factors, x0 = [1.0, 0.5, 0.8], cloud(name, 3, 3)
    sweep = build(name, lambda value: value * double(factors).view(3, 1, 1))
    x = final(sweep, x0)
    for system, factor in enumerate(factors):
        alone = final(build(name, factor.__mul__), x0)
        torch.testing.assert_close(x[system], alone[system], rtol=0, atol=1e-6)
    if name != "generalised" and hasattr(sweep, "exact"):
        assert sweep.exact() is None


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"generalised"}))
def test_the_state_sets_the_dtype_and_device(name, device):
    x0 = cloud(name, 6, dtype=torch.float32).to(device)
    model = build(name, double)
    if name in ADAPTIVE:  # Their cases ask for more digits than float32 has.
        model = type(model)(*map(double, CASES[name][1]))
    x = final(model, x0)
    assert (x.dtype, x.device) == (x0.dtype, x0.device)
    assert not list(build(name).buffers()), "numbers must not become tensors of a fixed dtype"


@pytest.mark.parametrize("name", sorted(CASES.keys() - ADAPTIVE))
def test_the_step_traces_as_one_graph(name):
    model, x0, graphs = build(name, lambda v: nn.Parameter(double(v))), cloud(name, 2, 5), []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    with torch.compiler.set_stance(force_backend=backend):
        traced = mv.solve(model, x0, t1=0.2, dt=0.1, seed=0, compile=True)
    assert traced.compiled
    assert graphs
    torch.testing.assert_close(traced.x, final(model, x0))


def assert_drift_is_the_weighted_sum(model, kernel):
    torch.manual_seed(0)
    x, y, weights = (torch.randn(n, dtype=torch.float64) for n in (5, 7, 7))
    law = mv.Law(y[:, None], weights.softmax(0))
    for points in (x[:, None], law.particles):
        expected = kernel(points, y) @ weights.softmax(0)
        torch.testing.assert_close(model.drift(double(0), points, law)[:, 0], expected)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=8))
def test_kuramoto_with_any_harmonics(c):
    assert_drift_is_the_weighted_sum(
        models.Kuramoto(c),
        lambda x, y: -sum(n * c_n * torch.sin(n * (x - y)) for n, c_n in enumerate(c, start=1)),
    )


@given(st.integers(0, 10), st.floats(-3, 3), st.integers(0, 2))
def test_hermite_affine_with_any_power(power, rho, spare):
    assert_drift_is_the_weighted_sum(
        models.HermiteAffine(power, rho, order=power + spare),
        lambda x, y: (1 + y**power + rho * x) * torch.exp(-y * y / 2),
    )


def test_a_truncated_expansion_warns_unless_it_is_meant():
    x0 = cloud("hermite_affine", 100)
    with pytest.warns(mv.AccuracyWarning):
        warned = final(models.HermiteAffine(order=1), x0)
    assert torch.equal(final(models.HermiteAffine(order=1, check=False), x0), warned)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: models.Affine(a00="1"), TypeError, "a00 must be a number or a tensor, got '1'"),
        (lambda: models.Affine(b1=math.inf), ValueError, "b1 must be finite, got inf"),
        (lambda: models.Burgers(-1), ValueError, "sigma must be at least 0, got -1"),
        (lambda: models.SystemicRisk(rho=2), ValueError, r"rho must lie in \[-1, 1\], got 2"),
        (lambda: models.DesaiZwanzig(sigma=torch.ones(3)), ValueError, r"\[\.\.\., None, None\]"),
        (lambda: models.HermiteAffine(2.5), TypeError, "power must be an integer, got 2.5"),
        (lambda: models.Kuramoto(2.0), TypeError, "list of numbers"),
        (lambda: models.Kuramoto([]), ValueError, "at least one harmonic"),
        (lambda: models.Kuramoto([math.inf]), ValueError, "coefficient must be finite, got inf"),
        (lambda: models.Kuramoto(torch.ones(3, 2)), ValueError, r"got \(3, 2\)"),
        (lambda: models.GeneralisedShimizuYamada(abs, abs, 1.0), TypeError, "b must be a function"),
        (lambda: final(models.CuckerSmale(), torch.zeros(5, 2)), ValueError, "4"),
        (
            lambda: final(build("affine", lambda v: torch.ones(3, 1, 1)), torch.ones(5, 1)),
            ValueError,
            r"\(3, 5, 1\)",
        ),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()
