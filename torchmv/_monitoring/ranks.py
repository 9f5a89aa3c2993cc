"""Decisions that all ranks of a shared law must take alike."""

from collections.abc import Callable, Sequence

import torch

from torchmv._law import Law, shard_of


def largest(law: Law, values: Sequence[int]) -> list[int]:
    """The maximum over the ranks of each of `values`. Collective."""
    if shard_of(law).group is None:
        return list(values)
    return shard_of(law).max(torch.tensor(values, device=law.particles.device)).tolist()


def on_rank_zero(law: Law, task: str, work: Callable[[], object]) -> None:
    """Do `work` on rank 0 alone; if it fails, raise on every rank, so that none waits. Collective.

    `task` completes the sentence "Rank 0 could not ...".
    """
    if shard_of(law).rank == 0:
        try:
            work()
        except Exception:
            largest(law, [True])
            raise
    if largest(law, [False])[0]:
        raise RuntimeError(f"Rank 0 could not {task}; its own error gives the cause.")
