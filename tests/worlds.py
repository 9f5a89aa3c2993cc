"""Real gloo processes on loopback that run one function after another."""

import importlib
import inspect
import multiprocessing
import os
import pickle
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

import torchmv as mv

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
# Seconds after which a rank counts as hanging. Gloo's own limit is longer, so it hides nothing.
PATIENCE = 120

# The slow imports happen once, and every rank is forked from them.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["pytest", "torchmv._monitoring.sinks", "matplotlib.backends.backend_agg", "torch._dynamo"]
)


class World:
    """`size` processes in one group. They meet through the file `store`."""

    def __init__(self, size, store):
        self.pipes, self.processes = [], []
        for rank in range(size):
            ours, theirs = _CONTEXT.Pipe()
            process = _CONTEXT.Process(target=_serve, args=(rank, size, store, theirs), daemon=True)
            process.start()
            theirs.close()
            self.pipes.append(ours)
            self.processes.append(process)

    def attempt(self, case, *arguments, fatal=False):
        """For each rank, what `case(group, *arguments)` returned or raised; None if it died.

        With `fatal`, an error ends its process, as it does in a script.
        """
        module = Path(inspect.getfile(inspect.unwrap(case))).stem
        for pipe in self.pipes:
            pipe.send((module, case.__name__, arguments, fatal))
        answers = []
        for rank, pipe in enumerate(self.pipes):
            if not pipe.poll(PATIENCE):
                self.close()
                raise TimeoutError(f"Rank {rank} hangs in {case.__name__}.")
            try:
                answers.append(pickle.loads(pipe.recv_bytes()))
            except EOFError:
                answers.append(None)
        return answers

    def run(self, case, *arguments):
        """Each rank's result. An error on any is raised here."""
        answers = self.attempt(case, *arguments)
        for answer in answers:
            if isinstance(answer, BaseException):
                raise answer
        return answers

    def close(self):
        for process in self.processes:
            process.kill()
            process.join()


def _serve(rank, size, store, pipe):
    os.environ.update(LOOPBACK)
    torch.set_num_threads(1)
    warnings.simplefilter("error", mv.AccuracyWarning)
    limit = timedelta(seconds=5 * PATIENCE)
    dist.init_process_group("gloo", f"file://{store}", limit, world_size=size, rank=rank)
    while True:
        module, name, arguments, fatal = pipe.recv()
        try:
            answer = getattr(importlib.import_module(module), name)(dist.group.WORLD, *arguments)
        except BaseException as error:
            answer = error
        pipe.send_bytes(pickle.dumps(answer))
        if fatal and isinstance(answer, BaseException):
            return
