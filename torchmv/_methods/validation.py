"""Faults of a user's kernel or method that might pass in silence. These wait for the device."""

import json
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchmv._methods.method import Plan
from torchmv._methods.pairs import evaluate, flat
from torchmv._methods.profile import RadialKernel
from torchmv._methods.query import Query, worst
from torchmv._side_effects import Snapshot, without_trace


def storable(plan: Plan) -> Plan:
    """Return a method's plan, which a checkpoint must be able to store."""
    try:
        json.dumps(plan)
    except TypeError:
        raise TypeError(
            f"A plan must be a number, a string, or a list or dict of those; got {plan!r}. "
            "Convert tensors and arrays with .tolist()."
        ) from None
    return plan


def require_finite(name: str, query: Query, field: Tensor, on_particles: bool) -> None:
    """Raise if the field is not finite. `on_particles` says that the kernel saw no other points."""
    if not worst(query, 0 * field.detach().sum()) or not worst(query, ~field.isfinite()):
        return
    for label, array in {"x": query.x, "The law": query.y, "values": query.values}.items():
        if array is not None and worst(query, ~array.isfinite().all()):
            raise ValueError(f"{label} holds numbers that are not finite. Remove those rows.")
    if isinstance(query.kernel, RadialKernel):
        # The first points whose field is not finite show where the profile fails.
        broken = (~flat(field, query.x.ndim - 1).isfinite()).any(-1).int()
        rows = broken.argsort(descending=True, stable=True)[..., :64, None]
        raise ValueError(
            query.kernel.fault(query.x.take_along_dim(rows, -2), query.y)
            or f"The field of Radial is not finite. Its profile must be finite at every positive "
            f"distance within the cloud, and its sums must not overflow {field.dtype}."
        )
    elsewhere = (
        "Otherwise, look for a root, a logarithm or a division that fails between two particles."
        if on_particles
        else "If it is finite on the particles but not on the box round them, use mv.Direct or "
        "mv.RandomBatch."
    )
    if on_particles and name in ("Projected", "Expansion"):
        elsewhere += " A fixed basis also overflows at particles far outside it; widen it."
    raise ValueError(
        f"The kernel of {name} is not finite for some points between "
        f"{-worst(query, -query.y):.4g} and {worst(query, query.y):.4g}. If it is singular at "
        f"x = y, use mv.Radial, or soften it, as in (r² + ε²)^(-1/2). {elsewhere}"
    )


@torch.no_grad()
def mixed_pairs(name: str, query: Query, modules: Iterable[nn.Module]) -> str | None:
    """A warning if the kernel's value on a pair depends on the other pairs that it is given."""
    x, y = query.x[..., :4, :], query.y[..., -4:, :]
    model = Snapshot(modules, x.device)

    def on(x: Tensor, y: Tensor) -> Tensor:
        # Each evaluation meets the same masks of dropout, and the same running statistics.
        try:
            return evaluate(query.kernel, x, y).nan_to_num(0, 0, 0)
        finally:
            model.restore()

    # The first pair, once among others and once among copies of itself.
    among, alone = on(x, y), on(x[..., :1, :].expand_as(x), y[..., :1, :].expand_as(y))
    gap = (among - alone).select(x.ndim - 2, 0).select(x.ndim - 2, 0)
    if not worst(query, gap.abs() > 1e-3 * among.abs().max()):
        return None
    return (
        f"The kernel of {name} mixes its pairs: its value on one depends on the others that it is "
        "given, so the field depends on tiles and nodes. Work on the last axis only. In place of "
        "BatchNorm use LayerNorm, or put the module in eval mode."
    )


@torch.no_grad()
def negative_weights(name: str, query: Query, modules: Iterable[nn.Module]) -> str | None:
    """A warning if the kernel of an average is negative on a sample of the pairs."""
    x, y = (points[..., :: -(-points.shape[-2] // 32), :] for points in (query.x, query.y))
    with without_trace(modules, x.device):
        k = evaluate(query.kernel, x, y)
    # A kernel of several numbers gets an error of its own.
    if k.shape[x.ndim :].numel() > 1 or not worst(query, k < -1e-5 * k.abs().max()):
        return None
    return (
        f"average needs a kernel that is at least 0, but that of {name} falls to "
        f"{-worst(query, -k):.3g}. For a ratio of signed fields, divide two calls."
    )
