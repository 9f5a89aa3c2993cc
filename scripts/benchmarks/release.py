"""Runs a benchmark's job with the first release of torchmv, in a process of its own.

def solve(count):  # At the top level of a benchmark, which imports torchmv as usual.
    x0 = torch.randn(count, 1)
    return lambda: mv.solve(...).x

with released(solve, 1000) as old:
    in_turn({"now": solve(1000), "released": old})
"""

import atexit
import contextlib
import functools
import importlib
import inspect
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

COMMIT = "1b55847"
HERE = Path(__file__).resolve().parent


@functools.cache
def checkout():
    """A folder that holds the release, from this repository's history."""
    folder = tempfile.mkdtemp(prefix="torchmv-release-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    command = ["git", "-C", HERE.parents[1], "archive", COMMIT, "torchmv", "configs"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


@contextlib.contextmanager
def released(make, *arguments):
    """The job `make(*arguments)`, made and run with the release.

    Only the first call returns the job's result, so that later ones time no transfer.
    """
    path = Path(inspect.getfile(make)).resolve()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([checkout(), str(path.parent)])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, __file__, checkout()], env=environment, **pipes
    ) as child:

        def ask(request=None):
            pickle.dump(request, child.stdin)
            child.stdin.flush()
            return pickle.load(child.stdout)

        ask((path.stem, make.__name__, arguments))
        yield ask


def serve(folder):
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a job prints must not mix with the replies.
    if not Path(importlib.import_module("torchmv").__file__).is_relative_to(folder):
        raise SystemExit(f"torchmv was not imported from the release in {folder}.")

    def reply(value):
        pickle.dump(value, replies)
        replies.flush()

    module, name, arguments = pickle.load(requests)
    job, first = getattr(importlib.import_module(module), name)(*arguments), True
    reply(None)
    while requests.peek(1):
        pickle.load(requests)
        result = job()
        reply(result if first else None)
        result, first = None, False


if __name__ == "__main__":
    serve(sys.argv[1])
