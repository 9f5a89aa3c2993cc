"""The processes that `torchrun` starts for one job. Alone, a process never imports torch here."""

import os
import time
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import torch
    from torch.distributed import ProcessGroup, Store  # type: ignore[attr-defined]

_T = TypeVar("_T")


class Ranks:
    """This process's place in the job.

    Attributes:
        rank: Its number, from 0.
        count: The number of processes.
    """

    def __init__(self) -> None:
        self.rank, self.count = 0, 1
        self._store: Store | None = None
        self._key = f"torchmv/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"

    def join(self) -> None:
        """Meet the other processes, if a launcher started any."""
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            import torch.distributed as dist
            from torch.distributed.rendezvous import rendezvous

            store, self.rank, self.count = next(rendezvous("env://"))
            group_store = dist.PrefixStore(self._key, store)  # type: ignore[attr-defined]
            dist.init_process_group(
                "gloo", store=group_store, rank=self.rank, world_size=self.count
            )
            self._store = store

    def leave(self) -> None:
        """Close the connections, which also ends the wait of a rank that needs this one."""
        if self._store is not None:
            import torch.distributed as dist

            dist.destroy_process_group(dist.group.WORLD)

    def group(self, device: "torch.device") -> "ProcessGroup | None":
        """The group that shares the particles, or None for one process. Collective."""
        import torch.distributed as dist

        if self.count == 1:
            return None
        if device.type == "cuda" and dist.is_nccl_available():
            return dist.new_group(backend="nccl")
        return dist.group.WORLD  # Gloo serves GPUs too, where torch has no NCCL, as on Windows.

    def rows(self, total: int) -> range:
        """The particles that this rank holds."""
        return range(total * self.rank // self.count, total * (self.rank + 1) // self.count)

    def first(self, value: _T) -> _T:
        """Rank 0's value, once every rank has come this far. Collective."""
        if self.count == 1:
            return value
        import torch.distributed as dist

        values = [value] * self.count
        dist.all_gather_object(values, value)
        return values[0]

    def fails_first(self) -> bool:
        """Whether no other rank has reported a failure, from which this one's would only follow.

        Rank 0 gets a start, as it knows the cause when all fail together.
        """
        if self._store is None:
            return True
        key, deadline = f"{self._key}/failures", time.monotonic() + 2 * (self.rank > 0)
        try:
            while time.monotonic() < deadline and not self._store.check([key]):
                time.sleep(0.02)
            return self._store.add(key, 1) == 1
        except RuntimeError:  # The store has ended with rank 0.
            return True
