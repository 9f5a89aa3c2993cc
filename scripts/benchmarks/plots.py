"""Time against N, and error against time."""

from pathlib import Path

import fields
import matplotlib.pyplot as plt
import peers
import solvers
from timing import in_turn

import torchmv as mv

IMAGES = Path(__file__).parents[2] / "docs" / "images"


def _timed(job, rounds):
    ((_, result, times),) = in_turn({"job": job}, min(rounds, 3)).values()
    return min(times), result


def time_against_size(rounds):
    model, steps = mv.models.GaussianConvolution(), 50
    direct = mv.McKeanVlasov(mv.Direct(fields.gaussian), 0.1)
    contenders = {
        "torchmv": lambda x: solvers.ours(model, x, steps),
        "JAX": lambda x: peers.with_scan(peers.convolution, 0.1, x, steps),
        "torchsde": lambda x: peers.with_torchsde(peers.convolution, 0.1, x, steps),
        "all pairs, mv.Direct": lambda x: solvers.ours(direct, x, steps),
    }
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for name, job in contenders.items():
        counts = [100, 1000, 10**4, 10**5, 10**6][: 3 if "pairs" in name else None]
        times = [_timed(job(solvers.cloud(count)), rounds)[0] / steps * 1e3 for count in counts]
        axes.loglog(counts, times, "o-" if "torchmv" in name else "s--", label=name)
    axes.set(xlabel="particles", ylabel="ms a step", title="The convolution model, K = 20, float32")
    axes.legend()
    figure.savefig(IMAGES / "time-against-size.png")


def error_against_time(rounds):
    x, kernel = fields.cloud(10**5, 2).double(), fields.gaussian
    contenders = {
        "Projected, tol = 1e-2 to 1e-10": [
            mv.Projected(kernel, tol=10**-k) for k in (2, 4, 6, 8, 10)
        ],
        "Convolution, tol = 1e-2 to 1e-8": [
            mv.Convolution(lambda z: kernel(z, 0), tol=10**-k) for k in (2, 4, 6, 8)
        ],
        "RandomBatch, size = 4 to 256": [mv.RandomBatch(kernel, size) for size in (4, 32, 256)],
    }
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for name, interactions in contenders.items():
        runs = [_timed(fields.evaluation(interaction, x), rounds) for interaction in interactions]
        errors = [fields.true_error(kernel, x, field, 300) for _, field in runs]
        axes.loglog([1e3 * time for time, _ in runs], errors, "o-", label=name)
    pairs, _ = _timed(peers.gaussian_by_compiled_torch(x), 1)
    axes.axvline(1e3 * pairs, color="grey", linestyle="--", label="all pairs, compiled")
    title = "A Gaussian kernel in the plane, N = 10⁵, float64"
    axes.set(xlabel="ms a field", ylabel="relative error", title=title)
    axes.legend()
    figure.savefig(IMAGES / "error-against-time.png")
