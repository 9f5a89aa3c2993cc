"""Products keep their digits when torch is allowed to round their factors."""

import pytest
import torch
from support import cloud, rounded_products

from torchmv._device import matmul, summed


def gap(found, exact):
    return float((found - exact).norm() / exact.norm())


def derivatives(product, a, b):
    a, b = a.clone().requires_grad_(), b.clone().requires_grad_()
    result = product(a, b)
    first = torch.autograd.grad(result.square().sum(), (a, b), create_graph=True)
    second = torch.autograd.grad(first[0].square().sum(), b)
    tangent = torch.func.jvp(product, (a, b), (a.cos(), b.sin()))[1]
    mapped = torch.vmap(product, (0, None))(a, b)
    return [x.detach() for x in (result, *first, *second, tangent, mapped)]


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_a_product_and_its_derivatives_are_exact_under_any_precision(precision):
    a, b = cloud(3, 20, 50), cloud(50, 7, seed=1)
    exact = derivatives(torch.matmul, a, b)
    with rounded_products(precision):
        plain, found = (derivatives(f, a.float(), b.float()) for f in (torch.matmul, matmul))
    assert min(map(gap, plain, exact)) > 1e-4
    assert max(map(gap, found, exact)) < 1e-6


def test_a_graph_holds_the_exact_product():
    a, b = cloud(20, 50).float().requires_grad_(), cloud(50, 7, seed=1).float()
    graphs = []
    compiled = torch.compile(
        matmul, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True
    )
    compiled(a, b)
    torch.set_float32_matmul_precision("high")
    try:
        found = compiled(a, b)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert ["autograd_function" in graph.code for graph in graphs] == [False, True]
    assert gap(found.detach(), a.detach().double() @ b.double()) < 1e-6


@pytest.mark.parametrize("count", [1, 2, 7, 20_000])
def test_a_long_sum_keeps_its_digits(count):
    term = torch.tensor(0.1)
    assert float(summed([term] * count)) == pytest.approx(count * float(term), rel=2e-7)
