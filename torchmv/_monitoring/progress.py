"""A progress bar."""

import sys
from typing import TYPE_CHECKING, NoReturn

from torchmv._law import shard_of
from torchmv._monitoring.pacing import NEVER
from torchmv._solver.callbacks import Callback, State

if TYPE_CHECKING:
    from tqdm import tqdm

# Seconds between two lines when the output is a file.
_LINE_SPACING = 30.0


class Progress(Callback):
    """Shows on standard error how far a solve has come, on rank 0.

    A terminal gets a bar. A file or a pipe gets whole lines: at the start, at the end and
    every half minute between.

    Examples:
        >>> sde, x0 = mv.models.Kuramoto(), torch.zeros(100, 1)
        >>> solution = mv.solve(sde, x0, t1=0.1, dt=0.01, seed=0, callbacks=[mv.Progress()])
    """

    every = NEVER

    def __init__(self) -> None:
        self._bar: tqdm[NoReturn] | None = None

    def on_start(self, state: State) -> None:
        if shard_of(state.law).rank > 0:
            return
        from tqdm import tqdm

        terminal = sys.stderr.isatty()
        self._bar = tqdm(
            total=state.steps,
            initial=state.step,
            unit="step",
            postfix=f"t = {state.t:g}",
            miniters=1,
            **(
                {"dynamic_ncols": True}
                if terminal
                else {
                    "file": _Lines(),
                    "mininterval": _LINE_SPACING,
                    "maxinterval": _LINE_SPACING,
                    "bar_format": "{percentage:3.0f}% {r_bar}",
                }
            ),
        )

    def _on_check(self, state: State) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"t = {state.t:g}", refresh=False)
            self._bar.update(state.step - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


class _Lines:
    """Turns each redrawing of a bar into a line of standard error."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)
