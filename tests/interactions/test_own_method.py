"""A user's own method, which has no estimate of its error."""

import torch

import torchmv as mv


class Lines(mv.Method):
    """The exact field at evenly spaced marks, joined by straight lines."""

    def plan(self, query):
        return 4

    def apply(self, query, intervals):
        low, high = query.x.aminmax()
        field = query.sums(
            torch.linspace(low, high, intervals + 1)[:, None], query.y, query.masses()
        )
        place = (query.x - low) / (high - low) * intervals
        left = place[:, 0].long().clamp(max=intervals - 1)
        return torch.lerp(field[left], field[left + 1], place - left[:, None])

    def refine(self, query, intervals, error):
        return 2 * intervals


def test_it_meets_tol_at_every_step_while_the_cloud_spreads():
    def kernel(x, y):
        return torch.tanh(y - x)

    errors = {}

    class Spreading(mv.SDE):
        def __init__(self):
            super().__init__()
            self.pull = mv.Approximation(kernel, Lines(), tol=1e-3)

        def drift(self, t, x, law):
            field, k = self.pull(x, law), kernel(x[:, None], x[None])
            errors[float(t)] = ((field - k.mean(1)).square().mean() / k.square().mean()).sqrt()
            return field + x

        def diffusion(self, t, x, law):
            return 0.5

    x0 = torch.randn(1500, 1, generator=torch.Generator().manual_seed(0))
    mv.solve(Spreading(), x0, t1=1.5, dt=0.05, seed=1)
    assert 1e-4 < max(errors.values()) < 1e-3
