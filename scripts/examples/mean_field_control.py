"""Train a neural policy for a linear-quadratic mean-field control problem, against Riccati.

The agents follow dX = (a X + b EX + u) dt + σ dW on [0, 1]. A planner minimises
E[∫ (q |X − EX|² + p |EX|² + |u|²) dt + |X₁|²] over feedbacks u(t, X, EX).
"""

import argparse
from pathlib import Path

import lightning
import matplotlib.pyplot as plt
import torch
from fitting import Training, count, fit, publish
from lightning.pytorch.loggers import TensorBoardLogger
from scipy.integrate import solve_ivp
from torch import nn

import torchmv as mv

A, B, SIGMA, Q, P = 0.3, 0.7, 0.5, 4.0, 1.0


class Agents(mv.SDE):
    def __init__(self, dim):
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(2 * dim + 1, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, dim)
        )

    def control(self, t, x, law):
        mean = law.mean().expand_as(x)
        return self.network(torch.cat([t.expand_as(x[..., :1]), x - mean, mean], -1))

    def drift(self, t, x, law):
        return A * x + B * law.mean() + self.control(t, x, law)

    def diffusion(self, t, x, law):
        return SIGMA

    def running_cost(self, t, x, law):
        mean = law.mean()
        return (Q * (x - mean) ** 2 + P * mean**2 + self.control(t, x, law) ** 2).sum(-1)


class Planner(Training):
    def cost(self, x0, save_at=None):
        """Each population's cost, and the solution."""
        solution = self.layer.solve(x0, integrand=self.layer.sde.running_cost, save_at=save_at)
        return (solution.integral + solution.x.square().sum(-1)).mean(-1), solution

    def loss(self, x0):
        return self.cost(x0)[0].mean()


def riccati(times):
    """The optimal gains on X − EX and on EX, and the cost of the noise still to come, (3, T)."""

    def slope(t, y):
        return y[0] ** 2 - 2 * A * y[0] - Q, y[1] ** 2 - 2 * (A + B) * y[1] - P, -(SIGMA**2) * y[0]

    solution = solve_ivp(slope, (1, 0), (1, 1, 0), rtol=1e-8, dense_output=True)
    return torch.tensor(solution.sol(times)).float()


def optimal_cost(x0):
    spread, mean, noise = riccati(0.0).tolist()
    return (spread * x0.var(-2, correction=0) + mean * x0.mean(-2) ** 2 + noise).sum(-1)


def populations(systems, particles, dim):
    return 0.5 * torch.randn(systems, particles, dim) + 0.7 * torch.randn(systems, 1, dim)


def picture(times, exact, learned):
    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for i, (name, colour) in enumerate({"X − EX": "#1f5fa8", "EX": "#e2571e"}.items()):
        axes.plot(times, exact[i], color=colour, label=f"on {name}, Riccati")
        axes.plot(times, learned[i], "o", color=colour, label=f"on {name}, learned")
    axes.set(xlabel="t", ylabel="gain", title="The feedback's gains")
    axes.legend(frameon=False)
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=count, default=500, help="training steps")
    parser.add_argument("--dim", type=count, default=4, help="coordinates of an agent")
    parser.add_argument("--particles", type=count, default=32, help="agents a population and step")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default="tb_logs", help="folder for the logs")
    options = parser.parse_args(arguments)
    lightning.seed_everything(options.seed, verbose=False)
    sde = Agents(options.dim)
    planner = Planner(mv.MeanFieldLayer(sde, t1=1.0, dt=0.1, scheme="heun"), rate=0.01)
    logger = TensorBoardLogger(options.out, "mean_field_control", default_hp_metric=False)
    fit(planner, lambda: populations(16, options.particles, options.dim), options.steps, logger)

    times, x0 = torch.linspace(0, 1, 11), populations(16, 1000, options.dim)
    with torch.no_grad():
        costs, solution = planner.cost(x0, times)
        u = sde.control(times.view(-1, 1, 1, 1), solution.xs, mv.Law(solution.xs))
    mean = solution.xs.mean(-2, keepdim=True).expand_as(u)
    parts, exact = torch.stack([solution.xs - mean, mean]).flatten(2), riccati(times.numpy())[:2]
    optimal, u = -(exact[..., None] * parts).sum(0), u.flatten(1)
    results = {
        "cost": float(costs.mean()),
        "optimal_cost": float(optimal_cost(x0).mean()),
        "control_error": float((u - optimal).norm() / optimal.norm()),
    }
    print(f"Cost {results['cost']:.3f}; Riccati's {results['optimal_cost']:.3f}")
    print(f"L² error of the control along the paths: {results['control_error']:.1%}")
    learned = -(parts * u).sum(-1) / parts.square().sum(-1)
    publish(logger, picture(times, exact, learned), results, options.steps)
    return results


if __name__ == "__main__":
    main()
