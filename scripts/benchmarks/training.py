"""A training step with a neural kernel, beside torchsde with all pairs; and recomputation."""

import statistics

import peers
import torch
import torchsde
from fields import cloud
from timing import DEVICE, in_fresh_process, in_turn, ratio, round_off, row, table

import torchmv as mv

STEPS, DT, SIGMA = 4, 0.125, 0.1


def training_step(kernel, path):
    """A job that returns the gradient of the kernel's parameters."""

    def job():
        loss = (path() - 1).square().mean()
        return torch.cat(
            [g.flatten() for g in torch.autograd.grad(loss, list(kernel.parameters()))]
        )

    return job


def against_torchsde(rounds):
    columns = "d", "torchmv, ms", "torchsde, s", "speed-up", "gradient's error", "N = 10⁵, ms"
    table(f"A training step: NeuralKernel(d, (32, 32)), N = 2,000, {STEPS} steps", *columns)
    for dim in (1, 2):
        row(dim, *_one_dimension(dim, min(rounds, 3)))


def _one_dimension(dim, rounds):
    torch.manual_seed(0)
    kernel, x0, large = mv.NeuralKernel(dim).to(DEVICE), cloud(2000, dim), cloud(10**5, dim)
    sde = mv.McKeanVlasov(mv.Projected(kernel), SIGMA)
    pairs = peers.Additive(lambda y: kernel(y[:, None], y[None]).mean(1), SIGMA)
    noise = torchsde.BrownianInterval(0.0, STEPS * DT, x0.shape, device=DEVICE, dt=DT, entropy=0)
    layer = mv.MeanFieldLayer(sde, t1=STEPS * DT, dt=DT, seed=0)
    paths = {
        "ours": lambda: layer(x0),
        "torchsde": lambda: peers.torchsde_path(pairs, x0, STEPS, DT, noise),
        "large": lambda: layer(large),
    }
    jobs = {name: training_step(kernel, path) for name, path in paths.items()}
    (*_, times), (_, exact, theirs), (*_, larger) = in_turn(jobs, rounds).values()
    dw = torch.stack([noise(k * DT, (k + 1) * DT) for k in range(STEPS)])
    same = training_step(kernel, lambda: mv.solve(sde, x0, t1=STEPS * DT, dt=DT, increments=dw).x)
    error = (same() - exact).norm() / exact.norm()
    ours, other, large = (statistics.median(t) for t in (times, theirs, larger))
    milliseconds = round_off(ours * 1e3), round_off(large * 1e3)
    return milliseconds[0], round_off(other), ratio(theirs, times), f"{error:.1e}", milliseconds[1]


def recomputation(rounds):
    columns = "model", "added memory, MB", "forward and backward / forward"
    table("recompute=True through 1,000 steps of 10⁵ particles", *columns)
    for model in ("convolution", "network"):
        found = in_fresh_process("recompute", model)
        row(model, round_off(found["bytes"] / 1e6), round_off(found["both"] / found["forward"]))
