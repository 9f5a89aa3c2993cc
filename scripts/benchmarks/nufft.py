"""The peer for smooth kernels: Fourier summation by FINUFFT."""

import math

import finufft
import numpy as np
import torch

MODES, PERIOD = 22, 16.0


def gaussian_force_by_finufft(x, eps=1e-4):
    """A job that gives `jobs.gaussian_force` (N, d) on a standard normal float32 cloud x.

    The plans are made once. The points are set in each call, since they move in each step.
    """
    count, dim = x.shape
    options = {"eps": eps, "dtype": "complex64", "nthreads": torch.get_num_threads()}
    to_modes = finufft.Plan(1, (MODES,) * dim, isign=-1, **options)
    to_points = finufft.Plan(2, (MODES,) * dim, n_trans=(dim + 1) // 2, isign=1, **options)
    line = (np.arange(MODES) - MODES // 2) * (2 * math.pi / PERIOD)
    k = np.stack(np.meshgrid(*[line] * dim, indexing="ij"))
    # The force is the gradient of a Gaussian. One complex transform carries two real components.
    force = 1j * k * (2 * math.pi) ** (dim / 2) * np.exp(-(k**2).sum(0) / 2) / PERIOD**dim
    pairs = [force[i] + (1j * force[i + 1] if i + 1 < dim else 0) for i in range(0, dim, 2)]
    transfer = np.stack(pairs).astype(np.complex64)
    masses, points = np.full(count, 1 / count, np.complex64), x.cpu().numpy()

    def job():
        angles = [points[:, axis] * np.float32(2 * math.pi / PERIOD) for axis in range(dim)]
        to_modes.setpts(*angles)
        to_points.setpts(*angles)
        packed = to_points.execute(transfer * to_modes.execute(masses)).reshape(-1, count)
        parts = [part for row in packed for part in (row.real, row.imag)]
        return torch.from_numpy(np.stack(parts[:dim])).T

    return job
