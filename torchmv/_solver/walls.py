"""The boundary's part in a step."""

import torch
from torch import Tensor

from torchmv._boundaries import Absorbing, Boundary, absorbed
from torchmv._compile import refuse_export
from torchmv._law import Law, shard_of
from torchmv._operators.noise import threefry
from torchmv._scope import running
from torchmv._solver.coefficients import Coefficients
from torchmv._solver.dynamics import Dynamics
from torchmv._solver.noise import Lazy, Wiener


def bounded(f: Dynamics, coefficients: Coefficients, start: Law, y: Tensor, h: Tensor) -> Tensor:
    """The state after a step that the scheme took from `start` to y."""
    boundary = f.sde.boundary
    if boundary is None:
        return y
    if isinstance(boundary, Absorbing):
        return absorbed(boundary, start.particles, y, *_excursion(coefficients, start, h))
    if isinstance(boundary, Boundary):
        return boundary(y)
    law = f.law(y)
    result = coefficients.evaluate("boundary", boundary, f.end, law.particles, law)
    if not isinstance(result, Tensor) or result.shape != y.shape:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else result
        raise ValueError(f"boundary must return a state of shape {tuple(y.shape)}, got {got}.")
    return result


def agreed(walls: Absorbing, earlier: Tensor, x: Tensor, final: Tensor) -> Tensor:
    """A state x inside a step, made to agree with the one before it and with the step's end.

    Its own short step may absorb a particle that the whole step does not, or the other way round.
    """
    was_free, is_free, stays_free = (walls.inside(z)[..., None] for z in (earlier, x, final))
    return torch.where(was_free & is_free, x, torch.where(stays_free, earlier, final))


def _excursion(coefficients: Coefficients, law: Law, h: Tensor) -> tuple[Tensor, Tensor]:
    """The variance of each coordinate's noise over the step, and an independent copy of that noise.

    The copy decides which bridges cross. So particles or axes that share noise cross together.
    """
    assert running.scope is not None
    x, key = law.particles, running.scope.key
    *batch, count, dim = x.shape
    variance = copy = x.new_zeros(())
    for name, diffusion in coefficients.first.items():
        if diffusion.is_zero:
            continue
        if key is None:
            refuse_export("the crossings of an absorbing wall", "Give the solve a seed.")
        assert key is not None
        own = name == "diffusion"
        rows, offset = (count, shard_of(law).offset) if own else (1, 0)
        wiener = Wiener(tuple(batch), rows, diffusion.columns or dim, offset)
        components = torch.arange(wiener.width, dtype=key.dtype, device=key.device)
        # No other use of the step's key has a counter below −1.
        keys = torch.stack(threefry(key, components, key.new_full((), -2 if own else -3)), -1)
        variance = variance + h * diffusion.variance()
        copy = copy + diffusion.times(Lazy(wiener.draw, keys, h))
    return variance.detach(), copy.detach()
