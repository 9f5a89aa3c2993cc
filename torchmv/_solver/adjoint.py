"""The gradients of a solution of y = x + g(y), by the implicit function theorem.

A gradient v of y reaches x and g's parameters as the gradient u of x + g(y) at fixed y, where
u − (∂g/∂y)ᵀ u = v. So the iterations that found y are not stored.
"""

from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchmv._internals import graph_is_retained, transformed
from torchmv._shard import Shard
from torchmv._solver.krylov import Map, solve_linear

_ONLY_FIRST = (
    'scheme="implicit" has first derivatives in reverse mode only. Use backward(), '
    "torch.func.grad or jacrev, or an explicit scheme."
)


def with_gradients(g: Map, x: Tensor, y: Tensor, shard: Shard, preconditioner: Map) -> Tensor:
    """y, which solves y = x + g(y), as a function of x and of all that g reads."""
    image = x + g(y)
    if unpack_dual(image).tangent is not None:
        raise RuntimeError(_ONLY_FIRST)
    if not torch.is_grad_enabled() or not (image.requires_grad or transformed()):
        return y
    pull = _pullback(g, y)

    def adjoint(v: Tensor) -> Tensor:
        def product(w: Tensor) -> Tensor:
            u = preconditioner(w)
            return u - pull(u)

        tol = 1e-6 if v.dtype == torch.float32 else 1e-11
        w, error = solve_linear(product, v, shard, tol, 500)
        if error > 1e-4:
            raise RuntimeError(
                f"The gradient of an implicit step did not converge: its residual is {error:.2g}. "
                "Take a smaller dt."
            )
        return preconditioner(w)

    return _Root.apply(image, y, adjoint)


def _pullback(g: Map, y: Tensor) -> Map:
    """u ↦ (∂g/∂y)ᵀ u."""
    if transformed():
        pull = torch.func.vjp(g, y)[1]
        return lambda u: pull(u)[0]
    leaf = y.detach().requires_grad_()
    value = g(leaf)
    if not value.requires_grad:
        return torch.zeros_like
    gradients = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
    return lambda u: gradients(value, leaf, u)[0]


class _Root(torch.autograd.Function):
    """The value of y, with gradients that pass through `adjoint` to `image`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(image: Tensor, y: Tensor, adjoint: Map) -> Tensor:
        return y.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Map], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.adjoint = inputs[2]

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None, None]:
        (image,), adjoint = ctx.saved_tensors, ctx.adjoint
        with torch.no_grad():
            u = adjoint(v)
        if not graph_is_retained():
            ctx.adjoint = None  # It holds a graph of g.
        return _Last.apply(u, v, image), None, None


class _Last(torch.autograd.Function):
    """A gradient, which raises if it is differentiated through any of the other arguments."""

    generate_vmap_rule = True

    @staticmethod
    def forward(u: Tensor, *others: Tensor) -> Tensor:
        return u.clone()

    @staticmethod
    def setup_context(ctx: object, inputs: object, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: object, *grads: Tensor) -> NoReturn:
        raise RuntimeError(_ONLY_FIRST)
