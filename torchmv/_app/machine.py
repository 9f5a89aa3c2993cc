"""The device of a job, and whether the job fits in its memory."""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from torchmv._app.config import Source
from torchmv._app.schema import Config
from torchmv._methods.pairs import TILE_BYTES
from torchmv._solver.schedule import WINDOW

# Copies of its particles that a rank holds at the peak with the simplest of models: under a scheme
# that takes the drift once a step, and under the others.
_COPIES, _COPIES_WITH_STAGES = 6, 9
# A model's temporaries can add about as much again: eager Kuramoto peaks at eleven copies.
_MARGIN = 2


def choose_device(config: Config, source: Source, ranks: int) -> torch.device:
    """The device that the config asks for; of several GPUs, the one of this rank."""
    has = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    # mps is never chosen unasked: torch has had silently wrong products and conversions there.
    kind = ("cuda" if has["cuda"] else "cpu") if config.device == "auto" else config.device
    if not has[kind]:
        problem = f"is {kind}, but torch {torch.__version__} finds no such device here"
        raise source.error("device", f"{problem}; set device to cpu or auto")
    if kind == "mps" and (ranks > 1 or config.dtype != "float32"):
        raise source.error("device", "mps takes only float32 and one process; set device to cpu")
    if kind != "cuda":
        return torch.device(kind)
    index = int(os.environ.get("LOCAL_RANK", 0)) if ranks > 1 else 0
    if index >= (count := torch.cuda.device_count()):
        raise source.error("device", f"has {count} GPUs for more processes; start one for each")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def require_room(config: Config, device: torch.device, rank: int, ranks: int) -> None:
    """Refuse a job whose particles cannot fit. What a model allocates besides is not counted."""
    whole = config.particles * (config.dim or 1) * getattr(torch, config.dtype).itemsize
    copies = _COPIES if config.scheme in ("euler", "tamed") else _COPIES_WITH_STAGES
    share, held = copies * whole / ranks, _watched_states(config) * whole / ranks
    task = f"a run of {config.particles:,} particles in d = {config.dim}, {config.dtype},"
    remedy = "use fewer particles, or share them among more machines or GPUs"
    if device.type == "cuda":
        free, tiles = torch.cuda.mem_get_info(device)[0], 2 * TILE_BYTES  # Of sums over pairs.
        _require(share, free, f"on each GPU, {task}", remedy, held + tiles)
        require_host(whole, task, remedy)
    else:
        neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if ranks > 1 else 1
        # Rank 0 also gathers the whole cloud, to save it.
        needed = neighbours * share + whole * (ranks > 1 and rank == 0)
        require_host(needed, task, remedy, neighbours * held)


def _watched_states(config: Config) -> int:
    """The most states that wait for a check, to be logged or saved once it has accepted them.

    They wait only where an adaptive interaction can reject steps.
    """
    interval = config.snapshots.interval
    gaps = [config.checkpoint.every, config.log.every, interval and max(interval / config.dt, 1)]
    return min(sum(int((WINDOW - 1) / gap) for gap in gaps if gap), WINDOW - 1)


def require_host(needed: float, task: str, remedy: str, perhaps: float = 0) -> None:
    """Refuse a task that needs more bytes than this process can get. It may take `perhaps` more."""
    _require(needed, min([psutil.virtual_memory().available, *_limits()]), task, remedy, perhaps)


def _require(needed: float, free: float, task: str, remedy: str, perhaps: float) -> None:
    estimate = f"{task} needs about {needed / 1e9:,.1f} GB of memory"
    if needed > free:
        raise MemoryError(f"{estimate}, and {free / 1e9:,.1f} GB is free; {remedy}")
    if (most := _MARGIN * needed + perhaps) > free:
        warnings.warn(
            f"{estimate}, and may take {most / 1e9:,.1f} GB, but {free / 1e9:,.1f} GB is free; "
            f"if it is killed, {remedy}",
            stacklevel=1,
        )


def _limits() -> list[int]:
    """The bytes left under the limits that containers and batch systems set."""
    if sys.platform != "linux":
        return []
    process = psutil.Process()
    used, (space, _) = process.memory_info(), process.rlimit(psutil.RLIMIT_AS)
    left = [] if space == psutil.RLIM_INFINITY else [space - used.vms]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # There is no such file, or it says "max".
                    limit = Path(f"/sys/fs/cgroup/{controllers}{folder}/{name}").read_text()
                    left.append(int(limit) - used.rss)
    return left
