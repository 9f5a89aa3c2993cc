"""Mean-field limits that `torchmv.exact` does not hold, computed without particles."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erfi, ndtr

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


def vicsek_order(coupling):
    """Return the stationary |Eω| at σ² = 2: the largest root of r = coth(kr) − 1 / (kr)."""

    def excess(r):
        return 1 / math.tanh(coupling * r) - 1 / (coupling * r) - r

    return brentq(excess, 1e-3, 1) if excess(1e-3) > 0 else 0.0


def neuron_density(v, current):
    """Return the stationary density of V over the firing rate, at σ² = 2, reset 1, threshold 2."""

    def primitive(w):
        return math.sqrt(math.pi / 2) * erfi((w - current) / math.sqrt(2))

    return np.exp(-((v - current) ** 2) / 2) * (primitive(2) - primitive(np.maximum(v, 1)))


def firing_rate(coupling):
    """Return the least rate at which that density has mass 1."""
    v, rate = np.linspace(-8, 2, 4001), 0.0
    for _ in range(200):
        rate = 1 / np.trapezoid(neuron_density(v, coupling * rate), v)
    return rate


def population_means(times, start, sigma):
    """Return the two populations' means (times, 2). From points, each law stays normal."""

    def rate(t, mean):
        variance = sigma**2 / 2 * (1 - math.exp(-2 * t))
        return [[15, -12], [16, -5]] @ ndtr(mean / math.sqrt(1 + variance)) + [0, -3] - mean

    return solve_ivp(rate, (0, times[-1]), start, t_eval=times, rtol=1e-8).y.T
