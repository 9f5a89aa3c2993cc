import math

import pytest
import torch
from support import cloud

import torchmv as mv


def normal(x, mean=0.0, std=1.0):
    return (torch.exp(-((x - mean) ** 2) / (2 * std**2)) / (std * math.sqrt(2 * math.pi))).prod(-1)


@pytest.mark.parametrize(
    ("basis", "dim"),
    [(mv.Hermite(8), 1), (mv.Hermite(5), 2), (mv.Fourier(8, 12.0), 1), (None, 1), (None, 2)],
)
def test_the_estimate_finds_a_normal_density(basis, dim):
    pdf = mv.density(0.5 + cloud(2, 40_000, dim), basis)
    assert pdf(torch.zeros(7, dim)).shape == (2, 7)
    assert pdf.l2_distance(lambda x: normal(x, 0.5)).max() < 0.012
    torch.testing.assert_close(pdf.mass(), torch.ones(2).double(), atol=0.02, rtol=0)


def test_chebyshev_carries_its_weight():
    arcsine = torch.cos(math.pi * (torch.arange(1000.0) + 0.5) / 1000)[:, None]
    x = torch.linspace(-0.9, 0.9, 5)[:, None]
    expected = 1 / (math.pi * (1 - x[:, 0] ** 2).sqrt())
    torch.testing.assert_close(mv.density(arcsine, mv.Chebyshev(6))(x), expected)


@pytest.mark.parametrize("count", [500, 100_000])
def test_the_chosen_order_is_nearly_the_best(count):
    x = cloud(8, count, 1) * 0.6 + torch.tensor([-1.5, 1.5]).repeat(count // 2)[:, None]

    def error(order):
        pdf = mv.density(x, mv.Hermite(order))
        return pdf.l2_distance(lambda x: (normal(x, -1.5, 0.6) + normal(x, 1.5, 0.6)) / 2).mean()

    assert error(None) < 1.5 * min(map(error, range(2, 40, 3))) < error(2)


def test_distances_have_their_closed_forms():
    root = mv.Density(mv.Hermite(0), torch.tensor([(4 * math.pi) ** -0.25]).double(), 1)
    gap = math.sqrt((1 - math.exp(-1 / 4)) / math.sqrt(math.pi))
    assert root.l2_distance(lambda x: normal(x, 1.0)) == pytest.approx(gap, rel=1e-6)
    assert mv.strong_error(torch.zeros(4, 2), torch.tensor([[3.0, 4.0]] * 4)) == 5
