"""The builder of the web site, on a small manual. CI builds the real one with scripts/docs."""

import re
import runpy
from pathlib import Path

import pytest

pytest.importorskip("myst_parser", reason="scripts/docs installs the site's generator")
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:myst_parser")
build = runpy.run_path(str(Path(__file__).parents[1] / "scripts/manual/build.py"))["build"]


def built(root, page):
    (root / "docs").mkdir()
    (root / "README.md").write_text("# Home\n\n## First steps\n")
    (root / "docs/new.md").write_text(f"# A new page\n\n{page}\n")
    return build(root, root / "site", {})


def test_an_unlisted_page_is_in_the_sidebar_and_its_formulas_need_no_network(tmp_path):
    assert built(tmp_path, "[Back](../README.md#first-steps) $x^2$\n\n$$\\frac{a}{b}$$") == 0
    assert 'href="docs/new.html"' in (tmp_path / "site/index.html").read_text(encoding="utf-8")
    page = (tmp_path / "site/docs/new.html").read_text(encoding="utf-8")
    assert "<msup>" in page
    assert "<mfrac>" in page
    assert not re.search(r'<(script|link|img)[^>]*="(https?:)?//', page)


def test_each_broken_link_anchor_picture_and_formula_fails_the_build(tmp_path, capsys):
    page = "[a](lost.md) [b](../README.md#moved) [c](#renamed) ![d](absent.png) $\\misspelt$"
    assert built(tmp_path, page) != 0
    report = capsys.readouterr().err
    for word in ("lost.md", "moved", "renamed", "absent.png", "misspelt"):
        assert word in report
    assert not (tmp_path / "site").exists()
