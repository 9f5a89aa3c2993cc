"""The docstrings' examples run and print what they show, given `torch` and `mv`."""

import doctest
import importlib
from pathlib import Path

import pytest
import torch

import torchmv as mv

PACKAGE = Path(mv.__file__).parent
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def docstrings_with_examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>>" in path.read_text(encoding="utf-8"):
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
            found = doctest.DocTestFinder().find(module, globs={"torch": torch, "mv": mv})
            yield from (docstring for docstring in found if docstring.examples)


@pytest.mark.parametrize("docstring", list(docstrings_with_examples()), ids=lambda d: d.name)
def test_the_examples_run(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=FLAGS)
    assert not runner.run(docstring, out=report.append).failed, "".join(report)
