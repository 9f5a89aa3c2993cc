"""The model of the stored run folder, run_v1."""

import torch

import torchmv as mv


class Spreading(mv.McKeanVlasov):
    def __init__(self, sigma: float = 1.0):
        bump = mv.Projected(lambda x, y: torch.exp(-((x - y) ** 2) / 2), tol=1e-8)
        super().__init__(bump, sigma)
