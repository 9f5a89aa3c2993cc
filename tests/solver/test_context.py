"""Contexts, integrands, shared fields and export."""

import dataclasses
import math

import pytest
import torch
from support import Equation, cloud, gaussian

import torchmv as mv


class Steered(mv.SDE):
    def drift(self, t, x, law, context):
        return context["rate"] * (context["goal"][0] - x) + law.mean().sin()

    def diffusion(self, t, x, law, context):
        return 0.3 * context["rate"]


def cost(t, x, law, context):
    return (x - context["goal"][0]).square() * t


@pytest.mark.parametrize("recompute", [False, True])
def test_gradients_reach_a_context_through_the_state_and_the_integral(recompute):
    layer = mv.MeanFieldLayer(Steered(), t1=0.6, dt=0.01, seed=0, recompute=recompute)
    before, dw = dict(vars(layer.sde)), None

    def ours(x, rate, goal):
        solution = layer.solve(x, context={"rate": rate, "goal": [goal.tanh()]}, integrand=cost)
        return solution.x, solution.integral

    def by_hand(x, rate, goal):
        context, total = {"rate": rate, "goal": [goal.tanh()]}, 0
        for k in range(60):
            total = total + 0.01 * cost(0.01 * k, x, None, context)
            x = x + 0.01 * layer.sde.drift(0, x, mv.Law(x), context) + 0.3 * rate * dw[k]
        return x, total

    times = torch.linspace(0, 0.6, 61, dtype=torch.float64)
    zeros = torch.zeros(2, 9, 1).double()
    dw = mv.solve(Equation(0, 1), zeros, t1=0.6, dt=0.01, seed=0, save_at=times).xs.diff(dim=0)
    inputs = [a.requires_grad_() for a in (cloud(2, 9, 1), cloud(2, 1, 1).abs(), cloud(2, 1, 1))]
    results = [f(*inputs) for f in (ours, by_hand)]
    torch.testing.assert_close(*results)
    losses = [x.sin().sum() + total.square().sum() for x, total in results]
    torch.testing.assert_close(*(torch.autograd.grad(loss, inputs) for loss in losses))
    assert vars(layer.sde) == before


def test_a_context_that_is_missing_or_unexpected_is_named():
    with pytest.raises(TypeError, match=r"drift must take \(t, x, law\), as no context"):
        mv.solve(Steered(), cloud(3, 1), t1=1, dt=1)
    with pytest.raises(TypeError, match=r"drift must take \(t, x, law, context\)"):
        mv.solve(Equation(), cloud(3, 1), t1=1, dt=1, context=torch.ones(1))


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("tamed", 1), ("heun", 2)])
def test_the_integral_has_the_schemes_order_and_is_never_tamed(scheme, order):
    def error(dt):
        options = {"scheme": scheme, "integrand": lambda t, x, law: 1e4 * x[..., 0]}
        found = mv.solve(
            Equation(lambda t, x, law: -x), torch.ones(2, 1).double(), t1=1, dt=dt, **options
        )
        assert found.integral.shape == (2,)
        return abs(float(found.integral[0]) / 1e4 - (1 - math.exp(-1)))

    assert math.log2(error(1 / 32) / error(1 / 64)) == pytest.approx(order, abs=0.1)


def test_the_integral_of_padding_and_of_no_steps_is_zero():
    options = {"dt": 0.5, "integrand": lambda t, x, law: 1 + 0 * x, "weights": torch.tensor([1, 0])}
    for t1 in (0, 2):
        found = mv.solve(Equation(1.0), torch.tensor([[1.0], [torch.nan]]), t1=t1, **options)
        assert found.integral.tolist() == [[t1], [0]]


def test_a_checkpoint_keeps_the_integral_and_knows_its_context(tmp_path):
    context = {"rate": torch.tensor(0.5), "goal": [cloud(1, 1)]}

    def run(t1, folder="a", **changes):
        saving = mv.Checkpoint(tmp_path / folder, every=7, resume=True)
        options = {"context": context, "integrand": cost, "callbacks": [saving]} | changes
        return mv.solve(Steered(), cloud(2, 9, 1), t1=t1, dt=0.125, seed=0, **options)

    run(1)
    assert torch.equal(run(3).integral, run(3, "b").integral)
    with pytest.raises(ValueError, match="integrand"):
        run(4, integrand=None)
    with pytest.raises(ValueError, match="context was"):
        run(4, context=context | {"rate": torch.tensor(0.6)})


@pytest.mark.parametrize("scheme", ["euler", "heun"])
def test_once_shares_a_field_between_the_coefficients(scheme):
    def run(share):
        near, calls = mv.Direct(gaussian), []
        near.register_forward_hook(lambda *_: calls.append(1))

        def field(t, x, law):
            return law.once(near, x) if share else near(x, law)

        options = {"t1": 1, "dt": 0.25, "seed": 0, "scheme": scheme, "integrand": field}
        return mv.solve(Equation(field, field), cloud(30, 1), **options), len(calls)

    (shared, few), (plain, many) = run(True), run(False)
    assert torch.equal(shared.x, plain.x)
    assert torch.equal(shared.integral, plain.integral)
    assert (few, many) == {"euler": (4, 12), "heun": (16, 24)}[scheme]


def test_export_works_or_says_what_it_would_freeze():
    def exported(drift, sigma, seed):
        layer = mv.MeanFieldLayer(mv.McKeanVlasov(drift, sigma), t1=0.2, dt=0.1, seed=seed)
        return layer, torch.export.export(layer, (cloud(200, 1),)).module()

    for settings in [(mv.Direct(gaussian), 0.0, None), (mv.RandomBatch(gaussian, 2), 1.0, 3)]:
        layer, program = exported(*settings)
        torch.testing.assert_close(program(cloud(200, 1, seed=1)), layer(cloud(200, 1, seed=1)))
        assert len(program.graph.nodes) < 1000  # It holds the steps, and not the error checks.
    for settings, message in [
        ((0.0, 1.0, None), "the noise"),
        ((mv.RandomBatch(gaussian, 2), 0.0, None), "the partners"),
        ((mv.Projected(gaussian), 0.0, 0), "the plan of Projected"),
    ]:
        with pytest.raises(RuntimeError, match=f"would freeze {message}"):
            exported(*settings)


@dataclasses.dataclass(slots=True)
class Slotted:
    parts: dict


class Still(mv.SDE):
    def drift(self, t, x, law, context=None):
        return 0.0

    diffusion = drift


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (None, torch.ones(2)),
        (Slotted({"a": torch.ones(2)}), Slotted({"a": torch.zeros(2)})),
        (torch.nn.PReLU(init=0.1), torch.nn.PReLU(init=0.2)),
    ],
)
def test_a_resume_refuses_another_context_of_any_kind(tmp_path, first, second):
    x0, settings = (
        torch.zeros(3, 1),
        {"dt": 0.5, "callbacks": [mv.Checkpoint(tmp_path, resume=True)]},
    )
    mv.solve(Still(), x0, t1=1.0, context=first, **settings)
    mv.solve(Still(), x0, t1=2.0, context=first, **settings)
    with pytest.raises(ValueError, match="context was"):
        mv.solve(Still(), x0, t1=3.0, context=second, **settings)


def test_a_resume_refuses_an_integrand_of_another_shape(tmp_path):
    x0, settings = (
        torch.zeros(3, 1),
        {"dt": 0.5, "callbacks": [mv.Checkpoint(tmp_path, resume=True)]},
    )
    mv.solve(Still(), x0, t1=1.0, integrand=lambda t, x, law: x[..., 0], **settings)
    with pytest.raises(ValueError, match=r"so far has shape \(3,\)"):
        mv.solve(Still(), x0, t1=2.0, integrand=lambda t, x, law: x, **settings)


def test_an_integrand_cannot_write_to_the_final_state():
    def cost(t, x, law):
        return x.add_(1) if t > 0 else x

    with pytest.raises(RuntimeError, match="changed the next state in place"):
        mv.solve(Still(), torch.zeros(3, 1), t1=1.0, dt=1.0, scheme="heun", integrand=cost)


@pytest.mark.parametrize("recompute", [False, True])
def test_the_integral_has_gradients_under_a_boundary_that_detaches(recompute):
    rate, x0 = torch.ones((), requires_grad=True), torch.ones(1, 1, requires_grad=True)
    sde = mv.McKeanVlasov(1.0, 0.0, boundary=lambda t, x, law: x.detach())
    solution = mv.solve(
        sde, x0, t1=1.0, dt=0.5, integrand=lambda t, x, law: rate * x, recompute=recompute
    )
    solution.integral.sum().backward()
    assert (rate.grad.item(), x0.grad.item()) == (1.25, 0.5)


def test_rejected_steps_leave_no_trace_in_an_integrand_that_is_a_module():
    calls = []

    class Cost(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.norm = torch.nn.BatchNorm1d(1)

        def forward(self, t, x, law):
            calls.append(t)
            return self.norm(x)

    # The cloud spreads fast, and outgrows the first plan.
    sde, cost = mv.McKeanVlasov(mv.Projected(lambda x, y: torch.exp(-((y - x) ** 2))), 3.0), Cost()
    x0 = torch.linspace(-0.1, 0.1, 5000)[:, None]
    mv.solve(sde, x0, t1=1.0, dt=0.01, seed=0, integrand=cost)
    assert len(calls) > 100
    assert cost.norm.num_batches_tracked == 100
