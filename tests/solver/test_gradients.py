import gc

import pytest
import torch
from support import INTERACTIONS, Equation, attraction, cloud, swirl

import torchmv as mv


def leaf(tensor):
    return torch.as_tensor(tensor, dtype=torch.float64).requires_grad_()


def coupled(interaction, sigma):
    return Equation(
        lambda t, x, law: interaction(x, law, x.cos()) - t * x,
        lambda t, x, law: sigma * (1 + law.mean(torch.sin)),
        common=lambda t, x, law: sigma * x / 4,
    )


@pytest.mark.parametrize("scheme", ["euler", "tamed", "heun"])
@pytest.mark.parametrize("name", INTERACTIONS)
def test_gradcheck(name, scheme):
    adaptive = name in ("projected", "convolution")
    count = {"projected": 150, "convolution": 500}.get(name, 6)

    def end(x0, weights, strength, sigma):
        interaction = INTERACTIONS[name](strength, *[1e-8] * adaptive)
        # The draws of a random batch jump with the weights.
        weights = weights.detach().round() + 1 if name == "random batch" else weights
        options = {"t1": 0.2, "dt": 0.1, "seed": 0, "scheme": scheme, "weights": weights}
        return mv.solve(coupled(interaction, sigma), x0, save_at=[0.05, 0.2], **options).xs

    inputs = leaf(cloud(count, 1) / 2), leaf(cloud(count, seed=1).exp()), leaf(0.8), leaf(0.3)
    assert torch.autograd.gradcheck(end, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


def test_a_random_batchs_gradient_in_the_weights_is_unbiased():
    y, weights, x = cloud(5, 1), leaf(cloud(5, seed=1).exp()), torch.zeros(40_000, 1).double()
    found, exact = (
        torch.autograd.grad(interaction(x, mv.Law(y, weights)).mean(), weights)
        for interaction in (mv.RandomBatch(attraction, 4), mv.Direct(attraction))
    )
    torch.testing.assert_close(found, exact, atol=3e-3, rtol=0)


def strays(x):
    return torch.cat([x[:-2], x[-2:] / 4 + 40])


@pytest.mark.parametrize("method", ["projected", "convolution"])
@pytest.mark.parametrize(
    ("shape", "prepare"),
    [
        ((700, 1), torch.clone),
        ((1500, 2), torch.clone),
        ((700, 1), torch.zeros_like),
        ((700, 1), strays),
    ],
)
def test_gradients_agree_with_all_pairs(method, shape, prepare):
    def gradients(build):
        x0, weights = leaf(prepare(cloud(*shape) / 2)), leaf(cloud(shape[0], seed=1).exp())
        width = leaf(1.2)
        sde = mv.McKeanVlasov(build(lambda z: swirl(z / width)), 0.3)
        x = mv.solve(sde, x0, t1=0.6, dt=0.3, seed=0, weights=weights).x
        loss = ((x - x0) * cloud(*shape, seed=2).abs()).square().sum()
        return torch.autograd.grad(loss, [x0, weights, width])

    def adaptive(profile):
        if method == "convolution":
            return mv.Convolution(profile, tol=1e-6)
        return mv.Projected(lambda x, y: profile(x - y), tol=1e-6)

    exact = gradients(lambda profile: mv.Direct(lambda x, y: profile(x - y)))
    for found, expected in zip(gradients(adaptive), exact, strict=True):
        assert (found - expected).norm() < 1e-3 * expected.norm()


def both_ways(loss, inputs):
    found = []
    for recompute in (False, True):
        torch.manual_seed(0)
        found.append(torch.autograd.grad(loss(recompute), inputs, allow_unused=True))
    assert any(gradient is not None and gradient.abs().sum() > 0 for gradient in found[0])
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", INTERACTIONS)
def test_recomputed_gradients_are_those_of_plain_autograd(name):
    x0, strength, sigma = leaf(0.1 * cloud(2, 400, 1)), leaf(0.8), leaf(0.9)
    weights = leaf(cloud(2, 400, seed=1).clamp(min=0))

    def loss(recompute):
        sde = coupled(INTERACTIONS[name](strength), sigma)
        options = {"seed": 0, "save_at": [0, 0.105, 0.3], "weights": weights}
        solution = mv.solve(sde, x0, t1=0.625, dt=0.01, recompute=recompute, **options)
        return solution.x.sin().sum() + solution.xs.cos().sum()

    both_ways(loss, [x0, weights, strength, sigma])


def test_recomputation_finds_what_a_drift_closes_over_late_and_counts_it_once():
    encoder, late = torch.nn.Linear(3, 1).double(), leaf(0.5)

    def loss(recompute):
        context = encoder(cloud(1, 3))
        derived = context.sin()

        def drift(t, x, law):
            return context * law.mean() + derived * encoder.bias + (late * x if t > 0.5 else 0)

        x = mv.solve(
            Equation(drift, 0.1), cloud(9, 1), t1=1, dt=0.01, seed=0, recompute=recompute
        ).x
        return x.square().sum() + context.sum()

    both_ways(loss, [*encoder.parameters(), late])


def test_autograd_and_dropout_inside_the_drift():
    depth = leaf(1.5)

    def drift(t, x, law):
        force = torch.func.grad(lambda z: (depth * (z * z - law.mean()) ** 2).sum())(x)
        return -torch.nn.functional.dropout(force, 0.2)

    def loss(recompute):
        options = {"t1": 0.6, "dt": 0.01, "seed": 0, "recompute": recompute}
        return mv.solve(Equation(drift, 0.1), cloud(9, 1), **options).x.square().sum()

    both_ways(loss, [depth])
    torch.manual_seed(0)
    expected = loss(False)
    torch.manual_seed(0)
    torch.testing.assert_close(torch.no_grad()(loss)(False), expected)


def test_recomputation_uses_the_model_as_it_was_or_says_that_it_cannot():
    class Conditioned(Equation):
        def drift(self, t, x, law):
            return self.context * x + outside[0]

    sde, contexts, outside = Conditioned(), [leaf(0.5), leaf(-1.0)], [0.0]

    def loss(recompute):
        total = 0
        for sde.context in contexts:
            total = total + mv.solve(sde, cloud(4, 1), t1=1, dt=0.1, recompute=recompute).x.sum()
        return total

    both_ways(loss, contexts)
    total, outside[0] = loss(True), 1.0
    with pytest.raises(RuntimeError, match="changed since the solve"):
        total.backward()


def test_recomputation_stores_about_the_square_root_of_the_steps():
    def stored(steps):
        def size():
            gc.collect()
            tensors = (item for item in gc.get_objects() if type(item) is torch.Tensor)
            return sum(tensor.numel() for tensor in tensors if tensor.shape[-2:] == (77, 1))

        sde, x0, before = Equation(lambda t, x, law: x.sin()), leaf(cloud(77, 1)), size()
        x = mv.solve(sde, x0, t1=1, dt=1 / steps, recompute=True).x
        return (size() - before) / x.numel()

    assert 0 < stored(1600) < 2.2 * stored(400) < 400
