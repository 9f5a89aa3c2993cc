import sys

import pytest
from monitoring.helpers import run

import torchmv as mv


@pytest.mark.parametrize("terminal", [False, True])
def test_a_terminal_gets_a_bar_and_a_file_whole_lines(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    run(mv.Progress(), t1=0.43)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("\r" in err) == terminal
    assert "43/43" in err.splitlines()[-1]
    assert "t = 0.43" in err.splitlines()[-1]


def test_a_resumed_run_counts_from_its_checkpoint(tmp_path, capsys):
    run(mv.Checkpoint(tmp_path), t1=0.23)
    run(mv.Checkpoint(tmp_path, resume=True), mv.Progress())
    assert "23/40" in capsys.readouterr().err.splitlines()[0]
