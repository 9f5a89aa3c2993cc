"""Kernels of distance against all pairs, summed from differences in float64."""

import pytest
import torch
from support import cloud, rounded_products

import torchmv as mv
from torchmv._methods import distances, lowrank, tiles
from torchmv._methods.profile import RadialKernel
from torchmv._methods.query import Query, operands
from torchmv._methods.radial import RadialSums

PROFILES = {
    "gaussian": lambda r: torch.exp(-(r**2) / 20),
    "coulomb": lambda r: 1 / r,
    "gravity": lambda r: -(r**-3),
    "logarithm": torch.log,
    "distance": lambda r: -r,
}


def reference(profile, vector, x, y, weights=None, values=None):
    """The field, and E|k| at each point. It shares no code with ours."""
    z = x.double()[..., :, None, :] - y.double()[..., None, :, :]
    squares = z.square().sum(-1, keepdim=True)
    apart = squares > 0
    at_zero = profile(torch.zeros(1, dtype=torch.float64)).nan_to_num(0, 0, 0)
    k = torch.where(apart, profile(torch.where(apart, squares, 1).sqrt()), at_zero)
    k = k * z if vector else k
    weights = torch.ones_like(y[..., 0]) if weights is None else weights
    k = k * (weights.double() / weights.double().sum(-1, keepdim=True))[..., None, :, None]
    sizes = k.detach().norm(dim=-1).sum(-1)
    if values is not None:
        k, sizes = k * values.unsqueeze(-3), sizes * values.detach().square().mean().sqrt()
    return k.sum(-2), sizes


def relative_error(found, exact, sizes):
    """The error as `tol` defines it for Radial, in the worst system."""
    assert found.shape == exact.shape
    errors = (found - exact).detach().norm(dim=-1)
    errors = errors / sizes.maximum(sizes.median(-1, keepdim=True).values)
    return float(errors.square().mean(-1).sqrt().max())


def awkward(kind, count, dim):
    y = cloud(count, dim)
    if kind == "close pairs":
        y[::7] = y[1::7] + 1e-4 * cloud(count, dim, seed=1)[::7]
    elif kind == "coincident":
        y[::7] = y[1::7]
    elif kind == "far":
        y += 1e4
    elif kind == "clusters":
        y = 100 * cloud(4, dim, seed=1).repeat(count // 4, 1) + y / 10
    return y.float()


@pytest.mark.parametrize("kind", ["normal", "close pairs", "coincident", "far", "clusters"])
@pytest.mark.parametrize("dim", [1, 3, 4, 40])
def test_exact_sums_keep_their_digits(kind, dim):
    y = awkward(kind, 140, dim)
    for profile in PROFILES.values():
        for vector in (False, True):
            for x in (y, y[:50].clone()):
                found = mv.Radial(profile, vector=vector)(x, mv.Law(y))
                assert found.dtype == torch.float32
                assert relative_error(found, *reference(profile, vector, x, y)) < 1e-4


def test_exact_sums_keep_their_digits_under_tf32():
    y, profile = awkward("close pairs", 210, 16), PROFILES["coulomb"]
    with rounded_products():
        found = mv.Radial(profile, vector=True)(y, mv.Law(y))
    assert relative_error(found, *reference(profile, True, y, y)) < 3e-6


@pytest.mark.parametrize("dim", [2, 6])
@pytest.mark.parametrize(
    ("profile", "error", "message"),
    [
        (lambda r: (2 - r).sqrt(), ValueError, "not finite at a distance of 2"),
        (lambda r: r.sum(-1), ValueError, "entry by entry"),
        (lambda r: r[..., None], ValueError, "entry by entry"),
        (lambda r: 1.0, TypeError, "full_like"),
        (lambda r: torch.exp(1j * r), TypeError, "real tensor"),
    ],
)
def test_a_bad_profile_gets_a_clear_error(profile, error, message, dim):
    y = cloud(300, dim)
    with pytest.raises(error, match=message):
        mv.Radial(profile)(y, mv.Law(y))
    with pytest.raises(error, match=message):
        mv.solve(mv.McKeanVlasov(mv.Radial(profile, vector=True), 0.1), y, t1=0.1, dt=0.05)


def many(kind, count, dim):
    """A cloud whose median distance is 1."""
    y = cloud(count, dim)
    if kind == "clusters":
        y += 2 * cloud(10, dim, seed=1).repeat(count // 10, 1)
    elif kind == "surface":
        y = (y[:, :3] @ cloud(3, dim, seed=1) / 3).sin()
    elif kind == "heavy tails":
        y /= cloud(count, 4, seed=1).square().mean(-1, keepdim=True).sqrt()
    y = y / torch.pdist(y[:200]).median()
    return (y + 300 * (kind == "far")).float()


@pytest.fixture
def ranks(monkeypatch):
    """The rank of each field that the low-rank method computes. It is tried on small clouds too."""
    seen, apply = [], lowrank.LowRank.apply

    def watched(self, query, plan):
        seen.append(plan["rank"])
        return apply(self, query, plan)

    monkeypatch.setattr(lowrank.LowRank, "apply", watched)
    monkeypatch.setattr(lowrank.LowRank, "cost", lambda self, query, plan: 1000 * plan["rank"])
    return seen


def gaussian(r):
    return torch.exp(-(r**2) / 2)


@pytest.mark.parametrize(
    ("kind", "dim", "profile", "vector", "tol"),
    [
        ("normal", 20, gaussian, False, 1e-3),
        ("normal", 5, gaussian, True, 1e-4),
        ("clusters", 40, gaussian, True, 1e-3),
        ("surface", 40, gaussian, False, 1e-4),
        ("far", 10, gaussian, True, 1e-3),
        ("heavy tails", 8, lambda r: (1 + r**2) ** -0.5, True, 3e-3),
        ("normal", 20, torch.neg, False, 1e-3),
        ("normal", 20, torch.reciprocal, True, 3e-3),
        ("normal", 10, torch.cos, False, 1e-3),
    ],
)
def test_the_basis_meets_tol_by_its_own_estimate(kind, dim, profile, vector, tol, ranks):
    y = many(kind, 3000, dim)
    found = mv.Radial(profile, vector=vector, tol=tol, check=False)(y, mv.Law(y))[-200:]
    assert ranks
    assert relative_error(found, *reference(profile, vector, y[-200:], y)) < tol


def test_the_rank_follows_tol_and_a_narrow_kernel_gets_exact_sums(ranks):
    y = many("normal", 4000, 8)
    for tol in 1e-2, 5e-5:
        mv.Radial(gaussian, vector=True, tol=tol)(y, mv.Law(y))
    assert ranks[0] < ranks[-1]
    ranks.clear()
    for profile in (lambda r: gaussian(8 * r), lambda r: gaussian(40 * r), PROFILES["gravity"]):
        found = mv.Radial(profile)(y, mv.Law(y))[:50]
        assert relative_error(found, *reference(profile, False, y[:50], y)) < 1e-5
    assert not ranks


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(("count", "tol", "gap"), [(300, 1e-10, 1e-9), (1500, 1e-3, 2e-2)])
def test_gradients_with_weights_padding_batches_and_queries(vector, count, tol, gap, ranks):
    y, x = cloud(2, count, 5) / 3, cloud(2, count // 3, 5, seed=1) / 4
    weights, values = cloud(2, count, seed=2).exp(), y[..., :1] + 1 + cloud(2, count, 1, seed=3)
    width = torch.tensor(1.2, dtype=torch.float64)
    leaves = [leaf.requires_grad_() for leaf in (x, y, weights, values, width)]
    junk = torch.full((2, 7, 5), torch.nan, dtype=torch.float64)
    law = mv.Law(torch.cat([y, junk], 1), torch.nn.functional.pad(weights, (0, 7)))

    def profile(r):
        return gaussian(r / width)

    radial = mv.Radial(profile, vector=vector, tol=tol)
    found = radial(x, law, torch.cat([values, junk[..., :1]], 1))
    exact, sizes = reference(profile, vector, x, y, weights, values)
    assert bool(ranks) == (count > 1000)
    assert relative_error(found, exact, sizes) < tol
    slopes = [torch.autograd.grad(field.square().sum(), leaves) for field in (found, exact)]
    for ours, theirs in zip(*slopes, strict=True):
        assert (ours - theirs).norm() < gap * theirs.norm()


@pytest.mark.parametrize("host", [True, False], ids=["cpu", "as on a gpu"])
@pytest.mark.parametrize("name", ["gaussian", "gravity", "distance"])
def test_tiles_that_are_evaluated_again_give_the_gradients(name, host, monkeypatch):
    monkeypatch.setattr(tiles, "_STORED", 0)
    monkeypatch.setattr(tiles, "tile", lambda like: 1 << 10 if host else 1 << 17)
    for module in tiles, distances:
        monkeypatch.setattr(module, "on_host", lambda x: host)
    y = awkward("coincident", 140, 6).double()
    y[3] = y[5] + 1e-3
    y, values = y.requires_grad_(), cloud(140, 1, seed=1).requires_grad_()
    for vector in False, True:
        products = distances.PairDistances(
            RadialKernel(PROFILES[name], vector), 1e-10, neighbours=4
        )
        found = products.sums(points := y[None], points, values[None] / 140)[0]
        exact = reference(PROFILES[name], vector, y, y, None, values)[0]
        slopes = [
            torch.autograd.grad(field.square().sum(), (y, values)) for field in (found, exact)
        ]
        torch.testing.assert_close((found, slopes[0]), (exact, slopes[1]), rtol=1e-6, atol=1e-9)


def test_the_backward_pass_stores_no_pairs():
    y, stored = cloud(3000, 8).float().requires_grad_(), {}

    def note(tensor):
        stored[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        field = mv.Radial(gaussian, vector=True)(y, mv.Law(y))
    assert field.requires_grad
    assert sum(stored.values()) < 30 * y.nbytes


def test_a_point_mass_and_a_single_particle(ranks):
    for count in 1, 2000:
        y = torch.full((count, 6), 3.0, requires_grad=True)
        near, force = (mv.Radial(gaussian, vector=v)(y, mv.Law(y)) for v in (False, True))
        torch.testing.assert_close((near, force), (torch.ones(count, 1), 0 * y), atol=1e-4, rtol=0)
        assert torch.autograd.grad(near.sum() + force.sum(), y)[0].abs().max() < 1e-3


def test_an_average_in_many_dimensions(ranks):
    y = many("normal", 2000, 12)
    values = torch.stack([y[:, 0], y.norm(dim=1)], 1)
    found = mv.Radial(gaussian, tol=1e-3).average(y, mv.Law(y), values)
    k = gaussian(torch.cdist(y.double(), y.double()))
    assert ranks
    assert (found - k @ values.double() / k.sum(1, keepdim=True)).norm() < 1e-3 * values.norm()


def test_the_basis_keeps_its_digits_under_tf32(ranks):
    y = many("normal", 2000, 6)
    with rounded_products():
        found = mv.Radial(gaussian, check=False)(y, mv.Law(y))[:200]
    assert ranks
    assert relative_error(found, *reference(gaussian, False, y[:200], y)) < 1e-4


@pytest.mark.parametrize("count", [60, 1200])
def test_solves_resume_recompute_and_compile(count, ranks, tmp_path, monkeypatch):
    monkeypatch.setattr("torchmv._compile.inductor", lambda graph, _: graph.forward)
    x0 = many("normal", count, 5).double().requires_grad_()

    def run(interaction, t1=0.3, **options):
        sde = mv.McKeanVlasov(interaction, 0.1)
        return mv.solve(sde, x0, t1=t1, dt=0.1, seed=0, **options)

    radial = mv.Radial(gaussian, vector=True, tol=3e-3)
    plain, lean = run(radial).x, run(radial, recompute=True).x
    assert bool(ranks) == (count > 1000)
    slopes = [torch.autograd.grad(x.square().sum(), x0) for x in (plain, lean)]
    torch.testing.assert_close((plain, slopes[0]), (lean, slopes[1]))
    with torch.no_grad():
        assert (plain - run(mv.Direct(radial.kernel)).x).abs().max() < 1e-3
        run(radial, t1=0.1, callbacks=[mv.Checkpoint(tmp_path)])
        assert torch.equal(run(radial, callbacks=[mv.Checkpoint(tmp_path, resume=True)]).x, plain)
        compiled = run(radial, compile=True)
    assert compiled.compiled
    torch.testing.assert_close(compiled.x, plain)


def test_torch_func_transforms():
    y, profile = awkward("close pairs", 70, 5).double().view(2, 35, 5), PROFILES["distance"]

    def ours(y):
        return mv.Radial(profile, vector=True)(y, mv.Law(y)).sin().sum()

    def theirs(y):
        return reference(profile, True, y, y)[0].sin().sum()

    for transform in torch.func.grad, torch.func.jacfwd:
        torch.testing.assert_close(*(torch.vmap(transform(f))(y) for f in (ours, theirs)))


def test_a_gaussian_that_underflows_has_its_gradients():
    y, width = awkward("close pairs", 70, 64), torch.tensor(1.0)
    y[::7] += 0.1
    leaves = y.requires_grad_(), width.requires_grad_()

    def profile(r):
        return (-((r / width) ** 2)).exp()

    found, (exact, _) = mv.Radial(profile)(y, mv.Law(y)), reference(profile, False, y, y)
    slopes = [torch.autograd.grad(field.sum(), leaves) for field in (found, exact)]
    torch.testing.assert_close((found, slopes[0]), (exact.float(), slopes[1]))


@pytest.mark.parametrize(("count", "method"), [(300, "products"), (3000, "low rank")])
def test_a_step_on_another_device_never_waits(count, method, monkeypatch):
    def wait(x):
        raise AssertionError("The step waited for the device.")

    x = torch.empty(2, count, 6, device="meta", requires_grad=True)
    law = mv.Law(x, torch.empty(2, count, device="meta"))
    query = Query(RadialKernel(gaussian, vector=True), *operands(x, law, None), tol=1e-3)
    plan = {"method": method, "plan": 4 if method == "products" else {"rank": 32}}
    # Any other way to read a meta tensor raises by itself.
    for module in tiles, distances:
        monkeypatch.setattr(module, "peak", wait)
    field = RadialSums().apply(query, plan)
    assert (field.shape, field.device, field.dtype) == (x.shape, x.device, x.dtype)
    assert torch.autograd.grad(field.sum(), x)[0].shape == x.shape


def test_a_profile_that_starts_at_zero_has_its_gradient_in_many_dimensions():
    x, size = cloud(6000, 6).float(), torch.zeros((), requires_grad=True)
    field = mv.Radial(lambda r: size * torch.exp(-(r**2) / 32), tol=3e-3)(x, mv.Law(x))
    (slope,) = torch.autograd.grad(field[:50].mean(), size)
    expected = torch.exp(-(torch.cdist(x[:50], x) ** 2) / 32).mean()
    torch.testing.assert_close(slope, expected, rtol=3e-3, atol=0)


@pytest.mark.parametrize("dim", [1, 2, 8])
def test_forward_mode_derivatives_are_those_of_all_pairs(dim):
    x, direction, dual = cloud(50, dim), cloud(50, dim, seed=1), torch.autograd.forward_ad
    with dual.dual_level():
        z = dual.make_dual(x, direction)
        found = mv.Radial(lambda r: torch.exp(-r * r / 4))(z, mv.Law(z))
        exact = torch.exp(-(z[:, None] - z).square().sum(-1, keepdim=True) / 4).mean(1)
        torch.testing.assert_close(*(dual.unpack_dual(f).tangent for f in (found, exact)))
