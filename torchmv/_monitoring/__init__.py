"""Callbacks for long runs: logging, a progress bar and checkpoints."""

from torchmv._monitoring.checkpoint import Checkpoint
from torchmv._monitoring.monitor import Monitor
from torchmv._monitoring.progress import Progress

__all__ = ["Checkpoint", "Monitor", "Progress"]
