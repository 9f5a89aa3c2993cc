"""The arguments of a solve, checked."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmv._arguments import cloud, finite, whole
from torchmv._boundaries import Boundary
from torchmv._device import peak
from torchmv._law import Law, filled, shard_of
from torchmv._random import fresh_seed
from torchmv._sde import SDE
from torchmv._solver.grid import Grid
from torchmv._solver.noise import Wiener
from torchmv._solver.schemes import SCHEMES


@dataclass
class Problem:
    """All that decides the path."""

    sde: SDE
    # The law at step `start`, which is 0 unless the solve is resumed.
    law: Law
    grid: Grid
    scheme: str
    seed: int
    start: int = 0
    # Increments that the user gave in place of the seed's: the particles' own, and the common.
    given: tuple[Tensor | None, Tensor | None] = (None, None)

    @property
    def wieners(self) -> tuple[Wiener, Wiener]:
        """The particles' own process, and the common one."""
        *batch, count, dim = self.law.particles.shape
        own, common = self.sde.noise_dim or dim, self.sde.common_noise_dim or dim
        return (
            Wiener(tuple(batch), count, own, shard_of(self.law).offset),
            Wiener(tuple(batch), 1, common, 0),
        )

    def give(self, increments: Any, common_increments: Any) -> None:
        own, common = self.wieners
        self.given = (
            self._increments("increments", increments, own),
            self._increments("common_increments", common_increments, common),
        )

    def _increments(self, name: str, given: Any, wiener: Wiener) -> Tensor | None:
        if given is None:
            return None
        shape = (self.grid.steps, *wiener.shape)
        if not isinstance(given, Tensor) or given.shape != shape:
            got = tuple(given.shape) if isinstance(given, Tensor) else type(given).__name__
            raise ValueError(
                f"{name} must be a tensor (steps, *batch, rows, components), here {shape}; "
                f"got {got}."
            )
        if peak(~given.isfinite().all()):
            raise ValueError(f"{name} holds numbers that are not finite.")
        return given.to(self.law.particles)


def check_settings(sde: Any, scheme: Any, seed: Any, compile: Any) -> None:
    """Check what does not depend on the state."""
    if not isinstance(sde, SDE):
        raise TypeError(
            f"sde must be an instance of mv.SDE, such as mv.McKeanVlasov(...); got {sde!r}."
        )
    for name in ("noise_dim", "common_noise_dim"):
        if getattr(sde, name) is not None:
            whole(name, getattr(sde, name), 1)
    if not isinstance(sde.boundary, Boundary | None):
        raise TypeError(f"boundary must be mv.Periodic or mv.Reflecting, got {sde.boundary!r}.")
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise ValueError(f"scheme must be one of {', '.join(SCHEMES)}; got {scheme!r}.")
    if seed is not None and whole("seed", seed) >= 2**64:
        raise ValueError(f"seed must be below 2⁶⁴, got {seed}.")
    if not isinstance(compile, bool) and compile != "auto":
        raise ValueError(f'compile must be True, False or "auto", got {compile!r}.')


def initial_law(sde: SDE, x0: Any, weights: Any, group: Any) -> Law:
    cloud("x0", x0, empty=group is not None)
    if x0.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"x0 must be float32 or float64, got {x0.dtype}. Pass x0.float().")
    if sde.dim not in (None, x0.shape[-1]):
        raise ValueError(
            f"{type(sde).__name__} needs x0 of shape (*batch, N, {sde.dim}), got {tuple(x0.shape)}."
        )
    law = Law(x0, weights, group=group)
    x = filled(law).particles.detach()
    if peak(shard_of(law).max((~(x.amin().isfinite() & x.amax().isfinite())).int())):
        count = int(peak(shard_of(law).sum((~x.isfinite()).sum())))
        raise ValueError(
            f"x0 must be finite, but {count} of its numbers are NaN or infinite. Remove those "
            "particles, or give them weight 0."
        )
    return law


def agreed_seed(seed: int | None, law: Law) -> int:
    """The seed, drawn if need be. Ranks take the first one's draw."""
    mine, share = fresh_seed() if seed is None else int(seed), shard_of(law)
    if share.group is None:
        return mine
    halves = torch.tensor([divmod(mine, 2**32)], device=law.particles.device)
    seeds = [high * 2**32 + low for high, low in share.evenly(1).join(halves, 0).tolist()]
    if seed is not None and len(set(seeds)) > 1:
        raise ValueError(f"All ranks must pass the same seed, got {seeds}.")
    return seeds[0]


def save_times(save_at: Any, grid: Grid) -> list[float]:
    if save_at is None:
        return []
    times = save_at.tolist() if hasattr(save_at, "tolist") else save_at
    if isinstance(times, str) or not hasattr(times, "__iter__"):
        raise TypeError(f"save_at must be a list of times, such as [0.5, 1.0]; got {save_at!r}.")
    times = [finite("Each time in save_at", t) for t in times]
    for t in times:
        if not grid.t0 - grid.slack(t) <= t <= grid.t1 + grid.slack(t):
            raise ValueError(f"save_at holds {t:g}, outside t0={grid.t0:g} to t1={grid.t1:g}.")
    return times
