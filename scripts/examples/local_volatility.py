"""Calibrate a local stochastic volatility model to a flat smile of 20 %.

The variance V is Heston's, and the spot has the variance 0.04 V / E[V | S]. By Gyöngy's theorem
the spot then has the law that it has under Black-Scholes, at every time.
"""

import argparse
import math

import torch
from scipy.optimize import brentq
from scipy.stats import norm

import torchmv as mv

TARGET, KAPPA, THETA, XI, RHO = 0.04, 1.5, 0.04, 0.5, -0.7
STRIKES = (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4)


class Heston(mv.SDE):
    """The state is (log S, V). Where V has fallen below 0, the coefficients take it as 0."""

    noise_dim = 2

    def spot_variance(self, x, law):
        return x[..., 1].clamp(min=0)

    def drift(self, t, x, law):
        spot, v = law.once(self.spot_variance, x), x[..., 1].clamp(min=0)
        return torch.stack([-spot / 2, KAPPA * (THETA - v)], -1)

    def diffusion(self, t, x, law):
        spot, v = law.once(self.spot_variance, x), x[..., 1].clamp(min=0)
        sizes = torch.stack([spot.sqrt(), XI * v.sqrt()], -1)
        return sizes[..., None] * x.new_tensor([[1, 0], [RHO, (1 - RHO**2) ** 0.5]])


class Calibrated(Heston):
    """E[V | S] is a kernel regression of V on log S over the particles."""

    def __init__(self, width):
        super().__init__()
        self.near = mv.Convolution(lambda z: torch.exp(-((z / width) ** 2) / 2), tol=1e-2)

    def spot_variance(self, x, law):
        v = x[..., 1].clamp(min=0)
        expected = self.near.average(x[..., :1], law.map(lambda y: y[..., :1]), v)
        return TARGET * v / expected.clamp(min=1e-4)


def implied_volatility(spot, strike):
    """From the option that is out of the money, at t = 1, with S₀ = 1 and no interest."""
    sign = 1 if strike >= 1 else -1
    price = float((sign * (spot - strike)).clamp(min=0).mean())

    def gap(sigma):
        d = -math.log(strike) / sigma + sigma / 2
        return sign * (norm.cdf(sign * d) - strike * norm.cdf(sign * (d - sigma))) - price

    return brentq(gap, 1e-3, 2.0)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    x0 = torch.tensor([0.0, THETA]).repeat(options.particles, 1)
    models = {"Heston": Heston(), "calibrated": Calibrated(0.1 * options.particles**-0.2)}
    smiles = {}
    print("Implied volatility at t = 1, in %; the target is 20")
    print(f"{'strike':12}", *(f"{strike:6.1f}" for strike in STRIKES))
    for name, sde in models.items():
        spot = mv.solve(sde, x0, t1=1.0, dt=1 / options.steps, seed=options.seed).x[:, 0].exp()
        smiles[name] = [100 * implied_volatility(spot, strike) for strike in STRIKES]
        print(f"{name:12}", *(f"{volatility:6.2f}" for volatility in smiles[name]))
    return smiles


if __name__ == "__main__":
    main()
