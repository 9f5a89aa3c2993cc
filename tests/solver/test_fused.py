"""The graphs that a GPU gets, which a CPU gets too when its native operators are off."""

import sys

import pytest
import torch
from support import attraction, cloud, swirl

import torchmv as mv
from torchmv import _compile, _internals
from torchmv._operators import basis, basis_fused, mesh, noise
from torchmv._operators.families import FAMILIES
from torchmv._solver.field_operator import waits_after


@pytest.fixture
def graphs(graphs, monkeypatch):
    """The captured graphs, with the native operators off."""
    monkeypatch.setenv("TORCHMV_NATIVE", "0")
    return graphs


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("dim", "count", "channels"), [(1, 2049, 0), (2, 77, 2), (3, 1, 1)])
def test_the_fused_passes_are_the_definitions(name, dim, count, channels):
    family, x, frame = FAMILIES[name], cloud(2, count, dim), 4 + cloud(2, 2, dim, seed=1).sin()
    values, c = cloud(2, count, channels, seed=2) if channels else None, cloud(2, 5**dim, 3)
    torch.testing.assert_close(
        basis_fused.fused_sums(family, 5, x, frame, values),
        basis.define_sums(name, 5, x, frame, values, 1.0),
    )
    torch.testing.assert_close(
        basis_fused.fused_series(family, 5, x, frame, c),
        basis.define_series(name, 5, x, frame, c, 1.0),
    )


@pytest.mark.parametrize(("dim", "order"), [(1, 4), (2, 6), (3, 4)])
def test_the_fused_splines_are_the_definitions(dim, order):
    nodes, periodic = [9, 8, 7][:dim], [False, True, False][:dim]
    grid = mesh.Grid(cloud(2, 1, dim) - 3, 1 + cloud(2, 1, dim).abs(), nodes, periodic, order)
    x, masses, values = cloud(2, 300, dim), cloud(2, 300, 2, seed=1), cloud(2, 3, *nodes)
    close = torch.testing.assert_close
    close(mesh.fused_spread(grid, x, masses), mesh.define_spread(grid, x, masses))
    for along in (-1, 0):
        close(mesh.fused_gather(grid, x, values, along), mesh.define_gather(grid, x, values, along))


@pytest.mark.parametrize("offset", [0, 37, 2**33 - 100])
def test_a_graph_draws_the_same_noise(offset, monkeypatch):
    keys, h = torch.randint(2**31 - 1, (4, 2, 2), dtype=torch.int32), cloud(4).abs()
    expected = noise.define_increments(keys, h, (3,), offset, 100)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(noise.define_increments(keys, h, (3,), offset, 100), expected)


@pytest.mark.parametrize(
    "interaction", [mv.Projected(attraction, tol=1e-2), mv.Convolution(swirl, tol=1e-2)]
)
def test_a_field_is_one_graph_with_no_inverse_and_a_resume_keeps_its_bits(
    interaction, graphs, tmp_path
):
    def solve(steps, compile=True, **options):
        sde, x0 = mv.McKeanVlasov(interaction, 0.0), cloud(3000, 2).float()
        return mv.solve(sde, x0, t1=steps / 64, dt=1 / 64, compile=compile, **options).x

    whole = solve(4)
    (field,) = [graph.code for graph in graphs if "torchmv.field" not in graph.code]
    assert "linalg" not in field
    assert "torchmv" not in field
    torch.testing.assert_close(whole, solve(4, compile=False))
    solve(2, callbacks=[mv.Checkpoint(tmp_path)])
    assert torch.equal(solve(4, callbacks=[mv.Checkpoint(tmp_path, resume=True)]), whole)


def test_a_kernel_that_cannot_be_traced_stays_outside_the_graph(graphs):
    def kernel(x, y):
        return torch.from_numpy(attraction(x, y).numpy()) if bool(x.isfinite().all()) else x

    sde, options = mv.McKeanVlasov(mv.Projected(kernel), 0.0), {"t1": 0.03, "dt": 0.01}
    with pytest.warns(RuntimeWarning, match="field of Projected runs eagerly"):
        found = mv.solve(sde, cloud(500, 1), compile=True, **options)
    assert found.compiled
    torch.testing.assert_close(found.x, mv.solve(sde, cloud(500, 1), **options).x)


@pytest.mark.parametrize(("lifetime", "most"), [(10, 1), (100, 2), (1000, 4), (10**4, 1)])
def test_changing_plans_take_few_graphs(lifetime, most):
    waits, fused = {}, []
    for step in range(min(100 * lifetime, 10**4)):
        plan = {"size": step // lifetime}
        waits, ready = waits_after(step, waits, {"0:Projected:1": {"plan": plan, "held": False}})
        fused += [plan["size"]] if ready else []
    assert len(set(fused)) == most
    assert fused.count(0) == lifetime - 1


def test_eager_solves_outlive_the_private_parts_of_torch(monkeypatch):
    def solve(compile):
        sde = mv.McKeanVlasov(mv.Projected(attraction), 0.5)
        return mv.solve(sde, cloud(500, 1), t1=0.12, dt=0.01, seed=0, compile=compile).x

    expected = solve(False)
    _compile.compiled.cache_clear()
    monkeypatch.setattr(_internals, "_TRANSFORMS_ACTIVE", None)
    for name in ("_DisableFuncTorch", "_ForceDispatchKeyGuard", "_has_storage"):
        monkeypatch.delattr(torch._C, name)
    for name in ("torch._inductor.cpp_builder", "torch._dynamo.exc", "torch._dynamo.config"):
        monkeypatch.setitem(sys.modules, name, None)
    assert torch.equal(solve(False), expected)
    with pytest.raises(RuntimeError, match="compile=False"):
        solve(True)
    monkeypatch.setattr("torchmv._solver.entry.repays", lambda problem: True)
    with pytest.warns(RuntimeWarning, match="runs eagerly"):
        assert torch.equal(solve("auto"), expected)
