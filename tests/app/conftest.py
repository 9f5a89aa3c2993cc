"""The program, called in this process or started as a real one, in an empty working directory."""

import contextlib
import os
import signal
import subprocess
import sys
from dataclasses import dataclass

import pytest

from torchmv._app.cli import main

# A few steps of a few particles. Without a logger, Lightning is not imported.
SMALL = "particles: 200\nt1: 0.2\ndt: 0.01\ncompile: false\nlog: {logger: none}\n"


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in [name for name in sys.modules if name.startswith("own")]:
        del sys.modules[name]


@pytest.fixture
def torchmv(capsys):
    """Run a command line and check its status. A failure must come as one message."""

    def call(line, status=0):
        outcome = Outcome(main(line.split()), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        assert outcome.err.count("error:") == (status in (1, 2))
        assert "Traceback" not in outcome.err
        return outcome

    return call


@pytest.fixture
def write(tmp_path):
    """Write a file; a config gets the keys of a small run."""

    def call(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n{SMALL}" if name.endswith(".yaml") else text)

    return call


@pytest.fixture
def start():
    """Start `python -m torchmv`, under torchrun if there are several ranks."""
    started = []

    def call(line, ranks=1, **environment):
        launcher = "-m torch.distributed.run --rdzv-backend=c10d --rdzv-endpoint=127.0.0.1:0"
        launcher += f" --local-addr=127.0.0.1 --nproc-per-node={ranks}"
        loopback = "lo" if sys.platform == "linux" else "lo0"
        process = subprocess.Popen(
            [sys.executable, *launcher.split() * (ranks > 1), "-m", "torchmv", *line.split()],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback} | environment,
        )
        started.append(process)
        return process

    yield call
    for process in started:
        process.send_signal(signal.SIGTERM)  # Which torchrun passes on to its ranks.
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=40)
        process.kill()
