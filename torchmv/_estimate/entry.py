"""The entry to the error estimate."""

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchmv._arguments import flag, function
from torchmv._estimate import errors
from torchmv._estimate.budget import Estimate, Source, budget
from torchmv._estimate.experiment import Experiment, Observable
from torchmv._law import shard_of
from torchmv._sde import SDE, has_common_noise
from torchmv._solver.entry import Compile
from torchmv._solver.grid import Grid
from torchmv._solver.problem import problem_of
from torchmv._solver.schemes import Scheme


@torch.no_grad()
def estimate(
    sde: SDE,
    x0: Tensor,
    observable: Observable,
    *,
    t1: float,
    dt: float,
    t0: float = 0.0,
    seed: int | None = None,
    scheme: str | Scheme = "euler",
    compile: Compile = "auto",
    weights: Tensor | None = None,
    common_increments: Tensor | None = None,
    group: "ProcessGroup | None" = None,
    context: object = None,
    check_step: bool = True,
    split: bool = True,
    verbose: bool = True,
) -> Estimate:
    """An observable of the final law, with its errors from the step, from N and from `tol`.

    It takes the steps of about five solves, and carries no gradients. The value is that of `solve`
    with the same arguments, which are described there.

    Args:
        observable: From the final `Law` to a tensor.
        common_increments: If they are given, the sampling error is that for this common noise.
            Otherwise it includes the spread from one common noise to another.
        split: Whether the independent systems behind the sampling error share out the particles.
            False solves 16 copies of the whole cloud, which serves near a change of phase, but
            leaves out the sampling of x0. The shares take a looser `tol` if it does not show.
        verbose: Whether to print the budget.

    Examples:
        >>> sde, x0 = mv.models.ShimizuYamada(), torch.ones(2000, 1)
        >>> mean = mv.estimate(sde, x0, mv.Law.mean, t1=1.0, dt=0.1, seed=0, verbose=False)
        >>> bound = mean.step_error + 2 * mean.sampling_error
        >>> bool((mean.value - sde.exact(mean=1.0).mean(1.0)).abs() < bound)
        True
    """
    function("observable", observable, "lambda law: law.mean(torch.square)")
    split, verbose = flag("split", split), flag("verbose", verbose)
    grid = Grid.of(t0, t1, dt)
    problem = problem_of(
        sde,
        x0,
        grid,
        scheme=scheme,
        seed=seed,
        compile=compile,
        weights=weights,
        group=group,
        context=context,
        integrand=None,
        check_step=check_step,
    )
    experiment = Experiment(
        problem.driven_by(None, common_increments), observable, compile, weights
    )

    value, field_error = experiment.as_given()
    varies = has_common_noise(sde) and common_increments is None
    own, common, _ = found = errors.sampling(experiment, value, split, varies)
    step = errors.step_error(experiment, value, own)
    fields = errors.interaction_error(experiment, value, field_error, torch.maximum(own, step))
    errors.warn_of_a_gap(found, value, fields)

    shard = shard_of(problem.equation.law)
    sources = [
        Source("step error", f"dt = {grid.dt:g}", step, "halve dt"),
        Source("sampling error", f"N = {shard.total:,}", own, "raise N fourfold", 2),
    ]
    if interactions := errors.measured(experiment):
        tol = max(interaction.tol for interaction in interactions)
        sources.append(Source("interaction error", f"tol = {tol:g}", fields, "lower tol"))
    if common.any():
        remedy = "no N lessens it, so average over a batch of systems"
        sources.append(Source("common noise", "part of sampling_error", common, remedy, 2))
    result = Estimate(value, torch.hypot(own, common), step, fields, budget(value, sources))
    if verbose and shard.rank == 0:
        print(result)
    return result
