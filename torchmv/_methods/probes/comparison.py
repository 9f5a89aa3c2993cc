"""Exact sums at probes, and a field's error against them in each of the measures."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._device import peak, pieces, summed, tile
from torchmv._internals import transformed
from torchmv._law import masses_of, shard_of, unchecked_law
from torchmv._methods.pairs import SMALL, contract, evaluate, flat
from torchmv._methods.probes.placement import Probes
from torchmv._methods.probes.sampling import draw, take
from torchmv._methods.profile import RadialKernel
from torchmv._methods.query import LOW_DIMENSION, Query
from torchmv._methods.relative import ratio_of, value_size
from torchmv._operators import probes as twins
from torchmv._shard import Shard


class Finding(NamedTuple):
    """What a comparison with exact sums found, in the worst system.

    Attributes:
        error: The error as `tol` defines it.
        loss: The RMS error beside the typical E|k|. A few huge values of the kernel can make
            `error` small while this is large, and the field is lost.
        excess: The larger of the two, each divided by its limit. Up to 1 the field is good.
        doubt: What `excess` would be with two standard errors of the sampling added.
    """

    error: float
    loss: float = 0.0
    excess: float = 0.0
    doubt: float = 0.0


class Reference(NamedTuple):
    """What a field is held to at P probes.

    Attributes:
        exact: The exact sums, (*batch, P, C).
        scales: The size that the error at each probe is relative to, (*batch, P) or (*batch, 1).
        typical: The typical E|k|, (*batch, 1).
    """

    exact: Tensor
    scales: Tensor
    typical: Tensor


class Comparison:
    """Exact sums at the probes of all ranks, which serve for any number of fields.

    Args:
        query: The field that is asked for.
        probes: This rank's probes. Every rank has the same number.
        field: An approximate field (*batch, n, C), from which torch takes the size of the numbers.
        all_pairs: A way to exact sums that is fast in many dimensions.
    """

    def __init__(
        self, query: Query, probes: Probes, field: Tensor, all_pairs: Callable[[Query], Tensor]
    ) -> None:
        self._query, self._rows = query, probes.rows
        self._ranks = ranks = shard_of(query.law).evenly(probes.rows.shape[-1])
        self._weights, self._sampled = (ranks.join(array, -1) for array in probes[1:])
        x = self._at_probes(query.x)
        twin = _native_reference(query, x, self._weights)
        self._native = twin is not None
        self._reference = twin or self._define_reference(x, self._at_probes(field), all_pairs)

    def finding(self, field: Tensor) -> Finding:
        """The error of a field (*batch, n, C). Waits for the device."""
        query, found = self._query, self._at_probes(field)
        twin = self._native and twins.errors(found, self._reference, self._weights, self._sampled)
        error, loss, most, most_lost = twin or self._define_errors(found)
        if query.measure != "rms":
            loss = most_lost = 0.0
        tol, limit = query.tol, max(0.05, 5 * query.tol)
        if tol == torch.inf:
            return Finding(error, loss)
        excess, doubt = max(error / tol, loss / limit), max(most / tol, most_lost / limit)
        return Finding(error, loss, excess, doubt)

    def _define_reference(
        self, x: Tensor, found: Tensor, all_pairs: Callable[[Query], Tensor]
    ) -> Reference:
        query, weights, sizes = self._query, self._weights, found.abs().amax(-1).nan_to_num(0, 0)
        # The kernel is squared in each probe's own unit, to keep within the dtype's range.
        units = sizes.maximum(1e-10 * sizes.amax(-1, keepdim=True))
        units = torch.where(units > 1e-35, units / self._values, 1)
        exact, means, sizes = _sums(query, x, units, all_pairs)
        if query.measure != "ratio" and peak(vanishes := (sizes == 0).all(-1, keepdim=True)):
            # An odd kernel is 0 on a point mass. Its size a short way off stands in.
            nearby = _sums(query, x + 0.01 * x.abs().clamp(min=1), units, all_pairs)[2]
            # But if there is a field, the squares have underflowed. The kernel is no smaller.
            least = exact.abs().mean(-1) / self._values
            stand_in = torch.where((least > 0).any(-1, keepdim=True), least, nearby.nan_to_num(0))
            means = sizes = torch.where(vanishes, stand_in, sizes)
        median = _median(means, weights)
        # Where most points lie out of the kernel's reach, the median says nothing of the field.
        typical = median.maximum((means * weights).sum(-1, keepdim=True) / 10)
        scales = means.maximum(median) if query.measure == "local" else _rms(sizes, weights)
        return Reference(exact, scales, typical)

    def _define_errors(self, found: Tensor) -> list[float]:
        """The error and the loss of a field at the probes, and both with their doubt."""
        query, (exact, *sizes) = self._query, self._reference
        if query.measure == "ratio":
            assert query.values is not None
            found, exact = (ratio_of(f, query.values, self._ranks) for f in (found, exact))
            gaps = found - exact
            errors = (gaps / self._values[..., None]).square().mean(-1)
            losses = torch.zeros_like(errors)
        else:
            gaps = (found - exact) / self._values[..., None]
            errors, losses = (
                torch.where(gaps == 0, 0, gaps / size[..., None]).square().mean(-1)
                for size in sizes
            )
        terms = torch.stack([errors, losses]) * self._weights
        totals = terms.sum(-1)
        spread = ((terms / totals[..., None]).square() * self._sampled).sum(-1).nan_to_num(0).sqrt()
        table = torch.cat([totals, totals * (1 + 2 * spread)]).sqrt()
        return [*map(peak, table.nan_to_num(torch.inf, torch.inf))]

    @cached_property
    def _values(self) -> Tensor:
        return value_size(self._query)

    def _at_probes(self, array: Tensor) -> Tensor:
        return self._ranks.join(take(array, self._rows), -2)


def _native_reference(query: Query, x: Tensor, weights: Tensor) -> Reference | None:
    """The twin's, for one tile of pairs in one process, in few dimensions and with no values."""
    plain = query.values is None and shard_of(query.law).group is None
    small = x.shape[-1] <= LOW_DIMENSION and x.numel() * query.y.shape[-2] <= SMALL
    # A radial kernel has a fast way of its own to its sizes.
    if not (plain and small and twins.serves(x, query.y)) or isinstance(query.kernel, RadialKernel):
        return None
    k = flat(evaluate(query.kernel, x, query.y), x.ndim)
    found = twins.reference(k, masses_of(query.law), weights, query.measure == "local")
    return found and Reference(*found)


def _sums(
    query: Query, x: Tensor, units: Tensor, all_pairs: Callable[[Query], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """At points x: the field (*batch, P, C), E|k v| over the RMS of v, and the RMS of k."""
    y, weights, shard = query.y, masses_of(query.law), shard_of(query.law)
    axes, wide = x.ndim - 1, x.shape[-1] > LOW_DIMENSION and y.shape[-2] > 512
    fields, values, unit = list[Tensor](), query.values, value_size(query)[..., None]
    if wide:
        # Differences are costly in many dimensions, so the kernel's size comes from a sample.
        targets = unchecked_law(x, None, Shard((x.shape[-2],)))
        own = unchecked_law(y, weights, Shard((y.shape[-2],)))
        fields.append(flat(all_pairs(replace(query, targets=targets, law=own)), axes))
        rows = draw(y, query.law.weights, 256)
        y, values = take(y, rows), None if values is None else take(values, rows)
        weights = (weights.sum(-1, keepdim=True) / 256).expand(y.shape[:-1])

    def parts(columns: slice) -> Tensor:
        own = weights[..., columns, None]
        if (
            isinstance(query.kernel, RadialKernel)
            and x.shape[-1] <= LOW_DIMENSION
            and not transformed()
        ):
            k, norms = query.kernel.with_sizes(x, y[..., columns, :])
            squares = norms.div_(units[..., None] * k.shape[-1] ** 0.5).square()
        else:
            k = evaluate(query.kernel, x, y[..., columns, :])
            squares = (flat(k, axes + 1) / units[..., None, None]).square()
            squares = squares[..., 0] if squares.shape[-1] == 1 else squares.mean(-1)
            norms = squares.sqrt()
        masses = sizes = own
        if values is not None:
            masses = own * values[..., columns, :]
            sizes = own * (values[..., columns, :] / unit).square().mean(-1, True).sqrt()
        sums = [contract(norms, sizes, ())[..., None], contract(squares, own, ())[..., None]]
        if not wide:
            sums.append(flat(contract(k, masses, query.value_shape), axes))
        return torch.cat(sums, -1)

    width = min(4096, max(64, 2 * tile(x) // x.shape[:-1].numel()))
    total = shard.sum(torch.cat([summed(map(parts, pieces(y.shape[-2], width))), *fields], -1))
    return total[..., 2:], total[..., 0] * units, total[..., 1].sqrt() * units


def _median(values: Tensor, weights: Tensor) -> Tensor:
    ranked, order = values.sort()
    running = weights.gather(-1, order).cumsum(-1)
    return ranked.gather(-1, (running < running[..., -1:] / 2).sum(-1, keepdim=True))


def _rms(values: Tensor, weights: Tensor) -> Tensor:
    top = values.amax(-1, keepdim=True).clamp(min=1e-37)
    return top * ((values / top).square() * weights).sum(-1, keepdim=True).sqrt()
