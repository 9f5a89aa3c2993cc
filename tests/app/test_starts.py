"""Initial clouds and populations, against their densities."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from torchmv._app import initial
from torchmv._app.config import dump, load

OWN = """
import torch
import torchmv as mv

class Noise(mv.SDE):
    def drift(self, t, x, law):
        return torch.zeros_like(x)
    def diffusion(self, t, x, law):
        return 1.0

def ring(count, radius: float = 1.0):
    angle = 6.283 * torch.rand(count, dtype=torch.float64)
    return radius * torch.stack([angle.cos(), angle.sin()], -1)

def short(count):
    return torch.zeros(count - 1, 2)
"""
TWO = "{populations: {hot: {mean: [3, 0], share: 0.8, label: 1}, cold: {name: point, label: -1}}}"


def drawn(cloud, dim, count=40_000, rows=None):
    text = f"model: m\ninitial: {cloud}\ndim: {dim}\nparticles: {count}\ndtype: float64"
    Path("cloud.yaml").write_text(text)
    config, _ = load(Path("cloud.yaml"))
    return initial.draw(config, rows or range(count), torch.device("cpu")).numpy()


def follows(sample, cdf):
    return stats.kstest(sample, cdf).pvalue > 1e-3


def test_points_on_a_sphere_are_uniform():
    x = drawn("{name: sphere, radius: 2, mean: [0, 0, 5]}", 3) - [0, 0, 5]
    np.testing.assert_allclose(np.linalg.norm(x, axis=-1), 2)
    assert all(follows(column, stats.uniform(-2, 4).cdf) for column in x.T)  # Archimedes.


def test_a_plummer_sphere_has_its_mass_profile_and_its_distribution_of_speeds():
    x, v = np.split(drawn("{name: plummer, scale: 2, mass: 3}", 6), 2, axis=-1)
    r, speed = np.linalg.norm(x, axis=-1), np.linalg.norm(v, axis=-1)
    assert follows(r, lambda r: r**3 / (r**2 + 4) ** 1.5)
    q = np.linspace(0, 1, 2001)
    cdf = integrate.cumulative_trapezoid(q**2 * (1 - q**2) ** 3.5, q, initial=0)
    escape = np.sqrt(2 * 3 / np.sqrt(r**2 + 4))
    assert follows(speed / escape, lambda s: np.interp(s, q, cdf / cdf[-1]))
    assert follows((x * v).sum(-1) / (r * speed), stats.uniform(-1, 2).cdf)
    # The virial theorem: the kinetic energy is 3π G M² / 64 a.
    assert (speed**2).mean() / 2 == pytest.approx(3 * math.pi * 3 / (64 * 2), rel=0.015)


@pytest.mark.parametrize(("quiet", "noise"), [("false", 0.015), ("true", 1e-6)])
def test_a_perturbed_maxwellian_has_its_ripple(quiet, noise):
    keys = f"period: 10, amplitude: 0.4, mode: 2, mean: 1, std: 0.5, quiet: {quiet}"
    x, v = drawn(f"{{name: maxwellian, {keys}}}", 2).T
    assert 0 <= x.min() < x.max() < 10
    modes = [np.exp(2j * math.pi * k * x / 10).mean() for k in (1, 2, 3, 4)]
    assert modes == pytest.approx([0, 0.2, 0, 0], abs=noise)
    assert follows(v[x < 3], stats.norm(1, 0.5).cdf)


@pytest.mark.parametrize(
    ("cloud", "dim"),
    [(TWO, 3), ("plummer", 6), ("sphere", 4), ("{name: maxwellian, quiet: true}", 2)],
)
def test_ranks_draw_the_rows_of_one_cloud(cloud, dim):
    parts = [drawn(cloud, dim, 101, range(*ends)) for ends in [(0, 7), (7, 90), (90, 101)]]
    np.testing.assert_allclose(np.concatenate(parts), drawn(cloud, dim, 101), rtol=1e-13)


def test_populations_from_a_law_a_file_and_a_function(torchmv, write):
    write("own.py", OWN)
    write("few.csv", "x,y\n7,8\n9,10\n")
    write(
        "run.yaml",
        """model: own.Noise
initial:
  populations:
    drawn: {name: normal, mean: [-5, 0], std: 0.1, share: 0.25, label: 0}
    read: {path: few.csv, label: 1}
    made: {name: own.ring, radius: 2, label: 2}""",
    )
    torchmv("run run.yaml t1=0 particles=202 initial.populations.made.radius=3 --out out")
    x = np.load("out/particles.npy")
    assert x[:, 2].tolist() == [0] * 50 + [1] * 2 + [2] * 150
    assert x[:50, :2].mean(0) == pytest.approx([-5, 0], abs=0.05)
    assert x[50:52, :2].tolist() == [[7, 8], [9, 10]]
    np.testing.assert_allclose(np.linalg.norm(x[52:, :2], axis=-1), 3, rtol=1e-6)
    torchmv("run out/config.yaml --out again")
    assert np.array_equal(np.load("again/particles.npy"), x)


def test_populations_of_one_kind_are_independent():
    x = drawn("{populations: {a: normal, b: normal}}", 1)[:, 0]
    assert abs(np.corrcoef(*np.split(x, 2))[0, 1]) < 0.03


def test_populations_survive_being_stored():
    Path("a.yaml").write_text(f"model: m\ninitial: {TWO}")
    config, _ = load(Path("a.yaml"))
    Path("b.yaml").write_text(dump(config))
    assert load(Path("b.yaml"))[0] == config


REFUSED = {
    "{a: {label: 1}, b: {}}": "give all as many",
    "{a: {share: 1}, b: {}}": "leave none for the others",
    "{a: {share: 0.5, count: 3}}": "has a share and a count",
    "{a: {count: 300}, b: {}}": "b gets none of the 200 particles",
    "{a: {mean: [1, 2]}, b: {name: plummer}}": "gives 6 coordinates, but",
    "{a: {name: own.short}}": "needs a real array (200, d) from own.short, not (199, 2)",
    "{a: {name: own.ring, radis: 1}}": "did you mean 'radius'",
    "[normal, point]": "must hold keys and values",
    "{}": "needs a population",
}


@pytest.mark.parametrize(("populations", "message"), REFUSED.items(), ids=REFUSED)
def test_bad_populations_are_refused(torchmv, write, populations, message):
    write("own.py", OWN)
    write("run.yaml", f"model: own.Noise\ninitial: {{populations: {populations}}}")
    assert message in torchmv("run run.yaml --out out", 1).err
    assert not Path("out").exists()


def test_a_run_that_goes_on_from_the_particles_of_another_has_fresh_noise(torchmv, write):
    write("own.py", OWN)
    write("run.yaml", "model: own.Noise\ninitial: point")
    torchmv("run run.yaml particles=1e4 dt=0.25 t1=1 --out one")
    torchmv("run one/config.yaml initial.path=one/particles.npy t0=1 t1=2 --out two")
    assert np.load("two/particles.npy").var() == pytest.approx(2, rel=0.05)  # A replay gives 4.
