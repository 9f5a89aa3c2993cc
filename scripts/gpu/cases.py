"""The solves whose code for a GPU is examined."""

import torch

import torchmv as mv

INTERACTIONS = ("Projected", "Convolution")


def force(z):
    return -z * torch.exp(-z.square().sum(-1, keepdim=True) / 4)


def model(name, **settings):
    """The Gaussian force as a user would write it."""
    kernel = force if name == "Convolution" else lambda x, y: force(x - y)
    return mv.McKeanVlasov(getattr(mv, name)(kernel, **settings), 0.5)


def cloud(count, dim):
    return torch.randn(count, dim, generator=torch.Generator().manual_seed(0))


def add_arguments(parser, particles):
    parser.add_argument("--interactions", nargs="+", default=INTERACTIONS, choices=INTERACTIONS)
    parser.add_argument("--dims", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--particles", type=int, default=particles)
