"""Radial, Attention and mmd on a law that three processes share, against one process."""

from unittest import mock

import pytest
import torch
from support import cloud
from worlds import World, share

import torchmv as mv
from torchmv._methods.lowrank import LowRank


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    made = World(3, tmp_path_factory.mktemp("world") / "store")
    yield made
    made.close()


def gaussian(r):
    return torch.exp(-(r**2) / 30)


INTERACTIONS = {
    "exact": lambda: mv.Radial(gaussian, vector=True),
    "singular": lambda: mv.Radial(lambda r: r**-2, vector=True),
    "low rank": lambda: mv.Radial(gaussian, vector=True, tol=1e-3),
    "attention": mv.Attention,
}


def path_and_gradients(group, name):
    count, ranks, apply = 2000 if name == "low rank" else 90, [], LowRank.apply
    x0 = share(group, cloud(count, 5).sort(0).values + cloud(count, 5, seed=1)).requires_grad_()
    weights = share(group, cloud(count, seed=2).exp(), -1).requires_grad_()
    sde = mv.McKeanVlasov(INTERACTIONS[name](), 0.1)
    with mock.patch.multiple(
        LowRank,
        cost=lambda self, query, plan: 1000 * plan["rank"],
        apply=lambda self, query, plan: ranks.append(plan) or apply(self, query, plan),
    ):
        x = mv.solve(sde, x0, t1=1.0, dt=0.5, seed=0, weights=weights, group=group).x
    assert bool(ranks) == (name == "low rank")
    return x.detach(), *torch.autograd.grad(x.sin().sum(), (x0, weights))


@pytest.mark.parametrize("name", INTERACTIONS)
def test_paths_and_gradients_agree(world, name):
    gaps = (1e-3, 1e-2, 3e-2) if name == "low rank" else (1e-9,) * 3
    parts = zip(*world.run(path_and_gradients, name), strict=True)
    for found, exact, gap in zip(parts, path_and_gradients(None, name), gaps, strict=True):
        assert (torch.cat(found) - exact).norm() < gap * exact.norm()


def discrepancies(group):
    x, y = cloud(40, 6), 1 + cloud(30, 6, seed=1)
    law, other = (mv.Law(share(group, points), group=group) for points in (x, y))
    return mv.mmd(law, other, gaussian), mv.mmd(mv.Law(y), law, gaussian)


def test_mmd_takes_shared_and_whole_laws(world):
    torch.testing.assert_close(world.run(discrepancies), [discrepancies(None)] * 3)
