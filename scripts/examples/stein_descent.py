"""Sample a Bayesian regression's posterior by Stein variational gradient descent.

The particles follow dX = E[k(X, Y) ∇log p(Y) + ∇_Y k(X, Y)] / E[k(X, Y)] dt. The divisor leaves
the fixed points alone, and keeps the particles in the tails from lagging behind. This posterior is
normal, so its mean and covariance are known.
"""

import argparse

import torch

import torchmv as mv

PRIOR_VARIANCE, STEP = 4.0, 0.6


class Stein(mv.SDE):
    """The descent for any score ∇log p, with the kernel exp(−|x − y|² / h²)."""

    def __init__(self, score, tol):
        super().__init__()
        self.score, self.smooth = score, mv.Radial(lambda r: torch.exp(-(r**2)), tol=tol)

    def drift(self, t, x, law):
        # h² is the mean squared distance between two particles.
        z = x - law.mean()
        h = (2 * law.mean(lambda _: z.square().sum(-1, keepdim=True))).sqrt()
        # ∇_y k = 2 (x − y) k / h², so one sum over the law gives all the terms.
        values = torch.cat([self.score(x) - 2 * z / h**2, torch.ones_like(x[..., :1])], -1)
        sums = self.smooth(x / h, law.map(lambda y: y / h), values)
        return sums[..., :-1] / sums[..., -1:] + 2 * z / h**2

    def diffusion(self, t, x, law):
        return 0.0


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=100_000)
    parser.add_argument("--dim", type=int, default=20)
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    torch.manual_seed(options.seed)
    dim, rows = options.dim, 10 * options.dim
    design = torch.randn(rows, dim) / rows**0.5
    observed = design @ (PRIOR_VARIANCE**0.5 * torch.randn(dim)) + torch.randn(rows)
    precision = design.T @ design + torch.eye(dim) / PRIOR_VARIANCE

    sde = Stein(lambda x: observed @ design - x @ precision, tol=1e-3)
    prior = PRIOR_VARIANCE**0.5 * torch.randn(options.particles, dim)
    solution = mv.solve(sde, prior, t1=STEP * options.steps, dt=STEP, callbacks=[mv.Progress()])

    covariance = precision.inverse()
    mean = observed @ design @ covariance
    sample = torch.distributions.MultivariateNormal(mean, covariance).sample([options.particles])
    errors = {}
    print(f"{'Relative error':20}{'mean':>10}{'covariance':>12}")
    for name, x in {"the prior": prior, "the particles": solution.x, "exact draws": sample}.items():
        law = mv.Law(x)
        pairs = (law.mean(), mean), (law.covariance(), covariance)
        errors[name] = [float((found - exact).norm() / exact.norm()) for found, exact in pairs]
        print(f"{name:20}{errors[name][0]:10.1e}{errors[name][1]:12.1e}")
    print(f"Error of the field against exact sums: {solution.error:.1e}")
    return errors


if __name__ == "__main__":
    main()
