"""Real gloo processes on loopback that run one function after another, and problems to share."""

import importlib
import inspect
import multiprocessing
import os
import pickle
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from monitoring.helpers import cloud
from support import plans_on_small_clouds
from torch import nn

import torchmv as mv

N = 1201
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
# Seconds after which a rank counts as hanging. Gloo's own limit is longer, so it hides nothing.
PATIENCE = 120

# The slow imports happen once, and every rank is forked from them.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["pytest", "torchmv._monitoring.sinks", "matplotlib.backends.backend_agg", "torch._dynamo"]
)


class World:
    """`size` processes in one group. They meet through the file `store`."""

    def __init__(self, size, store):
        self.pipes, self.processes = [], []
        for rank in range(size):
            ours, theirs = _CONTEXT.Pipe()
            process = _CONTEXT.Process(target=_serve, args=(rank, size, store, theirs), daemon=True)
            process.start()
            theirs.close()
            self.pipes.append(ours)
            self.processes.append(process)

    def attempt(self, case, *arguments, fatal=False):
        """For each rank, what `case(group, *arguments)` returned or raised; None if it died.

        With `fatal`, an error ends its process, as it does in a script.
        """
        module = Path(inspect.getfile(inspect.unwrap(case))).stem
        for pipe in self.pipes:
            pipe.send((module, case.__name__, arguments, fatal))
        answers = []
        for rank, pipe in enumerate(self.pipes):
            if not pipe.poll(PATIENCE):
                self.close()
                raise TimeoutError(f"Rank {rank} hangs in {case.__name__}.")
            try:
                answers.append(pickle.loads(pipe.recv_bytes()))
            except EOFError:
                answers.append(None)
        return answers

    def run(self, case, *arguments):
        """Each rank's result. An error on any is raised here."""
        answers = self.attempt(case, *arguments)
        for answer in answers:
            if isinstance(answer, BaseException):
                raise answer
        return answers

    def close(self):
        for process in self.processes:
            process.kill()
            process.join()


def _serve(rank, size, store, pipe):
    os.environ.update(LOOPBACK)
    torch.set_num_threads(1)
    plans_on_small_clouds().start()
    warnings.simplefilter("error", mv.AccuracyWarning)
    limit = timedelta(seconds=5 * PATIENCE)
    dist.init_process_group("gloo", f"file://{store}", limit, world_size=size, rank=rank)
    while True:
        module, name, arguments, fatal = pipe.recv()
        try:
            answer = getattr(importlib.import_module(module), name)(dist.group.WORLD, *arguments)
        except BaseException as error:
            answer = error
        pipe.send_bytes(pickle.dumps(answer))
        if fatal and isinstance(answer, BaseException):
            return


def rank(group):
    return 0 if group is None else group.rank()


def share(group, whole, axis=-2):
    """This rank's particles. Shares are uneven, and of three ranks the second holds just one."""
    third = whole.shape[axis] // 3
    cuts = [[], [third], [2 * third, 2 * third + 1]][0 if group is None else group.size() - 1]
    return whole.tensor_split(cuts, axis)[rank(group)].clone()


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-10)


def bump(z):
    return -z * torch.exp(-z.square().sum(-1, keepdim=True) / 4)


class Coupled(mv.SDE):
    """A learnable multiple of any field, in the drift and in the diffusion."""

    def __init__(self, interaction, valued=False):
        super().__init__()
        self.interaction, self.valued = interaction, valued
        self.strength = nn.Parameter(torch.tensor(0.8, dtype=torch.float64))

    def drift(self, t, x, law):
        return self.strength * self.interaction(x, law, x.cos() if self.valued else None)

    def diffusion(self, t, x, law):
        return 0.5 + 0.1 * self.strength * law.mean(torch.sin)


def projected(*basis):
    return mv.Projected(lambda x, y: bump(x - y), *basis)


def separable():
    return mv.Separable(
        lambda x: torch.stack([x.cos(), -x.sin()], -1),
        lambda y: torch.stack([y.sin(), y.cos()], -1),
    )


class Populations(Coupled):
    """Fields and moments of laws from `where` and `reweight`, which some ranks hold nothing of."""

    def drift(self, t, x, law):
        right, tilted = law.where(x[..., 0] > 1), law.reweight(-self.strength * x.square().sum(-1))
        return self.interaction(x, right) - self.interaction(x, tilted) * right.covariance()[..., 0]


class Stiff(Coupled):
    def drift(self, t, x, law):
        return 100 * self.strength * (law.mean() - x**3) + self.interaction(x, law)


def walled():
    walls = mv.Absorbing(-1.0, 1.5)
    return mv.McKeanVlasov(separable(), 1.0, common_diffusion=0.4, boundary=walls)


# For each problem: its model, the shape of its state, and settings of the solve.
PROBLEMS = {
    "expansion": (lambda: mv.models.GaussianConvolution(), (N, 1), {}),
    "fixed basis": (lambda: Coupled(projected(mv.Chebyshev(30, -7.0, 7.0))), (N, 1), {}),
    "projected": (lambda: Coupled(projected()), (N, 1), {}),
    "projected, plane": (lambda: Coupled(projected()), (N, 2), {"t1": 0.03}),
    "projected, few": (lambda: Coupled(projected()), (7, 1), {}),
    "network": (lambda: Coupled(mv.Projected(mv.NeuralKernel(1, (8,)).double())), (N, 1), {}),
    "convolution": (lambda: Coupled(mv.Convolution(bump)), (N, 1), {}),
    "convolution, plane": (lambda: Coupled(mv.Convolution(bump, tol=1e-2)), (N, 2), {"t1": 0.03}),
    "circle": (lambda: Coupled(mv.Convolution(torch.sin, period=2 * torch.pi)), (N, 1), {}),
    "separable, heun": (lambda: mv.McKeanVlasov(separable(), 0.5), (N, 1), {"scheme": "heun"}),
    "values, batch": (lambda: Coupled(projected(), valued=True), (2, N, 1), {}),
    "weights": (lambda: Coupled(projected()), (2, N, 1), {"weights": cloud(2, N, seed=3).abs()}),
    "common noise": (lambda: mv.McKeanVlasov(projected(), 0.5, common_diffusion=0.4), (N, 1), {}),
    "populations": (lambda: Populations(projected()), (N, 1), {"t1": 0.04}),
    "absorbing": (walled, (2, N, 1), {"t1": 0.04}),
    "implicit": (lambda: Stiff(separable()), (40, 1), {"t1": 0.02, "scheme": "implicit"}),
}


def problem(group, name):
    """This rank's arguments of `run`."""
    model, shape, settings = PROBLEMS[name]
    torch.manual_seed(0)
    # Sorted, so that no rank's share looks like the whole cloud.
    x0 = share(group, cloud(*shape).sort(-2).values)
    settings = {"sde": model(), "x0": x0, "t1": 0.12, "group": group} | settings
    if "weights" in settings:
        settings["weights"] = share(group, settings["weights"], -1)
    return settings
