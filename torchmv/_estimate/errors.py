"""Each error of an observable, from the solves that show it."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._errors import AccuracyWarning, BlowUpError, warn
from torchmv._estimate.experiment import Experiment, tolerances
from torchmv._interactions.approximation import Measured
from torchmv._law import masses_of, shard_of

# The numbers of systems into which a cloud may be split. They are prime, so that labels which
# repeat along the cloud reach every system.
_SYSTEMS = (31, 13, 7)
# The fewest particles in such a system.
_SMALLEST = 24
# The number of whole systems, for a cloud that is not split.
_WHOLE = 16
# The `tol` of the small systems: as a share of the sampling noise of their fields, and at most.
_SHARE_OF_NOISE, _LOOSEST = 0.25, 1e-2
# Extrapolation gives the leading term of the step's error. This factor covers the others.
_SAFETY = 1.25


class Sampling(NamedTuple):
    """What independent systems show.

    Attributes:
        own: The value's standard deviation from the finite N.
        common: That from the common noise.
        gap: How far the mean over the parts of a split cloud is from the value, where that
            is more than three deviations; elsewhere 0.
    """

    own: Tensor
    common: Tensor
    gap: Tensor


def sampling(experiment: Experiment, value: Tensor, split: bool, common: bool) -> Sampling:
    """The spread over R systems of N / R particles, whose variance is R times the whole cloud's."""
    law = experiment.problem.equation.law
    fewest = -int(shard_of(law).max(-(masses_of(law) > 0).sum(-1).min()))
    # Each system has its own nodes, whose cost does not fall with its particles. On a line that
    # cost is small.
    on_line = law.particles.shape[-1] == 1
    options = _SYSTEMS[1 if on_line else 2 :] if measured(experiment) else _SYSTEMS
    sizes = [r for r in options if split and fewest >= r * _SMALLEST]
    if not sizes:
        return _spread(experiment, value, _WHOLE, False, common)[0]
    # The field of n particles has a sampling noise of 1 / √n, so a far smaller `tol` is seldom
    # needed. A model may still fail on a rougher field, as when it takes a root in the tails.
    loose = min(_LOOSEST, _SHARE_OF_NOISE / math.sqrt(fewest / sizes[0]))
    tight = [each for each in measured(experiment) if each.tol < loose]
    if tight and not on_line:
        with tolerances(tight, lambda _: loose), suppress(RuntimeError, ValueError):
            found, field_error = _spread(experiment, value, sizes[0], True, common)
            # The error of the fields must show neither as a bias nor in the spread.
            spread = found.own * math.sqrt(sizes[0])
            if not (found.gap.any() or ((field_error or loose) * value.abs() > spread).any()):
                return found
    return _spread(experiment, value, sizes[0], True, common)[0]


def _spread(
    experiment: Experiment, value: Tensor, systems: int, split: bool, common: bool
) -> tuple[Sampling, float | None]:
    """What so many systems show, and the measured error of their fields."""
    values, field_error = experiment.in_systems(systems, split, common=True)
    own = _deviation(values)
    shared = gap = torch.zeros_like(own)
    if split:
        own, gap = own / math.sqrt(systems), (values.mean(0) - value).abs()
        # The bias of a finite N. If it falls no faster than the deviation, it is this large.
        own, gap = torch.hypot(own, gap / (math.sqrt(systems) - 1)), gap * (gap > 3 * own)
    if common:
        shared = _deviation(experiment.in_systems(systems, split, common=False)[0] - values)
    return Sampling(own, shared, gap), field_error


def step_error(experiment: Experiment, value: Tensor, noise: Tensor) -> Tensor:
    """Richardson's estimate from dt and dt / 2.

    The weak order is taken as 1, unless the change stands out from the sampling error `noise`.
    Then a solve at 2 dt shows the order, which a wall or a reset may lower to 1/2.
    """
    change = value - experiment.with_half_steps()
    ratio = torch.full_like(noise, 2.0)  # Of successive changes, which is 2 to the order.
    if (clear := change.abs() > noise / 2).any():
        try:
            seen = ((experiment.with_double_steps() - value) / change).real
        except (BlowUpError, ValueError):  # The longer step is unstable, and shows no order.
            seen = ratio
        best = 2.0**experiment.problem.equation.scheme.weak_order
        ratio = torch.where(clear & (seen > 0), seen.clamp(math.sqrt(2), best), ratio)
    return _SAFETY * change.abs() * ratio / (ratio - 1)


def interaction_error(
    experiment: Experiment, value: Tensor, field_error: float | None, others: Tensor
) -> Tensor:
    """The error that a solve at a tenth of `tol` shows, unless it is far below the `others`.

    Without that solve, it is the fields' relative error times the value.
    """
    if not (interactions := measured(experiment)) or not field_error:
        return torch.zeros_like(others)
    worst = min(field_error, max(interaction.tol for interaction in interactions))
    count = shard_of(experiment.problem.equation.law).total
    # A value near 0, such as a mean, is still made of terms of about others · √N.
    size = torch.maximum(value.abs(), others * math.sqrt(count))
    if (worst * size <= others / 10).all():
        return worst * value.abs()
    return (value - experiment.with_tighter_fields(interactions)).abs() / 0.9


def warn_of_a_gap(found: Sampling, value: Tensor, fields: Tensor) -> None:
    """The small systems have the large one's particles and noise, so they should agree with it."""
    rounding = 1000 * torch.finfo(fields.dtype).eps * value.abs()
    if (beyond := found.gap > 2 * fields + rounding).any():
        warn(
            "Split into smaller systems, the particles give a value that differs by "
            f"{float(found.gap[beyond].max()):.2g}, which is more than sampling explains. So the "
            "sampling error does not fall as 1/√N, as near a change of phase or for an extreme, "
            f"and may be too small. Pass split=False to take it from {_WHOLE} whole systems.",
            AccuracyWarning,
        )


def measured(experiment: Experiment) -> list[Measured]:
    """The model's interactions that have a `tol`."""
    return [m for m in experiment.problem.equation.sde.modules() if isinstance(m, Measured)]


def _deviation(values: Tensor) -> Tensor:
    """The standard deviation along axis 0, widened so that twice it is Student's 95 % bound."""
    return values.std(0) * (1 + 1.25 / (len(values) - 1))
