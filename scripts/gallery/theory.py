"""Mean-field limits that `torchmv.exact` does not hold, computed without particles."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

CRITICAL_NOISE = 2 * math.sqrt(2) * math.gamma(3 / 4) / math.gamma(1 / 4)


def convolution_densities(times, sigma):
    """Solve the convolution model's Fokker-Planck equation from N(0, 1), by Fourier modes.

    Return a grid (n,) and the densities on it, of shape (times, n).
    """
    x, dx = np.linspace(-12, 12, 512, endpoint=False, retstep=True)
    k = 2 * np.pi * np.fft.rfftfreq(len(x), dx)
    kernel = math.sqrt(2 * math.pi) * np.exp(-(k**2) / 2)

    def rate(_, p):
        modes = np.fft.rfft(p)
        flux = np.fft.rfft(p * np.fft.irfft(kernel * modes))
        return np.fft.irfft(-1j * k * flux - (sigma * k) ** 2 / 2 * modes)

    start = np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)
    return x, solve_ivp(rate, (0, times[-1]), start, t_eval=times, rtol=1e-8, atol=1e-11).y.T


def double_well_density(x, mean, sigma):
    """Return Desai-Zwanzig's stationary density at coupling 1 given its mean, on an even grid."""
    exponent = 2 * (mean * x - x**4 / 4) / sigma**2
    density = np.exp(exponent - exponent.max())
    return density / np.trapezoid(density, x)


def double_well_mean(sigma):
    """Return the largest mean that its own stationary density reproduces."""
    x = np.linspace(-4, 4, 2001)

    def excess(mean):
        return np.trapezoid(x * double_well_density(x, mean, sigma), x) - mean

    return brentq(excess, 1e-5, 2) if excess(1e-5) > 0 else 0.0
