"""Networks of neurons."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmv._arguments import hold
from torchmv._device import constant
from torchmv._law import Law
from torchmv._sde import SDE, like
from torchmv.models._parameters import Scalar, hold_scalar

# −ζ(1/2) / √(2π): how far past a level a random walk lands on average, in deviations of its steps.
_OVERSHOOT = 0.5826


class IntegrateAndFire(SDE):
    """dV = (−V + coupling · rate) dt + sigma dW. At `threshold` V fires, and restarts from `reset`.

    The rate is the network's: each spike raises every V by coupling / N. The state is V, the
    number of spikes so far, and a clock that times each step; start the last two at 0.

    A path may touch the threshold between two steps. Lowering it by 0.58 sigma √dt makes up for
    that, and takes the error of the rate from O(√dt) to O(dt).

    Examples:
        >>> x = mv.solve(mv.models.IntegrateAndFire(), torch.zeros(1000, 3), t1=2.0, dt=0.01).x
        >>> voltage, spikes, _ = x.unbind(-1)
    """

    dim = 3
    coupling: Scalar
    sigma: Scalar
    threshold: Scalar
    reset: Scalar

    def __init__(
        self,
        coupling: Scalar = 0.5,
        sigma: Scalar = 2**0.5,
        threshold: Scalar = 2.0,
        reset: Scalar = 1.0,
    ) -> None:
        super().__init__()
        hold_scalar(self, "coupling", coupling)
        hold_scalar(self, "sigma", sigma, low=0)
        hold_scalar(self, "threshold", threshold)
        hold_scalar(self, "reset", reset)
        if torch.as_tensor(reset >= threshold).any():
            raise ValueError(f"reset must lie below threshold, got {reset} and {threshold}")

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        v = x[..., :1]
        return torch.cat([-v, torch.zeros_like(v), torch.ones_like(v)], -1)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return like(self.sigma, x) * constant((1.0, 0.0, 0.0), x)

    def boundary(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        """Reset the neurons that have fired in this step, and deliver their spikes."""
        v, spikes, dt = x.split(1, -1)
        fired = v >= like(self.threshold, x) - _OVERSHOOT * like(self.sigma, x) * dt.sqrt()
        kick = like(self.coupling, x) * law.mean(lambda _: fired.to(x.dtype))
        v = torch.where(fired, like(self.reset, x), v) + kick
        return torch.cat([v, spikes + fired, torch.zeros_like(dt)], -1)


class ExcitatoryInhibitory(SDE):
    """dV = (−V + Σ_q weights[p][q] E[Φ(V) | q] + inputs[p]) dt + sigma dW, in population p.

    Φ, the normal distribution function, gives a neuron's firing rate. The state is V and a label:
    1 for the excitatory population, which comes first in `weights` and `inputs`, and −1 for the
    inhibitory one. With the default weights, moderate noise makes the network oscillate.

    Examples:
        >>> x0 = torch.tensor([[0.5, 1.0], [0.5, -1.0]]).repeat(500, 1)
        >>> x = mv.solve(mv.models.ExcitatoryInhibitory(), x0, t1=1.0, dt=0.01).x
        >>> excitatory = mv.Law(x).where(x[:, 1] > 0)
    """

    dim = 2
    weights: Tensor
    inputs: Tensor
    sigma: Scalar

    def __init__(
        self,
        weights: Sequence[Sequence[float]] | Tensor = ((15.0, -12.0), (16.0, -5.0)),
        inputs: Sequence[float] | Tensor = (0.0, -3.0),
        sigma: Scalar = 1.5,
    ) -> None:
        super().__init__()
        for name, value, shape in (("weights", weights, (2, 2)), ("inputs", inputs, (2,))):
            array = value if isinstance(value, Tensor) else torch.tensor(value)
            if array.shape != shape:
                raise ValueError(f"{name} must have shape {shape}, got {tuple(array.shape)}")
            hold(self, name, array)
        hold_scalar(self, "sigma", sigma, low=0)

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        v, excitatory = x[..., :1], x[..., 1:] > 0
        populations = law.where(excitatory), law.where(~excitatory)
        rates = torch.stack(
            [p.mean(lambda y: torch.special.ndtr(y[..., 0])) for p in populations], -1
        )
        currents = (like(self.weights, x) * rates[..., None, :]).sum(-1) + like(self.inputs, x)
        current = torch.where(excitatory, currents[..., :1], currents[..., 1:])
        return torch.cat([current - v, torch.zeros_like(v)], -1)

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor:
        return like(self.sigma, x) * constant((1.0, 0.0), x)
