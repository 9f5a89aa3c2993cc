"""The callback that streams a run to Lightning loggers."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from torchmv._arguments import function, whole
from torchmv._bases import Basis
from torchmv._density import Density
from torchmv._errors import warn
from torchmv._law import shard_of
from torchmv._monitoring import metrics, pacing, pictures
from torchmv._monitoring.histograms import frame, histogram, marginal
from torchmv._monitoring.pacing import NEVER
from torchmv._monitoring.ranks import largest, on_rank_zero
from torchmv._monitoring.scene import measure
from torchmv._monitoring.view import view_of
from torchmv._solver.callbacks import Callback, State, resumable

if TYPE_CHECKING:
    from lightning.fabric.loggers.logger import Logger

    from torchmv._monitoring.sinks import Sink

# Coordinates beyond this number get no curves or histograms of their own.
_AXES = 8

_T = TypeVar("_T")


class Monitor(Callback):
    """Streams moments, errors, the density and your own observables to Lightning loggers.

    Scalars are averaged over the systems of a batch; histograms and pictures show the first.
    When ranks share a law, give each the same Monitor; rank 0 writes. A logger that fails
    gives a warning, and the solve goes on.

    Args:
        logger: A Lightning logger, a folder for TensorBoard events, or a list of these.
        every: Steps between scalars. By default they come as often as a small part of the
            run's time pays for. The first and the last step are always logged.
        observables: Functions of the `State`, by name, that each give one number, or one for
            each system. They are called on every rank.
        reference: The exact density: (t, points (n, d)) -> (n,), or None at a time without one.
        basis: The basis of the density estimate. By default it is chosen from the cloud.
        hyperparameters: Settings to record with the run; they may be nested.
        picture: What the pictures show, by the keys `names`, `axes`, `kind`, `weight`, `label`,
            `populations` and `limits`. Whatever is left out is chosen from the cloud.

    Attributes:
        metrics: The latest value of each scalar, by tag.

    Examples:
        >>> monitor = mv.Monitor("tb_logs/first", picture={"names": ["angle"]})
        >>> sde, x0 = mv.models.Kuramoto(), torch.zeros(100, 1)
        >>> solution = mv.solve(sde, x0, t1=0.1, dt=0.01, seed=0, callbacks=[monitor])
        >>> monitor.metrics["moments/order_parameter"] > 0.9
        True
    """

    def __init__(
        self,
        logger: "Logger | str | os.PathLike[str] | Sequence[Logger | str | os.PathLike[str]]",
        *,
        every: int | None = None,
        observables: Mapping[str, Callable[[State], Tensor | float]] | None = None,
        reference: Callable[[float, Tensor], Tensor | None] | None = None,
        basis: Basis | None = None,
        hyperparameters: Mapping[str, object] | None = None,
        picture: Mapping[str, object] | None = None,
    ) -> None:
        self._targets = list(logger) if isinstance(logger, list | tuple) else [logger]
        for target in self._targets:
            if not (isinstance(target, str | os.PathLike) or hasattr(target, "log_metrics")):
                raise TypeError(f"logger must be a Lightning logger or a folder, not {target!r}.")
        self._observables = _named("observables", observables)
        for name, observable in self._observables.items():
            function(f"The observable {name!r}", observable, "lambda state: state.law.mean()")
        if reference is not None:
            function("reference", reference, "lambda t, points: ...")
        if basis is not None and not isinstance(basis, Basis):
            raise TypeError(f"basis must be a Hermite, Fourier or Chebyshev basis, not {basis!r}.")
        self.every = NEVER if every is None else whole("every", every, 1)
        self.metrics: dict[str, float] = {}
        self._reference, self._basis = reference, basis
        self._hyperparameters = _named("hyperparameters", hyperparameters)
        self._picture_options = _named("picture", picture)
        self._sinks: list[Sink] = []
        self._finished = False

    def on_start(self, state: State) -> None:
        self.metrics, self._finished = {}, False
        self._failures: set[tuple[Sink, type]] = set()
        self._view = view_of(self._picture_options, state.x.shape[-1])
        self._circles = metrics.circles_of(state.sde, state.x.shape[-1])
        on_rank_zero(state.law, "open the logs", partial(self._open, state))
        (self._pictures,) = largest(state.law, [any(s.takes_pictures for s in self._sinks)])
        self._budgets = pacing.budgets()
        if not self._pictures:
            del self._budgets["picture"]
        self._paced = [kind for kind in self._budgets if self.every == NEVER or kind == "picture"]
        self._logged = dict.fromkeys(self._budgets, -1)
        self._next_look = state.step
        self._begun = (state.step, pacing.now())
        on_grid = self.every == NEVER or state.step % self.every == 0 or state.step == state.steps
        self._log(state, self._budgets if on_grid else self._paced)
        self._begun = (state.step, pacing.now())

    def on_step(self, state: State) -> None:
        self._log(state, self._budgets if state.step == state.steps else ["scalars", "density"])

    def _on_check(self, state: State) -> None:
        if not self._paced or not self._next_look <= state.step < state.steps:
            return
        # Rank 0's clock decides. It also says when to look again, which spares the ranks
        # a message in most windows.
        plan = [0] * (len(self._paced) + 1)
        if shard_of(state.law).rank == 0:
            # A density brings scalars with it, so it waits for their turn too.
            scalars = self._budgets["scalars"].wait()
            waits = [self._budgets[kind].wait() for kind in self._paced]
            waits = [max(wait, scalars) for wait in waits] if self.every == NEVER else waits
            steps, seconds = state.step - self._begun[0], pacing.now() - self._begun[1]
            ahead = min(*waits, 0.25) * steps / max(seconds, 1e-9)
            plan = [*(wait <= 0 for wait in waits), max(0, min(int(ahead), steps))]
        *due, ahead = largest(state.law, plan)
        self._next_look = state.step + ahead
        self._log(state, [kind for kind, is_due in zip(self._paced, due, strict=True) if is_due])

    def on_end(self, state: State) -> None:
        self._write(state, lambda sink: sink.conclude(self.metrics))
        self._finished = True

    def close(self) -> None:
        sinks, self._sinks = self._sinks, []
        for sink in sinks:
            self._attempt(sink, lambda sink: sink.close("success" if self._finished else "failed"))

    def _open(self, state: State) -> None:
        from torchmv._monitoring.sinks import sinks_for

        defaults = {
            "model": type(state.sde).__name__,
            "particles": shard_of(state.law).total,
            "seed": resumable(state).record["seed"],
        }
        self._sinks = sinks_for(self._targets)
        for sink in self._sinks:
            # Beside a Trainer's own hyperparameters, only those that were asked for are wanted.
            settings = self._hyperparameters or ({} if sink.is_borrowed else defaults)
            self._attempt(sink, methodcaller("open", state.step, settings))

    def _write(self, state: State, write: Callable[["Sink"], None]) -> None:
        def write_all() -> None:
            for sink in self._sinks:
                self._attempt(sink, write)

        on_rank_zero(state.law, "write the logs", write_all)

    def _attempt(self, sink: "Sink", write: Callable[["Sink"], None]) -> None:
        """Write to a logger. A failure must not end the solve, so each kind warns once."""
        try:
            write(sink)
        except Exception as error:
            if (sink, type(error)) not in self._failures:
                self._failures.add((sink, type(error)))
                warn(
                    f"{type(sink.logger).__name__} failed with {type(error).__name__}: {error}. "
                    "The solve is not affected, but that log is incomplete. Monitor.metrics holds "
                    "the latest values."
                )

    def _log(self, state: State, kinds: Collection[str]) -> None:
        """Log those of `kinds` that this step has not had yet. Collective."""
        kinds = [kind for kind in kinds if self._logged[kind] != state.step]
        if not kinds:
            return
        self._logged.update(dict.fromkeys(kinds, state.step))
        device = state.x.device
        # Users' functions may draw random numbers, and so may their model.
        with torch.random.fork_rng([device] * (device.type != "cpu"), device_type=device.type):
            values: dict[str, float] = {}
            pdf = None
            if "density" in kinds:
                with self._budgets["density"].turn():
                    values, pdf = self._density(state)
                    if self._pictures:
                        self._histograms(state)
            if "scalars" in kinds or values:
                with self._budgets["scalars"].turn():
                    self._logged["scalars"] = state.step
                    values |= self._scalars(state)
                    self.metrics |= values
                    self._write(state, lambda sink: sink.scalars(values, state.step))
            if "picture" in kinds:
                with self._budgets["picture"].turn():
                    self._picture(state, pdf)

    def _scalars(self, state: State) -> dict[str, float]:
        law, dim = state.law, state.x.shape[-1]
        values = {"run/time": state.t}
        mean, variance = metrics.moments(law.map(lambda y: y[..., :_AXES]))
        for axis, circle in enumerate(self._circles[:_AXES]):
            suffix = f"_{self._tag(axis)}" if dim > 1 else ""
            values[f"moments/mean{suffix}"] = float(mean[..., axis].mean())
            values[f"moments/variance{suffix}"] = float(variance[..., axis].mean())
            if circle:
                synchrony = metrics.order_parameter(law, axis, circle[1] - circle[0])
                values[f"moments/order_parameter{suffix}"] = float(synchrony.mean())
        if state.error is not None:
            values["projection/error"] = state.error
        steps, seconds = state.step - self._begun[0], pacing.now() - self._begun[1]
        if steps > 0 and seconds > 0:
            particles = shard_of(law).total * state.x.shape[:-2].numel()
            values["run/particle_steps_per_second"] = particles * steps / seconds
        for name, observable in self._observables.items():
            values |= _curves(name, observable(state), state)
        return values

    def _tag(self, axis: int) -> str:
        """What stands for a coordinate in a tag: its name, or else its index."""
        return self._view.names[axis] if axis < len(self._view.names) else str(axis)

    def _density(self, state: State) -> tuple[dict[str, float], Density | None]:
        """The density's scalars, and the estimate if a picture would make the same one."""
        dim = state.x.shape[-1]
        # The cost grows as order ** d, so beyond the plane take a marginal unless asked.
        drawn = list(self._view.drawn(dim)[:2])
        axes = drawn if self._basis is None and self._reference is None else list(range(dim))
        law = state.law.map(lambda y: y[..., axes])
        pdf = metrics.estimate(law, [self._circles[axis] for axis in axes], self._basis)
        # What this step cannot measure must not pass for a final value.
        stale = ("density/", "gamma/")
        self.metrics = {tag: v for tag, v in self.metrics.items() if not tag.startswith(stale)}
        if pdf is None:
            return {}, None
        chosen = self._basis is None or self._basis.order is None
        norms = metrics.spectrum(metrics.continued(law, pdf) if chosen else pdf, len(axes))
        values = {
            "density/mass": float(pdf.mass().mean()),
            "gamma/order": float(pdf.basis.order or 0),
            "gamma/tail": float(metrics.tail(norms).mean()),
        }
        if exact := self._exact(state):
            values["density/l2_error"] = float(pdf.l2_distance(exact).mean())
        return values, pdf if self._basis is None and axes == drawn and state.x.ndim == 2 else None

    def _exact(self, state: State) -> Callable[[Tensor], Tensor] | None:
        """The reference at the state's time, if it has a density then."""
        if self._reference is None:
            return None
        exact = partial(self._reference, state.t)
        return metrics.if_defined(exact, state.x.new_zeros(2, state.x.shape[-1]))

    def _histograms(self, state: State, bins: int = 64) -> None:
        dim = state.x.shape[-1]
        found = {}
        for axis, circle in enumerate(self._circles[:_AXES]):
            line = marginal(state.law, [axis], self._circles)
            ends = circle or frame(line)[0]
            counts = histogram(line, [ends], bins) * shard_of(line).total
            found[f"particles/x_{self._tag(axis)}" if dim > 1 else "particles/x"] = (ends, counts)

        def write(sink: "Sink") -> None:
            for tag, (ends, counts) in found.items():
                sink.histogram(tag, ends, counts, state.step)

        self._write(state, write)

    def _picture(self, state: State, pdf: Density | None) -> None:
        scene = measure(state.law, self._view, self._circles, self._exact(state), pdf)

        def write(sink: "Sink") -> None:
            if sink.takes_pictures:
                image = pictures.pixels(pictures.render(scene, f"t = {state.t:g}"))
                sink.picture("density/picture", image, state.step)

        self._write(state, write)


def _named(name: str, value: Mapping[str, _T] | None) -> dict[str, _T]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{name} must be a dict by name, got {value!r}.")
    return dict(value or {})


def _curves(name: str, value: object, state: State) -> dict[str, float]:
    """The mean of what an observable returned, and each system's value if there are few."""
    if isinstance(value, Tensor):
        value = value.cpu()  # Before it is widened, since mps has no float64.
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"The observable {name!r} returned {value!r}, not a number.") from None
    if tensor.numel() not in (1, state.x.shape[:-2].numel()):
        raise ValueError(
            f"The observable {name!r} returned shape {tuple(tensor.shape)} for a state of shape "
            f"{tuple(state.x.shape)}. Return one number, or one for each system, as "
            "state.law.mean(f) does."
        )
    each = tensor.flatten().tolist() if 1 < tensor.numel() <= 16 else []
    tag = f"observables/{name}"
    return {tag: float(tensor.mean())} | {f"{tag}/{i}": number for i, number in enumerate(each)}
