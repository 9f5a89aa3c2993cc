"""The orders of the schemes, and the boundaries."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import Equation, cloud

import torchmv as mv

SCHEMES = ["euler", "tamed", "heun", "milstein", "implicit"]


def order(errors):
    """The slope of errors at steps that halve."""
    return -np.polyfit(range(len(errors)), np.log2(errors), 1)[0]


def balanced(steps):
    """Increments whose sample means and covariances are the true ones: no sampling error."""
    return torch.cat([torch.eye(steps), -torch.eye(steps)], 1).double()[..., None]


@pytest.mark.parametrize(
    ("scheme", "expected"), [("euler", 1), ("heun", 2), ("milstein", 1), ("implicit", 1)]
)
def test_the_weak_order_with_noise_that_depends_on_time_and_law(scheme, expected):
    def moments(t, y):
        mean, variance = y
        return [math.sin(mean) + t - mean, -2 * variance + (1 + t + mean**2) ** 2]

    sde = Equation(
        lambda t, x, law: law.mean().sin() + t - x, lambda t, x, law: 1 + t + law.mean() ** 2
    )
    exact, errors = solve_ivp(moments, (0, 1), [0.5, 0], rtol=1e-11, atol=1e-12).y[:, -1], []
    for steps in (8, 16, 32, 64):
        x0 = torch.full((2 * steps, 1), 0.5).double()
        x = mv.solve(sde, x0, t1=1, dt=1 / steps, scheme=scheme, increments=balanced(steps)).x
        errors.append(abs(x.mean() - exact[0]) + abs(x.var(correction=0) - exact[1]))
    assert order(errors) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("scheme", ["euler", "tamed", "heun", "implicit"])
def test_the_strong_order_is_a_half_with_multiplicative_noise(scheme):
    sde, dw = Equation(lambda t, x, law: x / 2, lambda t, x, law: x), cloud(256, 4000, 1) / 16
    x0, errors = torch.ones(4000, 1).double(), []
    for steps in (32, 64, 128, 256):
        coarse = dw.unflatten(0, (steps, -1)).sum(1)
        x = mv.solve(sde, x0, t1=1, dt=1 / steps, scheme=scheme, increments=coarse).x
        errors.append((x - dw.sum(0).exp()).abs().mean())
    assert order(errors) == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize(
    ("scheme", "sde_type"),
    [("milstein", "ito"), *((s, "stratonovich") for s in SCHEMES)],
)
def test_the_strong_order_is_one_for_milstein_and_for_stratonovich_diagonal_noise(scheme, sde_type):
    """X = sinh(W + t), whose Itô equation has the further drift X / 2."""

    def root(t, x, law):
        return (1 + x**2).sqrt()

    def drift(t, x, law):
        return root(t, x, law) + (x / 2 if sde_type == "ito" else 0)

    sde, dw, errors = Equation(drift, root, sde_type=sde_type), cloud(128, 500, 2) / 16, []
    for steps in (32, 128):
        options = {"scheme": scheme, "increments": dw.unflatten(0, (steps, -1)).sum(1)}
        x = mv.solve(sde, 0 * dw[0], t1=0.5, dt=0.5 / steps, **options).x
        errors.append((x - (dw.sum(0) + 0.5).sinh()).abs().mean())
    assert order(errors) / 2 == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("scheme", ["euler", "tamed", "heun", "implicit"])
@pytest.mark.parametrize("columns", [None, 1])
def test_stratonovich_common_noise_moves_the_law_too(scheme, columns):
    """dX = (EX + X) / 2 ∘ dW⁰: the mean grows as exp(W⁰), and the rest as exp(W⁰ / 2)."""

    def common(t, x, law):
        b = (law.mean() + x) / 2
        return b if columns is None else b[..., None]

    sde = Equation(common=common, common_noise_dim=columns, sde_type="stratonovich")
    x0, dw = 1 + cloud(5, 10, 1), cloud(50, 5, 1, 1) / 10
    x = mv.solve(sde, x0, t1=0.5, dt=0.01, scheme=scheme, common_increments=dw).x
    mean, w = x0.mean(1, keepdim=True), dw.sum(0)
    torch.testing.assert_close(
        x, mean * w.exp() + (x0 - mean) * (w / 2).exp(), atol=0.02, rtol=0.02
    )


def test_milstein_serves_a_diffusion_of_the_law_and_of_coordinates_without_noise():
    field = mv.Projected(lambda x, y: (x - y).cos())

    def diffusion(t, x, law):
        speed = x[..., 1:]
        b = field(speed, law.map(lambda y: y[..., 1:])) + x[..., :1].sin()
        return torch.cat([0 * b, b], -1)

    sde, dw = Equation(lambda t, x, law: x.flip(-1), diffusion), cloud(128, 1000, 2) / 16

    def run(steps):
        options = {"scheme": "milstein", "increments": dw.unflatten(0, (steps, -1)).sum(1)}
        return mv.solve(sde, cloud(1000, 2, seed=1), t1=0.5, dt=0.5 / steps, **options).x

    exact = run(128)
    assert order([mv.strong_error(run(n), exact) for n in (4, 8, 16)]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (Equation(0.0, torch.ones(3, 2), noise_dim=2), "noise_dim=2"),
        (Equation(0.0, 1.0, 1.0), "common noise"),
        (Equation(0.0, lambda t, x, law: 1 + x.flip(-1)), "Lévy"),
        (Equation(0.0, lambda t, x, law: 1 + (t > 0.5) * x.roll(1, -1)), "Lévy"),
        (Equation(sde_type="Stratonovich"), 'must be "ito" or "stratonovich"'),
    ],
)
def test_milstein_refuses_what_it_cannot_serve(sde, message):
    with pytest.raises(ValueError, match=message):
        mv.solve(sde, torch.zeros(10, 3), t1=1, dt=0.05, scheme="milstein")


def test_a_scheme_of_the_users_own():
    class Trapezoid(mv.Scheme):
        explicit, waits = False, True

        def step(self, f, t, x, law, h):
            return f.implicit(f.end, x + f.drift(t, x, law) * h / 2 + f.noise(t, x, law), h / 2)

    class Flat(mv.Scheme):
        def step(self, f, t, x, law, h):
            return x[..., 0]

    sde, x0 = Equation(lambda t, x, law: -6 * x, 2.0), torch.ones(1, 1).double()
    x = mv.solve(sde, x0, t1=1, dt=1, scheme=Trapezoid(), increments=x0[None] / 2).x
    assert x.item() == pytest.approx((1 - 3 + 1) / (1 + 3))
    with pytest.raises(ValueError, match=r"Flat\.step must return a state"):
        mv.solve(sde, x0, t1=1, dt=1, scheme=Flat())
    with pytest.raises(ValueError, match=r"Trapezoid\.sde_types"):
        mv.solve(Equation(sde_type="stratonovich"), x0, t1=1, dt=1, scheme=Trapezoid())


@pytest.mark.parametrize("scheme", ["tamed", "implicit"])
def test_the_strong_order_is_one_for_a_cubic_drift_with_additive_noise(scheme):
    sde, dw = Equation(lambda t, x, law: law.mean() - x**3, 0.5), cloud(1024, 300, 1) / 32

    def run(steps, scheme):
        coarse = dw.unflatten(0, (steps, -1)).sum(1)
        return mv.solve(sde, cloud(300, 1), t1=1, dt=1 / steps, scheme=scheme, increments=coarse).x

    exact = run(1024, "heun")
    errors = [mv.strong_error(run(steps, scheme), exact) for steps in (16, 32, 64, 128)]
    assert order(errors) == pytest.approx(1, abs=0.12)


def test_heun_stays_an_ito_scheme_under_common_noise_that_depends_on_the_law():
    sde = Equation(common=lambda t, x, law: law.mean() / 2)
    x = mv.solve(sde, torch.ones(20_000, 2, 1), t1=1, dt=0.1, seed=0, scheme="heun").x
    assert torch.equal(x[:, 0], x[:, 1])
    assert x.mean() == pytest.approx(1, abs=0.015)  # Stratonovich's mean is 1.13.


def test_reflected_and_wrapped_brownian_motion_have_their_laws():
    def run(boundary):
        sde = mv.McKeanVlasov(0.0, 1.0, boundary=boundary)
        return mv.solve(sde, torch.zeros(100_000, 2), t1=1, dt=0.25, seed=0).x

    walled = run(mv.Reflecting((0, -math.inf), math.inf))
    assert walled.mean(0).tolist() == pytest.approx([math.sqrt(2 / math.pi), 0], abs=0.01)
    wrapped = run(mv.Periodic(-2, 2))
    assert wrapped.abs().max() <= 2
    assert (math.pi / 2 * wrapped).cos().mean() == pytest.approx(
        math.exp(-(math.pi**2) / 8), abs=0.01
    )


@given(st.floats(-1e3, 1e3), st.floats(-5, 5), st.floats(0.1, 5))
def test_boundaries_bring_any_point_inside_and_keep_its_phase(x, low, width):
    point, high = torch.tensor([[x]], dtype=torch.float64), low + width
    for boundary, period in [
        (mv.Periodic(low, high), width),
        (mv.Reflecting(low, high), 2 * width),
    ]:
        y = float(boundary(point))
        assert low <= y <= high
        phases = (math.cos(2 * math.pi * (z - low) / period) for z in (x, y))
        assert next(phases) == pytest.approx(next(phases), abs=1e-8)
