"""Sums over pairs: the ways to write a distance, gradients where points meet, tiles and TF32."""

import pytest
import torch
from support import Spy, all_pairs, attraction, cloud, rounded_products, swirl, true_error
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

import torchmv as mv
from torchmv._methods.pairs import evaluate

LENGTHS = {
    "method": lambda z: z.norm(dim=-1, keepdim=True),
    "positional": lambda z: torch.norm(z, 2, -1)[..., None],
    "linalg": lambda z: torch.linalg.norm(z, dim=-1, keepdim=True),
    "vector": lambda z: torch.linalg.vector_norm(z, 2, z.ndim - 1, True),
    "sqrt": lambda z: z.square().sum(-1, keepdim=True).sqrt(),
    "power": lambda z: (z * z).sum(-1, keepdim=True) ** 0.5,
}
METHODS = {
    "direct": lambda profile: mv.Direct(lambda x, y: profile(x - y)),
    "projected": lambda profile: mv.Projected(lambda x, y: profile(x - y), tol=1e-2),
    "convolution": lambda profile: mv.Convolution(profile, tol=1e-2),
    "random batch": lambda profile: mv.RandomBatch(lambda x, y: profile(x - y), 8),
}


def gap(found, exact):
    return float(((found - exact).norm() / exact.norm()).detach())


def with_gradients(field, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    result = field(*inputs)
    return result, *torch.autograd.grad((result * cloud(*result.shape, seed=5)).sum(), inputs)


@pytest.mark.parametrize("name", LENGTHS)
def test_each_way_to_write_a_length_has_the_gradient_of_torchs_norm(name):
    def kernel(length, scale):
        return lambda x, y: (y + 1) * torch.exp(-length((x - y) / scale))

    def field(y, scale):
        return mv.Direct(kernel(LENGTHS[name], scale))(y, mv.Law(y))

    inputs = cloud(2, 40, 3), torch.tensor(1.5, dtype=torch.float64)
    exact = with_gradients(lambda y, s: all_pairs(kernel(LENGTHS["method"], s), y, y)[0], *inputs)
    assert max(map(gap, with_gradients(field, *inputs), exact)) < 1e-12
    with Spy() as spy, torch.no_grad():
        evaluate(kernel(LENGTHS[name], 1.0), inputs[0], inputs[0])
    assert "linalg_vector_norm" not in spy.names


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: (x - y).norm(1, -1),
        lambda x, y: torch.linalg.vector_norm(x - y, torch.inf, dim=-1),
        lambda x, y: (x - y).norm(p=3, dim=(-1,), keepdim=True),
        lambda x, y: (x[..., None] * y[..., None, :]).norm(dim=-2),
        lambda x, y: functional.normalize(x - y, dim=-1),
        lambda x, y: functional.cosine_similarity(x, y, dim=-1),
        lambda x, y: functional.linear(x - y, cloud(5, 3), bias=cloud(5)),
        lambda x, y: functional.linear(x - y, cloud(3)),
    ],
)
def test_rewritten_operations_keep_their_values(kernel):
    y = cloud(2, 30, 3)
    assert true_error(mv.Direct(kernel), kernel, y) < 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [100, 3000])
def test_a_root_of_the_squared_distance_has_a_finite_gradient(method, count):
    y = cloud(count if method != "direct" else 100, 2).float()
    y[:2] *= 40  # Outliers meet themselves on a grid too.
    interaction = METHODS[method](lambda z: -z * torch.exp(-LENGTHS["sqrt"](z)))
    assert with_gradients(lambda y: interaction(y, mv.Law(y)), y)[1].isfinite().all()


@pytest.mark.parametrize("method", METHODS)
def test_a_slope_that_is_not_finite_at_zero_is_named(method):
    def profile(z):
        r = z.norm(dim=-1, keepdim=True)
        return torch.where(r > 0, z / r, 0)

    with pytest.warns(RuntimeWarning, match="slope at x − y = 0"):
        with_gradients(lambda y: METHODS[method](profile)(y, mv.Law(y)), cloud(12, 2))


@pytest.mark.parametrize(("dim", "values"), [(3, None), (20, (20,)), (20, (2, 1))])
def test_tiles_give_the_field_and_the_gradients_of_one_array(dim, values, monkeypatch):
    monkeypatch.setattr("torchmv._methods.pairs.SMALL", 0)
    monkeypatch.setattr("torchmv._methods.pairs.TILE_BYTES", 1 << 20)
    y, w, v = cloud(2, 91, dim) / 3, cloud(2, 91, seed=1).exp(), cloud(2, 91, *values or (), seed=2)

    def exact(y, w, v):
        k, m = attraction(y[:, :, None], y[:, None]), w / w.sum(-1, keepdim=True)
        masses = m.reshape(2, 91, *[1] * (v.ndim - 2)) * v
        pattern = {2: "bijd,bj->bid", 3: "bijd,bjd->bid", 4: "bijd,bjvd->bivd"}[v.ndim]
        return torch.einsum(pattern, k, masses)

    found = with_gradients(lambda y, w, v: mv.Direct(attraction)(y, mv.Law(y, w), v), y, w, v)
    assert max(map(gap, found, with_gradients(exact, y, w, v))) < 1e-12


@pytest.mark.parametrize(
    ("build", "shape", "backward"),
    [
        (lambda: mv.Direct(mv.NeuralKernel(2)), (6000, 2), True),
        (lambda: mv.Direct(mv.NeuralKernel(2, (2048,))), (1000, 2), False),
        (lambda: mv.Direct(attraction), (4, 2000, 50), False),
        (lambda: mv.RandomBatch(mv.NeuralKernel(2, (512,)), 8), (300_000, 2), False),
        (lambda: mv.Convolution(torch.nn.Linear(3, 3), check=False), (10**6, 3), False),
    ],
)
def test_a_gpus_temporaries_stay_under_two_gigabytes(build, shape, backward):
    interaction, y = build().to("meta"), torch.empty(shape, device="meta")
    with Spy() as spy, torch.set_grad_enabled(backward):
        field = interaction(y, mv.Law(y))
        if backward:
            field.sum().backward()
    assert 1e7 < spy.peak < 2e9


@pytest.mark.parametrize("values", [(), (3, 1)])
@pytest.mark.parametrize("build", [lambda: mv.Direct(attraction), lambda: mv.Convolution(swirl)])
def test_rounded_products_change_neither_field_nor_gradients(build, values):
    count = 3000 if isinstance(build(), mv.Convolution) else 200
    y, v = cloud(count, 2).float(), cloud(count, *values, seed=1).float()
    y[0] = 30  # An outlier's field is a sum over pairs.

    def field(y, v):
        return build()(y, mv.Law(y), v)

    plain = with_gradients(field, y, v)
    with rounded_products():
        assert max(map(gap, with_gradients(field, y, v), plain)) < 5e-6


def test_weighted_ranks_keep_their_digits_if_running_sums_are_serial():
    class Serial(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            if operation is torch.ops.aten.cumsum.default:
                return torch.from_numpy(arguments[0].numpy().cumsum(arguments[1]))
            return operation(*arguments, **options or {})

    count = 300_000
    y, x = torch.arange(float(count))[:, None], torch.arange(0.0, count, 997)[:, None]
    with Serial():
        found = mv.Rank()(x, mv.Law(y, torch.ones(count)))
        assert (torch.full((count,), 1 / count).cumsum(0)[-1] - 1).abs() > 1e-4
    torch.testing.assert_close(found, (x + 1) / count, atol=3e-6, rtol=0)


@pytest.mark.parametrize("dim", [1, 3, 20])
def test_a_random_partner_brings_its_own_coordinates_and_value(dim):
    y = cloud(2, 3, 50, dim)
    interaction = mv.RandomBatch(lambda x, y: y, 1)
    found = interaction(y, mv.Law(y), 1 / y)
    torch.testing.assert_close(found, torch.ones_like(y))
    assert torch.cdist(interaction(y, mv.Law(y)), y).amin(-1).max() < 1e-6


@pytest.mark.parametrize("name", ["method", "sqrt", "power"])
def test_a_compiled_sum_has_the_same_gradient(name):
    def field(y):
        return evaluate(lambda x, y: torch.exp(-LENGTHS[name](x - y)), y, y).sum(-2)

    torch.compiler.reset()
    y, compiled = cloud(20, 2), torch.compile(field, backend="eager", fullgraph=True)
    assert max(map(gap, with_gradients(compiled, y), with_gradients(field, y))) < 1e-12
