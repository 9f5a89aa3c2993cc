"""The arguments of a solve, checked."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torchmv._arguments import cloud, finite, flag, function, real, whole
from torchmv._boundaries import Boundary
from torchmv._device import peak
from torchmv._law import Law, filled, shard_of
from torchmv._sde import SDE, SDE_TYPES, has_common_noise
from torchmv._solver.grid import Grid
from torchmv._solver.noise import Path, Wiener
from torchmv._solver.schemes import SCHEMES, Scheme
from torchmv._solver.seeding import Seeding

# A function of (t, x, law), and of the context if there is one.
Integrand = Callable[..., Tensor | float]


class Equation(NamedTuple):
    """What every step of a solve has in common."""

    sde: SDE
    scheme: Scheme
    # The law from which the solve starts or resumes. Each later one has its weights and ranks.
    law: Law
    # The arguments of the coefficients after the law: none, or the user's context.
    context: tuple[object, ...]
    integrand: Integrand | None

    def modules(self) -> list[nn.Module]:
        """The modules whose state a step may change, and a rejected step must restore."""
        roots = (self.sde, self.integrand, *self.context)
        return [m for root in roots if isinstance(root, nn.Module) for m in root.modules()]


@dataclass(frozen=True)
class Problem:
    """All that decides the path.

    Attributes:
        t0: The start that the user gave. That of `grid` moves when a cut last step is resumed.
        start: The step from which the solve starts, which is 0 unless it resumes.
        given: Increments that the user gave in place of the seed's: own, then common.
        check_step: Whether to warn of steps that are too long, or lost to rounding.
    """

    equation: Equation
    grid: Grid
    noise: Seeding
    t0: float
    check_step: bool
    start: int = 0
    given: tuple[Tensor | Path | None, Tensor | Path | None] = (None, None)

    @property
    def wieners(self) -> tuple[Wiener, Wiener]:
        """The particles' own process, and the common one."""
        sde, law = self.equation.sde, self.equation.law
        *batch, count, dim = law.particles.shape
        return (
            Wiener(tuple(batch), count, sde.noise_dim or dim, shard_of(law).offset),
            Wiener(tuple(batch), 1, sde.common_noise_dim or dim, 0),
        )

    def driven_by(self, increments: object, common_increments: object) -> "Problem":
        """The problem with the user's increments, where those are not None."""
        own, common = self.wieners
        given = (
            self._increments("increments", increments, own),
            self._increments("common_increments", common_increments, common),
        )
        return replace(self, given=given)

    def _increments(self, name: str, given: object, wiener: Wiener) -> Tensor | Path | None:
        if given is None or isinstance(given, Path):
            return given
        shape = (self.grid.steps, *wiener.shape)
        if not isinstance(given, Tensor) or given.shape != shape:
            got = tuple(given.shape) if isinstance(given, Tensor) else type(given).__name__
            raise ValueError(
                f"{name} must be a tensor (steps, *batch, rows, components), here {shape}; "
                f"got {got}."
            )
        if peak(~real(name, given).isfinite().all()):
            raise ValueError(f"{name} holds numbers that are not finite.")
        return given.to(self.equation.law.particles)


def problem_of(
    sde: SDE,
    x0: Tensor,
    grid: Grid,
    *,
    scheme: object,
    seed: int | None,
    compile: object,
    weights: Tensor | None,
    group: "ProcessGroup | None",
    context: object,
    integrand: Integrand | None,
    check_step: bool,
) -> Problem:
    """The problem that these arguments of `solve` pose."""
    rule, law = check_settings(sde, scheme, seed, compile), initial_law(sde, x0, weights, group)
    equation = Equation(sde, rule, law, further_arguments(sde, context, integrand), integrand)
    noise = Seeding.of(seed, grid.t0, law)
    return Problem(equation, grid, noise, grid.t0, flag("check_step", check_step))


def check_settings(sde: object, scheme: object, seed: object, compile: object) -> Scheme:
    """Check what does not depend on the state, and return the scheme."""
    if not isinstance(sde, SDE):
        raise TypeError(
            f"sde must be an instance of mv.SDE, such as mv.McKeanVlasov(...); got {sde!r}."
        )
    for name in ("noise_dim", "common_noise_dim"):
        if getattr(sde, name) is not None:
            whole(name, getattr(sde, name), 1)
    _check_boundary(sde.boundary)
    if sde.sde_type not in SDE_TYPES:
        raise ValueError(f'sde_type must be "ito" or "stratonovich", got {sde.sde_type!r}.')
    if seed is not None and whole("seed", seed) >= 2**64:
        raise ValueError(f"seed must be below 2⁶⁴, got {seed}.")
    if not isinstance(compile, bool) and compile != "auto":
        raise ValueError(f'compile must be True, False or "auto", got {compile!r}.')
    if isinstance(scheme, Scheme):
        if sde.sde_type not in scheme.sde_types:
            raise ValueError(
                f"sde_type is {sde.sde_type!r}, but {type(scheme).__name__}.sde_types is "
                f"{scheme.sde_types}. Use another scheme, or list the type there if it serves."
            )
        return scheme
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise ValueError(
            f"scheme must be one of {', '.join(SCHEMES)}, or an instance of a subclass of "
            f"mv.Scheme; got {scheme!r}."
        )
    return SCHEMES[scheme]


def _check_boundary(boundary: object) -> None:
    if isinstance(boundary, Boundary | None):
        return
    f = getattr(boundary, "forward", boundary)
    if isinstance(boundary, type) or not callable(f) or not _takes(f, 3):
        raise TypeError(
            "boundary must be an instance of mv.Periodic, mv.Reflecting or mv.Absorbing, or a "
            f"function or module of (t, x, law); got {boundary!r}."
        )


def _takes(f: object, count: int) -> bool:
    """Whether f can be called with so many arguments, as far as that can be seen."""
    if inspect.isfunction(f) or inspect.ismethod(f):
        try:
            inspect.signature(f, follow_wrapped=False).bind(*range(count))
        except TypeError:
            return False
    return True


def further_arguments(sde: SDE, context: object, integrand: object) -> tuple[object, ...]:
    """What the coefficients get after the law. Each of them must be able to take it."""
    arguments = () if context is None else (context,)
    names = ["drift", "diffusion", *["common_diffusion"] * has_common_noise(sde)]
    functions = {name: getattr(sde, name) for name in names}
    if integrand is not None:
        function("integrand", integrand, "lambda t, x, law: x.square().sum(-1)")
        functions["integrand"] = getattr(integrand, "forward", integrand)
    for name, f in functions.items():
        if not _takes(f, 3 + len(arguments)):
            wanted = "(t, x, law, context), as a" if arguments else "(t, x, law), as no"
            raise TypeError(
                f"{name} must take {wanted} context was given; it takes {inspect.signature(f)}."
            )
    return arguments


def initial_law(sde: SDE, x0: Tensor, weights: Tensor | None, group: "ProcessGroup | None") -> Law:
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


def save_times(save_at: object, grid: Grid) -> list[float]:
    if save_at is None:
        return []
    if isinstance(save_at, Tensor) and save_at.requires_grad:
        raise TypeError(f"No gradient reaches save_at; pass numbers, not {save_at!r}.")
    given = save_at.tolist() if hasattr(save_at, "tolist") else save_at
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"save_at must be a list of times, such as [0.5, 1.0]; got {save_at!r}.")
    times = [finite("Each time in save_at", t) for t in given]
    for t in times:
        if not grid.t0 - grid.slack(t) <= t <= grid.t1 + grid.slack(t):
            raise ValueError(f"save_at holds {t:g}, outside t0={grid.t0:g} to t1={grid.t1:g}.")
    return times
