"""The callback that makes a run restartable."""

import os
from pathlib import Path
from typing import Any

from torch import Tensor

from torchmv._arguments import flag, whole
from torchmv._monitoring.fingerprint import differences, fingerprint
from torchmv._monitoring.gather import gather
from torchmv._monitoring.ranks import largest, on_rank_zero
from torchmv._monitoring.signals import Signals, exit_for
from torchmv._monitoring.store import Store
from torchmv._solver.callbacks import Callback, State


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
    """

    def __init__(
        self, folder: str | os.PathLike[str], *, every: int = 1000, resume: bool = False
    ) -> None:
        self.every = whole("every", every, 1)
        self._folder, self._resume = Path(folder).expanduser(), flag("resume", resume)
        self._store = Store(self._folder)
        self._signals = Signals()

    def _restore(self) -> tuple[Tensor, dict[str, Any]] | None:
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
        particles, record = found
        self._saved_step, self._saved_model = record["solver"]["step"], record["model"]
        return particles, record["solver"]

    def on_start(self, state: State) -> None:
        newest, oldest = largest(state.law, [self._saved_step, -self._saved_step])
        if newest != -oldest:
            raise RuntimeError(
                f"The ranks found different checkpoints in {self._folder}. Choose a folder on "
                "a file system that all of them share."
            )
        if changes := differences(self._saved_model, fingerprint(state.sde)):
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
        particles: Any = gather(state.law)

        def write() -> None:
            record = {"solver": state._record, "model": fingerprint(state.sde)}
            self._store.write(state.step, particles, record)

        on_rank_zero(state.law, f"write a checkpoint to {self._folder}", write)
        self._saved_step = state.step
