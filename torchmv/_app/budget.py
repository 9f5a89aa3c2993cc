"""The errors of a run's final mean and variance, as `torchmv estimate` prints them."""

import torch
from torch import Tensor

from torchmv._app.schema import Config
from torchmv._estimate import Estimate
from torchmv._law import Law
from torchmv._monitoring import metrics
from torchmv._monitoring.view import View

_MOMENTS = ("mean", "variance")


def moments(law: Law, count: int) -> Tensor:
    """The means and the variances (2, count) of the first coordinates."""
    return torch.stack(metrics.moments(law.map(lambda y: y[..., :count])))


def report(
    found: Estimate, config: Config, view: View, exact: dict[str, list[float]] | None
) -> str:
    """A row for each entry of `moments`, and the advice on which setting to change."""
    errors = (found.step_error, found.sampling_error, found.interaction_error)
    rows = [["", "value", "step error", "sampling error", "interaction error"]]
    rows[0] += ["exact"] * bool(exact)
    count = found.value.shape[-1]
    for index, moment in enumerate(_MOMENTS):
        for axis in range(count):
            name = f"{moment} of {view.name(axis, count)}"
            sizes = [f"{error[index, axis]:.2g}" for error in errors]
            known = [f"{exact[moment][axis]:.6g}"] if exact else []
            rows.append([name, f"{found.value[index, axis]:.6g}", *sizes, *known])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    head = f"{config.model['name']}: {config.particles:,} particles at t = {config.t1:g}"
    advice = str(found).splitlines()[-1]
    return "\n".join([f"{head}, dt = {config.dt:g}", *table, advice])
