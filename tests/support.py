"""Helpers that several test files share."""

import weakref
from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmv as mv
from torchmv._methods import budget


def cloud(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def gaussian(x, y):
    return torch.exp(-(x - y).square().sum(-1, keepdim=True) / 2)


def swirl(z):
    return -z * torch.exp(-z.square().sum(-1, keepdim=True) / 4)


def attraction(x, y):
    return swirl(x - y)


def all_pairs(kernel, x, y, weights=None, values=None):
    """The field from one N × N array, and the kernel's RMS. It shares no code with ours."""
    k = kernel(*torch.broadcast_tensors(x[..., :, None, :], y[..., None, :, :])).to(x.dtype)
    weights = torch.ones_like(y[..., 0]) if weights is None else weights
    weights = (weights / weights.sum(-1, keepdim=True))[..., None, :]
    weights = weights.reshape(*weights.shape, *[1] * (k.ndim - weights.ndim))
    size = (k * k * weights).sum(x.ndim - 1).mean().sqrt()
    if values is not None:
        k, size = k * values.unsqueeze(x.ndim - 2), size * values.square().mean().sqrt()
    return (k * weights).sum(x.ndim - 1), size


def true_error(interaction, kernel, y, x=None, weights=None, values=None, count=400):
    """The error as `tol` defines it, at the last `count` points, against float64."""
    field = interaction(y if x is None else x, mv.Law(y, weights), values)
    x = (y if x is None else x)[..., -count:, :]
    wide = [None if a is None else a.double() for a in (x, y, weights, values)]
    exact, size = all_pairs(kernel, *wide)
    found = field.narrow(x.ndim - 2, -x.shape[-2], x.shape[-2])
    assert found.shape == exact.shape
    assert found.dtype == y.dtype
    return float((found - exact).detach().square().mean().sqrt() / size.detach())


def close_to(found, expected, roundings):
    """Assert that two arrays differ by at most so many roundings of the largest entry."""
    size = max(1, float(expected.detach().abs().max()))
    bound = roundings * torch.finfo(found.dtype).eps * size
    torch.testing.assert_close(found, expected.to(found.dtype), atol=bound, rtol=0)


def plans_on_small_clouds():
    """Let a lone call take a plan from about 700 particles on, and not from about 2,000."""
    rate = budget.overhead_rate
    return mock.patch.object(budget, "overhead_rate", lambda *arguments: rate(*arguments) / 8)


def strided(x):
    """The same numbers, with gaps between them in memory."""
    return torch.stack([x, -x], -1)[..., 0]


def on_threads(count, f, *arguments):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        return f(*arguments)
    finally:
        torch.set_num_threads(before)


class Spy(TorchDispatchMode):
    """Records the operations, and the most bytes that their results held at once."""

    def __init__(self):
        super().__init__()
        self.names, self.live, self.peak = set(), {}, 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.names.add(operation.overloadpacket.__name__)
        result = operation(*arguments, **options or {})
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if id(storage) not in self.live:
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage))
        self.peak = max(self.peak, sum(self.live.values()))
        return result


class _Rounding(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        dropped = {"tf32": 13, "bf16": 16}.get(torch.backends.mkldnn.matmul.fp32_precision)
        product = operation.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm")
        if dropped and product and arguments[-1].dtype == torch.float32:
            words = [x.view(torch.int32) + (1 << dropped - 1) for x in arguments[-2:]]
            arguments = *arguments[:-2], *[(w & -1 << dropped).view(torch.float32) for w in words]
        return operation(*arguments, **options or {})


@contextmanager
def rounded_products(precision="high"):
    """Set the precision of float32 products, and round their factors as a GPU then does."""
    torch.set_float32_matmul_precision(precision)
    try:
        with _Rounding():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


class Equation(mv.SDE):
    """An equation from functions of (t, x, law), or constants."""

    def __init__(self, drift=0.0, diffusion=0.0, common=0.0, **attributes):
        super().__init__()
        self.terms = drift, diffusion, common
        for name, value in attributes.items():
            setattr(self, name, value)

    def term(self, index, *arguments):
        term = self.terms[index]
        return term(*arguments) if callable(term) else term

    def drift(self, t, x, law):
        return self.term(0, t, x, law)

    def diffusion(self, t, x, law):
        return self.term(1, t, x, law)

    def common_diffusion(self, t, x, law):
        return self.term(2, t, x, law)


def sine_expansion(strength=1.0):
    """sin(y − x), which Fourier(1) holds exactly."""

    def coefficients(x):
        return strength * torch.pi**0.5 * torch.stack([0 * x, -x.sin(), x.cos()], -2)

    return mv.Expansion(coefficients, mv.Fourier(1), kernel=lambda x, y: strength * (y - x).sin())


# One of each kind on the line, times a strength s that they close over.
INTERACTIONS = {
    "expansion": sine_expansion,
    "fixed basis": lambda s=1.0: mv.Projected(
        lambda x, y: s * attraction(x, y), mv.Chebyshev(28, -7.0, 7.0)
    ),
    "projected": lambda s=1.0, tol=1e-4: mv.Projected(lambda x, y: s * attraction(x, y), tol=tol),
    "convolution": lambda s=1.0, tol=1e-4: mv.Convolution(lambda z: s * swirl(z), tol=tol),
    "direct": lambda s=1.0: mv.Direct(lambda x, y: s * attraction(x, y)),
    "random batch": lambda s=1.0: mv.RandomBatch(lambda x, y: s * attraction(x, y), 3),
    "separable": lambda s=1.0: mv.Separable(
        lambda x: s * torch.stack([x.cos(), -x.sin()], -1),
        lambda y: torch.stack([y.sin(), y.cos()], -1),
    ),
    "rank": lambda s=1.0: mv.Rank(0.5),
}
