"""Interactions whose error is measured against exact sums."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from torchmv._arguments import flag, positive
from torchmv._device import full_precision
from torchmv._errors import AccuracyWarning, warn
from torchmv._interactions import planning, probes
from torchmv._interactions.call import Call, Plan
from torchmv._interactions.interaction import Interaction
from torchmv._law import Law, shard_of


class Approximation(Interaction):
    """An interaction whose error is measured against exact sums."""

    def __init__(self, tol: float, check: bool) -> None:
        super().__init__()
        self.tol, self.check = positive("tol", tol), flag("check", check)

    @torch.no_grad()
    def error(self, x: Tensor, law: Law, values: Tensor | None = None) -> float:
        if self.kernel is None:
            raise ValueError("Exact sums need the kernel itself. Pass kernel= to the Expansion.")
        call = self._call(x, law, values)
        with full_precision(call.x):
            return probes.measure(call, 256, field=self._verified(call, quiet=True))

    def _field(self, call: Call) -> Tensor:
        """The field of an adaptive interaction. One on a fixed basis overrides this."""
        if call.plan is None:
            call.plan, call.fit = planning.settle(call)
        else:
            call.fit = planning.fitted(call, call.plan)
        return call.exact() if call.fit is None else call.fit(call)

    def _traceable(self, call: Call) -> bool:
        return False

    def _may_detour(self) -> bool:
        return True

    def _warns_above(self) -> float:
        return self.tol

    def _admit(self, call: Call) -> None:
        if self._method is None:
            return
        name, dtype, dim = type(self).__name__, call.x.dtype, call.x.shape[-1]
        if dim not in self._method.FIRST:
            raise ValueError(
                f"{name} serves 1 to 3 dimensions, not {dim}. Use mv.RandomBatch or mv.Direct, or "
                "keep the coordinates that the kernel needs with law.map and pass the others as "
                "values=."
            )
        if self.tol < (reach := 8 * torch.finfo(dtype).eps):
            remedy = "Use float64, or a" if dtype == torch.float32 else "Use mv.Direct, or a"
            raise ValueError(
                f"tol={self.tol:g} is below the reach of {dtype}. {remedy} tol above {reach:.2g}."
            )

    @abstractmethod
    def _remedy(self, call: Call) -> str:
        """What to do about a missed tolerance."""

    def _thins(self, call: Call) -> bool:
        """Whether to try the check on a thinned law first."""
        return True

    @torch.no_grad()
    def _audit(
        self, call: Call, refine: bool = True, field: Tensor | None = None
    ) -> tuple[float | None, bool]:
        """An adaptive call's plan is refined until exact sums agree with it, if they ever do."""
        if not self.check or self.kernel is None:
            return None, False
        if call.plan is not None and not call.plan.size:
            return 0.0, False
        count = min(32, max(4, 64 // call.x.shape[:-2].numel()))
        large = max(shard_of(call.law).counts) > probes.THIN
        quick = large and self._thins(call)
        if quick and (error := probes.measure(call, count, quick=True)) <= self.tol:
            return error, False

        def judge(plan: Plan) -> float:
            return probes.measure(replace(call, plan=plan), count)

        while (error := probes.measure(call, count, field=field)) > self.tol:
            if not refine or call.plan is None or not call.plan.size:
                break
            fit = call.fit or planning.fitted(call, call.plan)
            assert fit is not None
            if (finer := planning.refined(call, fit, error, judge)) is None:
                break
            call.plan, call.fit, field = finer._replace(least=max(finer.size, 1)), None, None
        return error, large

    def _verified(self, call: Call, quiet: bool = False) -> Tensor:
        field, plan = super()._verified(call), call.plan
        error, _ = self._audit(call, field=field)
        if error is not None and error > self.tol and not quiet:
            warn(self._complaint(call, error), AccuracyWarning)
        return field if call.plan == plan else self._field(call)

    def _complaint(self, call: Call, error: float, when: str = "") -> str:
        return (
            f"{type(self).__name__.lstrip('_')} has a measured error of {error:.2g}{when}, above "
            f"tol={self.tol:g}. {self._remedy(call)} Pass check=False to accept it."
        )
