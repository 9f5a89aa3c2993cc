"""What the gallery's pictures share."""

from functools import partial

import matplotlib.pyplot as plt

import torchmv as mv

COLORS = ["#1f5fa8", "#e2571e", "#2e8b57", "#8e5bb5"]
THEORY = {"color": "black", "linestyle": "--", "linewidth": 1.1}

solve = partial(mv.solve, seed=0, compile=False)


def panels():
    return plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")[1]


def legend(axes, name, **options):
    axes.plot([], [], label=name, **THEORY)
    axes.legend(**options)
