"""One peer of singular.py, at the loosest of its settings that meets the tolerance.

This file needs only NumPy and the peer. Each peer gives Σ z / |z|^d, for z = x − y.
"""

import importlib
import json
import sys
import time

import numpy as np


def fmm3dpy(peer, x, eps):
    return -4 * np.pi * peer.lfmm3d(eps=eps, sources=x.T, charges=np.ones(len(x)), pg=2).grad.T


def fmm2dpy(peer, x, eps):
    return peer.rfmm2d(eps=eps, sources=x.T, charges=np.ones(len(x)), pg=2).grad.T


def pytreegrav(peer, x, theta):
    options = {"theta": theta, "parallel": True, "method": "tree", "quadrupole": True}
    return -peer.Accel(x, np.ones(len(x)), **options)


def jaxfmm(peer, x, order):
    importlib.import_module("jax").config.update("jax_enable_x64", True)
    kifmm = importlib.import_module(f"{peer.__name__}.kifmm")
    tree = kifmm.setup(x, p=order)
    field = kifmm.evaluate_setup(tree, np.ones(len(x)), field=True)
    return 4 * np.pi * np.asarray(field)


SETTINGS = {
    jaxfmm: ("p", [4, 5, 6]),
    fmm3dpy: ("eps", [1e-2, 1e-3, 1e-4]),
    fmm2dpy: ("eps", [1e-2, 1e-3, 1e-4]),
    pytreegrav: ("θ", [0.5, 0.45, 0.4, 0.35, 0.3]),
}


def main(name, path):
    forces_by = next(function for function in SETTINGS if function.__name__ == name)
    peer, problem, (label, settings) = (
        importlib.import_module(name),
        np.load(path),
        SETTINGS[forces_by],
    )
    x, exact = problem["x"], problem["forces"]

    def timed(setting):
        start = time.perf_counter()
        forces = forces_by(peer, x, setting)[: len(exact)] / len(x)
        return time.perf_counter() - start, np.linalg.norm(forces - exact) / np.linalg.norm(exact)

    for setting in settings:
        seconds, error = timed(setting)
        if error <= problem["tol"]:
            break
    # The first run may have compiled.
    print(json.dumps([min(seconds, timed(setting)[0]), float(error), f"{label} = {setting:g}"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
