"""The programs in scripts/examples, at a small size."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

SCRIPTS = Path(__file__).parents[1] / "scripts" / "examples"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module


def logged(folder, name):
    """The run's scalars by tag, once its picture is found in the log and beside it."""
    run = folder / name / "version_0"
    events = EventAccumulator(str(run)).Reload()
    assert events.Tags()["images"] == ["result"]
    assert (run / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


@pytest.mark.parametrize("dim", [1, 2, 8])
def test_the_loss_and_its_gradient_match_all_pairs(example, dim):
    fitting = example("fitting")
    x, y = torch.randn(2, 500, dim, requires_grad=True), 0.5 * torch.randn(2, 400, dim) + 1

    def mean(a, b):
        squares = (a[:, :, None] - b[:, None]).square().sum(-1) / max(1, dim / 2)
        return sum(torch.exp(-squares / (2 * w**2)).mean((1, 2)) for w in (0.25, 0.5, 1)) / 3

    found, exact = fitting.squared_mmd(x, y), mean(x, x) + mean(y, y) - 2 * mean(x, y)
    torch.testing.assert_close(found, exact, rtol=0.02, atol=0)
    slope, exact_slope = (torch.autograd.grad(loss.sum(), x)[0] for loss in (found, exact))
    assert (slope - exact_slope).norm() < 0.05 * exact_slope.norm()


def test_a_short_training_finds_most_of_the_kernel(example, tmp_path):
    options = ["--steps=50", "--size=1000", "--particles=400", f"--out={tmp_path}"]
    kernel, error = example("recover_kernel").main(options)
    assert error < 0.5  # No interaction scores 1.
    # The pull between the two clusters is learned first; the peak at 2 takes longer.
    assert kernel(torch.zeros(1), torch.tensor([3.5])).item() == pytest.approx(0.757, abs=0.25)
    scalars = logged(tmp_path, "recover_kernel")
    assert scalars["kernel_error"] == pytest.approx([error])
    assert scalars["loss"][-1] < scalars["loss"][0]


def test_a_drifting_population_is_fitted_from_a_table(example, tmp_path):
    """It moves at speed 10, seen at uneven times, in unequal numbers and in shuffled rows."""
    random = np.random.default_rng(0)
    days = random.permutation(np.repeat([2, 3, 6], [300, 401, 350]))
    rows = np.c_[100 + 10 * days + random.normal(0, 4, len(days)), days]
    np.savetxt(table := tmp_path / "cells.csv", rows, delimiter=",", header="size,day", comments="")
    options = ["--time=day", "--columns=size", "--steps=20", "--particles=100", f"--out={tmp_path}"]
    distances = example("fit_snapshots").main([str(table), *options])
    # A shift's Wasserstein distance is its length, here with a standard error of 0.45.
    assert distances["no movement"].tolist() == pytest.approx([10, 30], abs=1.8)
    assert 0 < distances["sampling floor"].min() <= distances["sampling floor"].max() < 1.8
    scalars = logged(tmp_path, "fit_snapshots")
    for name in "no interaction", "mean field":
        assert (distances[name] < distances["no movement"] / 3).all()
        assert scalars[f"distance/{name}"] == pytest.approx([distances[name].mean().item()])
        assert scalars[f"loss/{name}"][-1] < scalars[f"loss/{name}"][0]


def test_a_table_may_have_any_number_of_coordinates(example, tmp_path):
    random, names = np.random.default_rng(0), [f"gene{i}" for i in range(8)]
    days = np.repeat([0, 1], 200)[:, None]
    rows = np.c_[days, days + random.normal(0, 1, (400, 8))]
    header = ",".join(["samples", *names])
    np.savetxt(table := tmp_path / "cells.csv", rows, delimiter=",", header=header, comments="")
    options = ["--columns", *names, "--steps=25", "--particles=100", f"--out={tmp_path}"]
    distances = example("fit_snapshots").main([str(table), *options])
    assert distances["mean field"] < distances["no movement"] / 2


def test_stein_descent_finds_the_posterior(example):
    errors = example("stein_descent").main(["--particles=400", "--dim=5", "--steps=60"])
    assert min(errors["the prior"]) > 0.5
    assert max(errors["the particles"]) < 0.03


def test_a_short_training_nears_the_riccati_control(example, tmp_path):
    options = ["--steps=40", "--dim=1", "--particles=16", f"--out={tmp_path}"]
    results = example("mean_field_control").main(options)
    assert results["cost"] == pytest.approx(results["optimal_cost"], rel=0.05)
    assert results["control_error"] < 0.25
    assert logged(tmp_path, "mean_field_control")["cost"] == pytest.approx([results["cost"]])


def test_the_calibrated_smile_is_flat(example):
    smiles = example("local_volatility").main(["--particles=20000", "--steps=40"])
    assert smiles["calibrated"] == pytest.approx([20] * 8, abs=1)
    assert smiles["Heston"][0] > 23 > 15 > smiles["Heston"][-1]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (None, [], "No such file"),
        (["0,1,2", "1,2,3"] * 20, ["--time=day"], "there is no column 'day'"),
        (["0,1,2", "1,2,3"] * 20, ["--steps=0"], "at least 1, got 0"),
        (["0,1,2", "1,,3"] * 20, [], "line 3, column 'x1'"),
        (["0,1,2", "0,2,3"] * 20, [], "different times, not 1"),
        ([f"{i},1,2" for i in range(60)], [], "different times, not 60"),
        (["0,1,2"] * 20 + ["7,2,3"], [], "at 7 has too few rows, 1"),
        (["0,1,2", "1,1,2"] * 20, [], "all rows are one point"),
    ],
)
def test_a_bad_table_is_refused_with_the_reason(example, tmp_path, capsys, rows, options, message):
    table = tmp_path / "cells.csv"
    if rows is not None:
        table.write_text("\n".join(["samples,x1,x2", *rows]))
    with pytest.raises(SystemExit, match="2"):
        example("fit_snapshots").main([str(table), f"--out={tmp_path}", *options])
    assert message in capsys.readouterr().err
