"""Whether the step suits the equation, judged from a sample of what the steps did anyway."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmv._device import peak, traced
from torchmv._law import Law, shard_of

# Particles in a sample, over all the systems of a batch; and the least for one system.
_SAMPLE, _LEAST = 1024, 32
# The part of a system's mass that must overshoot, and the mean part of the drift lost to taming.
_OVERSHOOTING, _TAMED = 0.1, 0.15


class Motion(NamedTuple):
    """A sample of one step. Each entry is (*batch, n, d)."""

    x: Tensor
    # The drift times the step, and the deviation of the noise.
    move: Tensor
    kick: Tensor


def is_sampled(step: int, steps: int) -> bool:
    """Whether the step from `step` on is sampled. Such steps come in pairs, more often at first."""
    return step in (0, 1, 8, 9) or step % 50 >= 48 or step >= steps - 2


def sample(x: Tensor) -> Tensor:
    """Evenly spaced rows of (*batch, N, d)."""
    # An odd stride does not fall in step with populations that alternate.
    stride = x.shape[-2] // max(_LEAST, _SAMPLE // x.shape[:-2].numel()) | 1
    x = x.detach() if traced(x) else x
    return x if stride == 1 else x[..., ::stride, :]


class Judge:
    """Compares samples with the start of a solve. Each verdict waits for the device."""

    def __init__(self, law: Law, start: Tensor) -> None:
        self._shard, self._start = shard_of(law), sample(start).clone()
        ones = torch.ones_like(self._start[..., :1])
        weights = ones if law.weights is None else sample(law.weights[..., None])
        # Each rank's sample stands for all the particles of that rank.
        weights = weights * (start.shape[-2] / ones.shape[-2])
        self._weights = weights / self._shard.sum(weights.sum(-2, keepdim=True)).clamp(min=1e-30)
        self._first_spread = self._spread(self._start)
        self._least = 0.03 * self._first_spread

    def overshoots(self, before: Motion, after: Motion, repelling: bool = False) -> bool:
        """Whether dt times the drift's slope is near 1 or above, where explicit steps fail.

        The slope is the drift's change over the distance that a particle went. It counts only if
        that change moves the particle by as much as the cloud is wide, which a jump in the
        drift or its sampling noise does not. The cloud's mean is judged apart, since a drift that
        depends on time changes alike for all particles.

        With `repelling`, only a positive slope counts, where implicit steps fail too.
        """
        # Each test below needs a change of at least this part of the first spread.
        if peak(self._shard.max(((after.move - before.move).abs() - self._least).max())) <= 0:
            return False
        changes = torch.stack([after.move - before.move, after.x - before.x, after.x, after.move])
        means = self._mean(changes)
        change, distance, offset, _ = (changes - means).abs()
        mean_change, mean_distance, centre, move = means
        rounding = 100 * torch.finfo(centre.dtype).eps * centre.abs()
        width = self._mean(offset) + 0.1 * self._first_spread + rounding
        stiff = (change > torch.maximum(0.9 * distance, width)) & (distance > 0)
        reversed_ = (move * (move - mean_change) < 0) & (move.abs() > 0.3 * mean_change.abs())
        swings = reversed_ & (mean_change.abs() > 0.3 * (width + centre.abs()))
        if repelling:
            # A drift that is drawn anew in each step changes either way.
            rising = stiff & ((changes - means)[:2].prod(0) > 0)
            stiff = rising & (self._mean(rising) > 0.9 * self._mean(stiff))
            swings &= mean_change * mean_distance > 0.9 * mean_distance**2
        return bool(peak((self._mean(stiff) > _OVERSHOOTING) | swings))

    def tamed_part(self, motion: Motion) -> float:
        """The mean part of the drift that taming takes away, if it is large; otherwise 0."""
        length = torch.linalg.vector_norm(motion.move, dim=-1, keepdim=True)
        part = peak(self._mean(length / (1 + length)))
        return part if part > _TAMED else 0.0

    def rounded_at(self, motion: Motion, taken: int, steps: int) -> float:
        """The size of a coordinate whose steps are lost to rounding, or 0.

        Near an equilibrium the steps vanish too, but what is lost there is small beside the
        distance that the particles have come.
        """
        x, meant = motion.x, motion.move.abs() + motion.kick
        if not peak(self._mean(x.abs() * (20 * torch.finfo(x.dtype).eps) - meant) > 0):
            return 0.0  # Rounding takes at most a twentieth of the steps.
        parts = torch.stack([((x.abs() + meant) - x.abs()) - meant, meant, x - self._start, x])
        lost, meant, come, size = self._mean(parts.abs())
        matters = (lost * taken > 0.05 * come) & (lost * steps > 1e-3 * size.clamp(max=1))
        return peak(size * ((lost > 0.05 * meant) & matters))

    def _mean(self, array: Tensor) -> Tensor:
        return self._shard.sum((array * self._weights).sum(-2, keepdim=True))

    def _spread(self, x: Tensor) -> Tensor:
        return self._mean((x - self._mean(x)).abs())
