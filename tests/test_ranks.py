"""One system over several processes. A case runs on each rank, and alone when `group` is None."""

import errno
import io
import os
import signal
import subprocess
import sys
import warnings
from functools import partial
from unittest import mock

import pytest
import torch
from monitoring.helpers import (
    At,
    CrashError,
    Pulled,
    cloud,
    crash,
    curves,
    events,
    run,
    saved_steps,
)
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from worlds import LOOPBACK, PATIENCE, PROBLEMS, N, World, close, problem, rank, share

import torchmv as mv
from torchmv._monitoring import gather


@pytest.fixture(scope="module")
def worlds(tmp_path_factory):
    made = {size: World(size, tmp_path_factory.mktemp("world") / "store") for size in (1, 2, 3)}
    yield made
    for world in made.values():
        world.close()


@pytest.fixture
def doomed(tmp_path):
    world = World(3, tmp_path / "store")
    yield world
    world.close()


@torch.no_grad()
def paths(group, name):
    solution = run(**problem(group, name), save_at=[0.015])
    return torch.stack([solution.xs[0], solution.x]), solution.error


@pytest.mark.parametrize("name", PROBLEMS)
def test_one_two_and_three_ranks_agree(worlds, name):
    expected, error = paths(None, name)
    for world in worlds.values():
        shares, errors = zip(*world.run(paths, name), strict=True)
        close(torch.cat(shares, -2), expected)
        # Each rank picks its own probes, so another number of ranks measures another sample.
        assert len(set(errors)) == 1
        assert (errors[0] is None) == (error is None)
        assert error is None or error / 3 - 1e-12 <= errors[0] <= 3 * error + 1e-12


def compiled_path(group):
    with mock.patch("torchmv._compile.inductor", lambda graph, _: graph.forward):
        solution = run(**problem(group, "expansion"), compile=True)
    assert solution.compiled
    return solution.x


def test_compiled_steps_agree_over_uneven_ranks(worlds):
    close(torch.cat(worlds[3].run(compiled_path)), run(**problem(None, "expansion")).x)


def gradients(group, name, recompute):
    settings = problem(group, name) | {"t1": 0.04}
    own = [settings[key].requires_grad_() for key in ("x0", "weights") if key in settings]
    run(**settings, recompute=recompute).x.sin().sum().backward()
    by_particle = torch.cat([leaf.grad.reshape(*own[0].shape[:-1], -1) for leaf in own], -1)
    common = [parameter.grad.flatten() for parameter in settings["sde"].parameters()]
    return by_particle, torch.cat([*common, by_particle.new_zeros(0)])


@pytest.mark.parametrize("name", PROBLEMS)
def test_gradients_agree_with_and_without_recomputation(worlds, name):
    by_particle, common = gradients(None, name, False)
    for size, recompute in [(2, False), (3, True)]:
        shares, parts = zip(*worlds[size].run(gradients, name, recompute), strict=True)
        close(torch.cat(shares, -2), by_particle)
        close(sum(parts), common)


@torch.no_grad()
def leg(group, name, folder, t1, stop=None):
    callbacks = [mv.Checkpoint(folder, every=7, resume=True)]
    if stop is not None and rank(group) == group.size() - 1:
        callbacks.append(At(stop[0], partial(signal.raise_signal, stop[1])))
    elif stop is not None:
        callbacks.append(At(stop[0], lambda: None))
    with mock.patch.object(gather, "_MESSAGE", 500):
        return run(*callbacks, **problem(group, name) | {"t1": t1}).x


@pytest.mark.parametrize("name", ["weights", "convolution"])
def test_a_checkpoint_resumes_on_another_number_of_ranks(worlds, tmp_path, name):
    worlds[2].run(leg, name, tmp_path, 0.05)
    leg(None, name, tmp_path, 0.08)
    found = torch.cat(worlds[3].run(leg, name, tmp_path, 0.12), -2)
    assert saved_steps(tmp_path) == [8, 12]
    close(found, paths(None, name)[0][1])


def test_sigterm_on_one_rank_saves_and_ends_all_and_the_resume_is_exact(worlds, tmp_path):
    endings = worlds[2].attempt(leg, "projected", tmp_path / "a", 0.3, (3, signal.SIGTERM))
    assert [ending.code for ending in endings] == [143, 143]
    assert 3 <= saved_steps(tmp_path / "a")[-1] <= 13
    resumed, unbroken = (worlds[2].run(leg, "projected", tmp_path / sub, 0.3) for sub in "ab")
    assert torch.equal(torch.cat(resumed), torch.cat(unbroken))


def test_after_a_kill_the_others_end_and_fewer_ranks_finish_the_run(worlds, doomed, tmp_path):
    *others, killed = doomed.attempt(
        leg, "projected", tmp_path / "run", 0.12, (9, signal.SIGKILL), fatal=True
    )
    assert killed is None
    assert all(isinstance(error, RuntimeError) for error in others)
    found = torch.cat(worlds[2].run(leg, "projected", tmp_path / "run", 0.12))
    close(found, paths(None, "projected")[0][1])


def failing_model(group):
    class Failing(Pulled):
        def drift(self, t, x, law):
            if rank(group) == 1 and t > 0.14:
                crash()
            return super().drift(t, x, law)

    run(sde=Failing(), x0=share(group, cloud(N, 1)), group=group)


def test_an_error_in_one_ranks_model_ends_them_all(doomed):
    first, second, third = doomed.attempt(failing_model, fatal=True)
    assert isinstance(second, CrashError)
    assert isinstance(first, RuntimeError)
    assert isinstance(third, RuntimeError)


class Cubic(Pulled):
    def drift(self, t, x, law):
        return -(x**3)


def trouble(group, kind, folder):
    x0, last = share(group, cloud(N, 1)), rank(group) == group.size() - 1
    if kind == "full disk":
        with mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space left")):
            run(mv.Checkpoint(folder), x0=x0, group=group)
    elif kind == "separate folders":
        if last:
            run(mv.Checkpoint(folder / "last"), x0=cloud(N, 1), t1=0.05)
        saving = mv.Checkpoint(folder / "last" if last else folder, resume=True)
        run(saving, x0=x0, group=group)
    elif kind == "blow-up":
        x0[0] = 1e3 if last else 0.0
        run(sde=Cubic(), x0=x0, group=group)
    elif kind == "bad start":
        x0[0] = torch.nan if last else 0.0
        run(x0=x0, group=group)


@pytest.mark.parametrize(
    ("kind", "first", "last"),
    [
        ("full disk", "No space left", "Rank 0 could not write a checkpoint"),
        ("separate folders", "different checkpoints", "different checkpoints"),
        ("blow-up", "BlowUpError", "BlowUpError"),
        ("bad start", "finite", "finite"),
    ],
)
def test_trouble_on_one_rank_raises_on_all_and_leaves_the_group_usable(
    worlds, tmp_path, kind, first, last
):
    errors = worlds[2].attempt(trouble, kind, tmp_path)
    assert first in repr(errors[0])
    assert last in repr(errors[1])
    close(
        torch.cat([x for x, _ in worlds[2].run(paths, "expansion")], -2),
        paths(None, "expansion")[0],
    )


def unshared(group, name):
    arguments = {"Direct": [torch.sub], "RandomBatch": [torch.sub, 4], "Rank": []}[name]
    sde = mv.McKeanVlasov(getattr(mv, name)(*arguments), 0.5)
    run(sde=sde, x0=share(group, cloud(N, 1)), group=group)


@pytest.mark.parametrize("name", ["Direct", "RandomBatch", "Rank"])
def test_an_interaction_that_cannot_be_shared_says_so(worlds, name):
    for error in worlds[2].attempt(unshared, name):
        assert isinstance(error, ValueError)
        assert name in str(error)
        assert "share" in str(error)


def drawn_seed(group):
    torch.manual_seed(rank(group))
    solution = run(x0=share(group, cloud(N, 1)), seed=None, group=group)
    return solution.seed, solution.x


def test_the_ranks_agree_on_a_drawn_seed(worlds):
    seeds, shares = zip(*worlds[2].run(drawn_seed), strict=True)
    assert seeds[0] == seeds[1]
    close(torch.cat(shares), run(x0=cloud(N, 1), seed=seeds[0]).x)


@torch.no_grad()
def watched(group, folder, every):
    observables = {"fourth": lambda state: state.law.mean(lambda y: y**4)}
    monitor = mv.Monitor(folder / str(rank(group)), every=every, observables=observables)
    with mock.patch("sys.stderr", new_callable=io.StringIO) as stderr:
        run(monitor, mv.Progress(), **problem(group, "weights") | {"t1": 0.25})
    del monitor.metrics["run/particle_steps_per_second"], monitor.metrics["projection/error"]
    return monitor.metrics, "25/25" in stderr.getvalue()


@pytest.mark.parametrize("every", [None, 5])
def test_only_rank_zero_logs_and_it_logs_the_whole_cloud(worlds, tmp_path, every):
    ((expected, _),) = worlds[1].run(watched, tmp_path / "alone", every)
    found, bars = zip(*worlds[3].run(watched, tmp_path / "shared", every), strict=True)
    assert bars == (True, False, False)
    assert os.listdir(tmp_path / "shared") == ["0"]
    assert all(metrics == pytest.approx(expected, rel=1e-6, abs=1e-10) for metrics in found)
    logs = [tmp_path / name / "0" for name in ("alone", "shared")]
    assert curves(logs[1])["moments/mean"][-1] == (25, pytest.approx(expected["moments/mean"]))
    one, three = (events(log).Histograms("particles/x")[-1].histogram_value for log in logs)
    assert three.bucket == pytest.approx(one.bucket)


class Traffic(TorchDispatchMode):
    """Counts the bytes that go into any operation of torch.distributed."""

    bytes = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if "c10d" in operation.namespace:
            self.bytes += sum(a.nbytes for a in tree_leaves(arguments) if torch.is_tensor(a))
        return operation(*arguments, **options or {})


@torch.no_grad()
def traffic(group, name, copies):
    settings = problem(group, name)
    # Copies of one cloud, nearly at rest, need the same orders and grids.
    settings |= {"x0": settings["x0"].repeat(copies, 1), "dt": 1e-9, "t1": 12e-9}
    with Traffic() as counter:
        run(**settings)
    return counter.bytes


@pytest.mark.parametrize("name", ["expansion", "projected", "convolution", "separable, heun"])
def test_traffic_does_not_grow_with_the_particles(worlds, name):
    few, many = (max(worlds[2].run(traffic, name, copies)) for copies in (64, 256))
    assert 0 < many <= 1.1 * few


FABRIC = """
import sys
import warnings
import torch
import torchmv as mv
from lightning.fabric import Fabric
from lightning.fabric.loggers import CSVLogger

fabric = Fabric(accelerator="cpu", strategy="ddp", devices=2, loggers=CSVLogger("log", "", ""))
fabric.launch()
x0 = torch.load("x0.pt", weights_only=True).tensor_split(fabric.world_size)[fabric.global_rank]
mv.solve(
    mv.models.GaussianConvolution(), x0, t1=0.12, dt=0.01, seed=1, compile=False,
    group=torch.distributed.group.WORLD,
    callbacks=[mv.Monitor(fabric.loggers, every=6), mv.Checkpoint("saved")],
)
"""


def test_lightning_fabric_launches_a_shared_run(tmp_path):
    settings = problem(None, "expansion")
    torch.save(settings["x0"], tmp_path / "x0.pt")
    (tmp_path / "job.py").write_text(FABRIC)
    command = [sys.executable, "job.py"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | LOOPBACK, timeout=PATIENCE, check=True)
    assert [step for step, _ in curves(tmp_path / "log")["moments/mean"]] == [0, 6, 12]
    close(run(mv.Checkpoint(tmp_path / "saved", resume=True), **settings).x, run(**settings).x)
    assert saved_steps(tmp_path / "saved") == [0, 12]


def singular_solve(group):
    x0 = cloud(2500, 2).requires_grad_()
    mine = x0 if group is None else x0.tensor_split([1000])[group.rank()]
    sde = mv.McKeanVlasov(mv.Radial(lambda r: -1 / r, vector=True), 0.5)
    x = run(sde=sde, x0=mine, t1=0.02, group=group).x
    return x.detach(), torch.autograd.grad(x.square().sum(), x0)[0]


def test_two_ranks_agree_on_a_tree_and_its_gradients(worlds):
    ends, grads = zip(*worlds[2].run(singular_solve), strict=True)
    for found, expected in zip((torch.cat(ends), sum(grads)), singular_solve(None), strict=True):
        assert (found - expected).norm() <= 1e-5 * expected.norm()


def averaged(group):
    """An average at lone particles, which need exact sums, and its gradient."""
    whole = cloud(3000, 1)
    whole[[0, 2000, -1], 0] = torch.tensor([7.0, -8.0, 9.0]).double()
    y = share(group, whole).requires_grad_()
    build = mv.Direct if group is None else mv.Projected
    window = build(lambda x, y: torch.exp(-4 * (x - y).square()))
    field = window.average(y, mv.Law(y, group=group), y.sin())
    return field.detach(), torch.autograd.grad(field.square().sum(), y)[0]


def test_an_average_over_ranks_is_that_of_all_pairs(worlds):
    found = [torch.cat(parts) for parts in zip(*worlds[3].run(averaged), strict=True)]
    for mine, exact, tol in zip(found, averaged(None), (1e-4, 1e-2), strict=True):
        assert (mine - exact).norm() < tol * exact.norm()


def clumped(group, width):
    """Whether a large cloud, with a clump on its last rank, is warned of."""
    y = cloud(15_000, 2)
    y[-150:] = y[0] + width * y[:150]
    y = share(group, y)

    def kernel(x, y):
        return (x - y) * (
            1 + 3e6 * torch.exp(-((x - y).square().sum(-1, True) / 1e-8).clamp(max=40))
        )

    with warnings.catch_warnings(record=True, action="always") as caught:
        mv.Projected(kernel, mv.Chebyshev(2, -6.0, 6.0), tol=3e-3)(y, mv.Law(y, group=group))
    return any(warning.category is mv.AccuracyWarning for warning in caught)


@pytest.mark.parametrize(("width", "warned"), [(1e-4, True), (1.0, False)])
def test_the_probes_find_a_clump_on_one_rank(worlds, width, warned):
    assert worlds[3].run(clumped, width) == [warned] * 3
