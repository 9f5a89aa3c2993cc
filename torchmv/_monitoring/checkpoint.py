"""The callback that makes a run restartable."""

import os
from pathlib import Path

from torch import Tensor

from torchmv._arguments import flag, whole
from torchmv._law import moved, shard_of
from torchmv._monitoring.fingerprint import differences, fingerprint
from torchmv._monitoring.gather import gather
from torchmv._monitoring.ranks import largest, on_rank_zero
from torchmv._monitoring.signals import Signals, exit_for
from torchmv._monitoring.store import Store
from torchmv._solver.callbacks import Callback, State, resumable
from torchmv._solver.record import Saved, is_by_particle


class Checkpoint(Callback):
    """Saves a run so that the same call to `solve` can take it up again, bit for bit.

    It saves at the start, every `every` steps and at the end, and keeps the last two
    checkpoints. On SIGTERM or Ctrl-C it saves at the solver's next check, then raises
    `SystemExit(143)` or `KeyboardInterrupt`; a second Ctrl-C does not wait.

    Args:
        folder: Where the checkpoints go. All ranks that share a law must see it.
        every: Steps between checkpoints.
        resume: Continue from the newest good checkpoint, or start afresh if there is no
            checkpoint at all. When False, a folder that holds checkpoints is refused.

    Examples:
        >>> sde, x0 = mv.models.Kuramoto(), torch.zeros(100, 1)
        >>> saving = mv.Checkpoint("checkpoints", resume=True)
        >>> first = mv.solve(sde, x0, t1=0.1, dt=0.01, seed=0, callbacks=[saving])
        >>> extended = mv.solve(sde, x0, t1=0.2, dt=0.01, seed=0, callbacks=[saving])
        >>> torch.equal(extended.x, mv.solve(sde, x0, t1=0.2, dt=0.01, seed=0).x)
        True
    """

    def __init__(
        self, folder: str | os.PathLike[str], *, every: int = 1000, resume: bool = False
    ) -> None:
        self.every = whole("every", every, 1)
        self._folder, self._resume = Path(folder).expanduser(), flag("resume", resume)
        self._store = Store(self._folder)
        self._signals = Signals()

    def _restore(self) -> Saved | None:
        self._store = Store(self._folder)
        self._saved_step = -1
        self._saved_model: dict[str, str] = {}
        if not self._resume and self._store.paths():
            raise FileExistsError(
                f"{self._folder} already holds checkpoints. Pass resume=True to continue that "
                "run, or choose another folder."
            )
        if (found := self._store.read()) is None:
            return None
        saved, self._saved_model = found
        self._saved_step = saved.record["step"]
        return saved

    def on_start(self, state: State) -> None:
        newest, oldest = largest(state.law, [self._saved_step, -self._saved_step])
        if newest != -oldest:
            raise RuntimeError(
                f"The ranks found different checkpoints in {self._folder}. Choose a folder on "
                "a file system that all of them share."
            )
        if changes := differences(self._saved_model, _fingerprint(state)):
            raise ValueError(
                f"The model is not the one saved in {self._folder}: {'; '.join(changes[:5])}. "
                "Build it as before (load its state_dict if it has random parameters), or start "
                "afresh in another folder."
            )
        on_rank_zero(state.law, f"write to {self._folder}", self._store.claim)
        self._signals.install()
        self._save(state)

    def on_step(self, state: State) -> None:
        self._save(state)

    def _on_check(self, state: State) -> None:
        (number,) = largest(state.law, [self._signals.received])
        if number:
            self._save(state)
            raise exit_for(number)

    def on_end(self, state: State) -> None:
        self._on_check(state)

    def close(self) -> None:
        self._signals.restore()
        self._store.release()

    def _save(self, state: State) -> None:
        if state.step == self._saved_step:
            return
        record, integral, _ = resumable(state)
        particles = gather(state.law)
        integral = None if integral is None else _gathered(integral, state)

        def write() -> None:
            assert particles is not None
            self._store.write(Saved(particles, integral, record), _fingerprint(state))

        on_rank_zero(state.law, f"write a checkpoint to {self._folder}", write)
        self._saved_step = state.step


def _fingerprint(state: State) -> dict[str, str]:
    return fingerprint(state.sde, *resumable(state).context)


def _gathered(integral: Tensor, state: State) -> Tensor | None:
    """The integral of all ranks, on rank 0's CPU. Collective."""
    x, integral = state.x, integral.detach()
    if largest(state.law, [not is_by_particle(integral, x)])[0]:
        return integral.cpu()
    rows = gather(moved(state.law, integral.reshape(*x.shape[:-1], -1)))
    shape = *x.shape[:-2], shard_of(state.law).total, *integral.shape[x.ndim - 1 :]
    return None if rows is None else rows.view(shape)
