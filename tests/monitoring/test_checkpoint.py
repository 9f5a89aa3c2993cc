import errno
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from monitoring.helpers import At, CrashError, Pulled, cloud, crash, run, saved_steps

import torchmv as mv


def bump(x, y):
    return (y - x) * torch.exp(-((x - y) ** 2) / 2)


def interrupted(folder, step, every, **settings):
    with pytest.raises(CrashError):
        run(mv.Checkpoint(folder, every=every), At(step, crash), **settings)


def resumed(folder, *callbacks, **settings):
    return run(mv.Checkpoint(folder, resume=True), *callbacks, **settings)


class Start(mv.Callback):
    def on_start(self, state):
        self.step = state.step


MODELS = {
    "fixed basis": lambda: mv.models.GaussianConvolution(),
    "convolution": lambda: mv.McKeanVlasov(mv.Convolution(lambda z: -z * (-z * z).exp()), 2.0),
    "random batch": lambda: mv.McKeanVlasov(mv.RandomBatch(bump, 4), 0.5),
    "common noise": lambda: mv.McKeanVlasov(mv.Rank(), 0.5, common_diffusion=0.3),
    "walls": lambda: mv.McKeanVlasov(1.0, 2.0, boundary=mv.Reflecting(-5.0, 5.0)),
}


@pytest.mark.parametrize("every", [7, 10])
@pytest.mark.parametrize("model", MODELS)
def test_a_resumed_run_is_the_unbroken_one_bit_for_bit(tmp_path, device, model, every):
    x0, start = cloud(2, 1000, 1, dtype=torch.float32).to(device), Start()
    unbroken = run(sde=MODELS[model](), x0=x0)
    interrupted(tmp_path, 25, every, sde=MODELS[model](), x0=x0)
    again = resumed(tmp_path, start, sde=MODELS[model](), x0=x0)
    assert start.step == 25 // every * every
    assert torch.equal(again.x, unbroken.x)
    assert again.error == unbroken.error


@pytest.mark.parametrize("scheme", ["euler", "heun"])
def test_adaptive_orders_resume_bit_for_bit_through_many_breaks(tmp_path, scheme):
    nodes = set()

    def kernel(x, y):
        if x.shape[-3] == x.shape[-2]:
            nodes.add(x.shape[-2])
        return bump(x, y)

    def spreading():
        sde = mv.McKeanVlasov(mv.Projected(kernel), 2.0)
        return {"sde": sde, "x0": 0.05 * cloud(3000, 1), "t1": 0.6, "scheme": scheme}

    unbroken = run(**spreading())
    assert len(nodes) > 2, "The order should change as this cloud spreads."
    for step in (3, 13, 20, 29, 41, 57):
        with pytest.raises(CrashError):
            run(mv.Checkpoint(tmp_path, every=step, resume=True), At(step, crash), **spreading())
        assert saved_steps(tmp_path)[-1] == step
    assert torch.equal(resumed(tmp_path, **spreading()).x, unbroken.x)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(1, 40), st.integers(1, 45), st.sampled_from(["euler", "tamed", "heun"]))
def test_any_break_resumes_with_weights_and_a_short_last_step(
    tmp_path_factory, step, every, scheme
):
    folder = tmp_path_factory.mktemp("run")
    problem = {"t1": 0.395, "scheme": scheme, "weights": cloud(200, seed=2).abs()}
    interrupted(folder, step, every, **problem)
    assert torch.equal(resumed(folder, **problem).x, run(**problem).x)


def test_a_drawn_seed_is_taken_from_the_checkpoint(tmp_path):
    torch.manual_seed(0)
    unbroken = run(seed=None)
    torch.manual_seed(0)
    interrupted(tmp_path, 25, 7, seed=None)
    again = resumed(tmp_path, seed=None)
    assert again.seed == unbroken.seed
    assert torch.equal(again.x, unbroken.x)


@pytest.mark.parametrize("model", MODELS)
def test_a_finished_run_extends_to_a_later_time(tmp_path, model):
    first = run(mv.Checkpoint(tmp_path), sde=MODELS[model](), t1=0.23)
    assert torch.equal(resumed(tmp_path, sde=MODELS[model](), t1=0.23).x, first.x)
    assert torch.equal(resumed(tmp_path, sde=MODELS[model]()).x, run(sde=MODELS[model]()).x)
    assert saved_steps(tmp_path) == [23, 40]


def test_an_extension_after_a_short_last_step_loses_no_time(tmp_path):
    run(mv.Checkpoint(tmp_path), sde=mv.McKeanVlasov(1.0, 0.0), t1=0.235)
    later = resumed(tmp_path, sde=mv.McKeanVlasov(1.0, 0.0))
    torch.testing.assert_close(later.x, cloud(200, 1) + 0.4)


def test_the_format_is_plain_numpy_and_json_and_the_last_two_stay(tmp_path):
    solution = run(mv.Checkpoint(tmp_path, every=7))
    assert sorted(os.listdir(tmp_path)) == ["step_000000035.npz", "step_000000040.npz"]
    with np.load(tmp_path / "step_000000040.npz", allow_pickle=False) as arrays:
        record = json.loads(arrays["record"].item())
        assert np.array_equal(arrays["particles"], solution.x.numpy())
    assert record["version"] == 2
    assert (record["solver"]["step"], record["solver"]["seed"]) == (40, 1)
    assert record["model"]["sde.sigma"] == "0.5"


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-600] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-300]),
    "one bit": flip_a_bit,
    "pickled": lambda path: np.savez(path, record=np.array({"version": 1}), particles=[0.0]),
    "no record": lambda path: np.savez(path, record='{"version": 1}', particles=[0.0]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_newest_checkpoint_falls_back_and_says_so(tmp_path, damage):
    interrupted(tmp_path, 25, 7)
    DAMAGE[damage](tmp_path / "step_000000021.npz")
    with pytest.warns(RuntimeWarning, match="21.npz is damaged.*back to step_000000014"):
        assert torch.equal(resumed(tmp_path).x, run().x)
    assert saved_steps(tmp_path) == [14, 40]


def test_with_every_checkpoint_damaged_nothing_starts_and_nothing_goes(tmp_path):
    interrupted(tmp_path, 25, 7)
    for path in tmp_path.iterdir():
        flip_a_bit(path)
    with pytest.raises(ValueError, match="No checkpoint can be resumed"):
        resumed(tmp_path)
    assert saved_steps(tmp_path) == [14, 21]


def test_a_later_format_is_refused(tmp_path):
    np.savez(tmp_path / "step_000000010.npz", record='{"version": 3}')
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        resumed(tmp_path)


def test_what_a_kill_left_half_written_is_ignored_and_cleared(tmp_path):
    interrupted(tmp_path, 25, 7)
    (tmp_path / ".step_000000028.partial").write_bytes(b"PK")
    assert torch.equal(resumed(tmp_path).x, run().x)
    assert len(os.listdir(tmp_path)) == 2


@pytest.mark.parametrize("when", ["writing", "syncing"])
def test_a_full_disk_leaves_the_last_good_checkpoints(tmp_path, monkeypatch, when):
    def full(file, **arrays):
        if arrays:
            file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    place = (np, "savez") if when == "writing" else (os, "fsync")
    with pytest.raises(OSError, match=r"No space left.*step_000000021.npz is intact") as caught:
        run(mv.Checkpoint(tmp_path, every=7), At(25, partial(monkeypatch.setattr, *place, full)))
    monkeypatch.undo()
    assert caught.value.errno == errno.ENOSPC
    assert sorted(os.listdir(tmp_path)) == ["step_000000014.npz", "step_000000021.npz"]
    assert torch.equal(resumed(tmp_path).x, run().x)


@pytest.mark.parametrize(
    ("number", "ending"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_saves_and_then_exits(tmp_path, number, ending):
    handler = signal.getsignal(number)
    with pytest.raises(ending) as caught:
        run(mv.Checkpoint(tmp_path), At(13, partial(signal.raise_signal, number)))
    assert caught.value.args == ((143,) if ending is SystemExit else ())
    assert signal.getsignal(number) is handler
    assert 13 <= saved_steps(tmp_path)[-1] <= 23
    assert torch.equal(resumed(tmp_path).x, run().x)


def test_a_second_ctrl_c_does_not_wait(tmp_path):
    press = At(13, partial(signal.raise_signal, signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run(mv.Checkpoint(tmp_path), press, press)
    assert saved_steps(tmp_path) == [0]


def test_it_works_off_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(run, mv.Checkpoint(tmp_path)).result()
    assert saved_steps(tmp_path) == [0, 40]


def test_a_run_never_overwrites_another(tmp_path):
    def rival():
        with pytest.raises(FileExistsError, match="Another run is writing"):
            resumed(tmp_path)

    run(mv.Checkpoint(tmp_path), At(5, rival))
    with pytest.raises(FileExistsError, match="resume=True"):
        run(mv.Checkpoint(tmp_path))
    assert saved_steps(tmp_path) == [0, 40]


def test_of_two_runs_that_both_found_the_folder_empty_one_is_refused(tmp_path):
    class Rival(mv.Callback):
        def on_start(self, state):
            run(mv.Checkpoint(tmp_path), t1=0.05)

    with pytest.raises(FileExistsError, match="Another run"):
        run(Rival(), mv.Checkpoint(tmp_path))
    assert saved_steps(tmp_path) == [0, 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sde": Pulled(sigma=0.7)}, "sde.sigma was 0.5 and is 0.7"),
        ({"sde": mv.McKeanVlasov(0.0, 0.5)}, "sde was Pulled and is McKeanVlasov"),
        ({"dt": 0.02}, "dt"),
        ({"seed": 2}, "seed"),
        ({"scheme": "tamed"}, "scheme"),
        ({"x0": cloud(100, 1)}, "shape"),
        ({"x0": cloud(200, 1).float()}, "dtype"),
        ({"t1": 0.1}, "t1"),
    ],
)
def test_another_problem_is_refused(tmp_path, change, message):
    interrupted(tmp_path, 25, 7)
    with pytest.raises(ValueError, match=message):
        resumed(tmp_path, **change)
    assert saved_steps(tmp_path) == [14, 21]


def test_a_network_with_other_weights_is_refused(tmp_path):
    def network(seed):
        torch.manual_seed(seed)
        return mv.McKeanVlasov(mv.Projected(mv.NeuralKernel(1).double()), 0.5)

    with torch.no_grad():
        run(mv.Checkpoint(tmp_path), sde=network(0), t1=0.02)
        with pytest.raises(ValueError, match="load its state_dict"):
            resumed(tmp_path, sde=network(1), t1=0.03)
        assert torch.equal(
            resumed(tmp_path, sde=network(0), t1=0.03).x, run(sde=network(0), t1=0.03).x
        )


@pytest.mark.parametrize("options", [{"every": 0}, {"every": 2.5}, {"resume": "yes"}])
def test_bad_options_are_named(tmp_path, options):
    ((name, value),) = options.items()
    with pytest.raises((TypeError, ValueError), match=f"{name}.*{value}"):
        mv.Checkpoint(tmp_path, **options)
