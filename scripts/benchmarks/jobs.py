"""Solves as a user would write them, which run unchanged with the first release."""

import torch

import torchmv as mv

DT, SIGMA = 0.01, 0.1


def cloud(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0))


def gaussian_force(x, y):
    z = x - y
    return -z * torch.exp(-z.square().sum(-1, keepdim=True) / 2)


def projected(count, dim, steps):
    """A job that returns the final cloud and the measured error."""
    sde, x0 = mv.McKeanVlasov(mv.Projected(gaussian_force), SIGMA), cloud(count, dim)

    def job():
        solution = mv.solve(sde, x0, t1=steps * DT, dt=DT, seed=0)
        return solution.x, solution.error

    return job


def training(count, dim, steps):
    """A job that returns the gradient of a network's parameters."""
    torch.manual_seed(0)
    kernel, x0 = mv.NeuralKernel(dim), cloud(count, dim)
    layer = mv.MeanFieldLayer(
        mv.McKeanVlasov(mv.Projected(kernel), SIGMA), t1=steps * DT, dt=DT, seed=0
    )

    def job():
        gradients = torch.autograd.grad((layer(x0) - 1).square().mean(), list(kernel.parameters()))
        return torch.cat([gradient.flatten() for gradient in gradients])

    return job
