"""The paper's experiments and rates, at a small size."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "paper" / "experiments.py"
paper = SimpleNamespace(**runpy.run_path(str(SCRIPT)))


@pytest.mark.parametrize(
    ("count", "order", "medians"),
    [
        (100, 2, [0.108, 0.091, 0.072, 0.076, 0.085, 0.098]),
        (500, 1, [0.106, 0.092, 0.066, 0.054, 0.054, 0.058]),
        (500, 2, [0.103, 0.082, 0.051, 0.034, 0.032, 0.040]),
    ],
)
def test_the_density_errors_match_an_independent_simulation(count, order, medians):
    errors = paper.density_errors(count, order, [1, 2, 3, 4, 6, 10], systems=150)
    # The given medians are of 50 replications. A median's standard error is 1.25 σ / √n.
    tolerance = 4 * 1.25 * errors.std(1) * (1 / 50 + 1 / 150) ** 0.5 + 5e-4
    assert ((errors.median(1).values - errors.new_tensor(medians)).abs() < tolerance).all()


def test_the_error_decays_geometrically_in_the_order():
    errors, _, _ = paper.truncation(500, [1, 5, 10, 15, 20], systems=50, dt=0.2)
    medians = errors.median(1).values
    assert (medians[1:] < medians[:-1] / 8).all()
    # A system's farthest particles set its error, which so varies a thousandfold at order 20.
    # An independent simulation of one system, known to one digit, must lie among these.
    single = errors.new_tensor([1e-2, 7e-4, 2e-4, 2e-5, 3e-7])
    assert (errors.amin(1) < single).all()
    assert (single < errors.amax(1)).all()


def test_the_error_falls_as_the_root_of_the_number_of_particles():
    counts = [8, 32, 128, 512]
    assert paper.slope(counts, paper.sampling_errors(counts, 200)) == pytest.approx(-0.5, abs=0.06)


@pytest.mark.parametrize(("multiplicative", "order"), [(True, 0.5), (False, 1.0)])
def test_the_strong_order_in_the_step(multiplicative, order):
    steps = [8, 16, 32]
    errors = paper.step_errors(steps, 512, 50, 40, multiplicative=multiplicative)
    assert -paper.slope(steps, errors) == pytest.approx(order, abs=0.1)
