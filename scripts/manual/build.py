"""Build README.md, docs/ and the docstrings into a web site, with Sphinx.

The pages are plain Markdown, with nothing in them for Sphinx. The sidebar and the reference pages
are added to a copy.
"""

import inspect
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from sphinx.cmd.build import build_main

import torchmv as mv

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
# A page may link to a file in these folders or in the root, and the site offers it for download.
FOLDERS = ("docs", "configs", "scripts", "tests", "torchmv")
# The title of each reference page, and the private modules whose public names it shows.
TOPICS = {
    "Equations": ("_sde", "_law", "_boundaries"),
    "Solving": ("_solver", "_errors"),
    "Interactions": ("_interactions", "_methods"),
    "Bases and densities": ("_bases", "_density"),
    "Monitoring and files": ("_monitoring", "_files"),
}
OTHER = "Other tools"


def build(root: Path, site: Path, reference: dict[str, str]) -> int:
    """Replace `site` by the manual in `root` and the `reference` pages; return the exit status."""
    with tempfile.TemporaryDirectory() as scratch:
        source, html = Path(scratch, "source").resolve(), Path(scratch, "html")
        copy_sources(root, source)
        (source / "reference").mkdir()
        for name, text in reference.items():
            (source / f"reference/{name}.rst").write_text(text, encoding="utf-8")
        readme = (root / "README.md").read_text(encoding="utf-8")
        sidebar = toctree("Manual", manual_pages(root, readme))
        sidebar += toctree("Reference", [f"reference/{name}" for name in reference])
        (source / "index.md").write_text(readme + sidebar, encoding="utf-8")
        options = ["--quiet", "--fail-on-warning", "--doctree-dir", f"{scratch}/doctrees"]
        if status := build_main([*options, "--conf-dir", str(HERE), str(source), str(html)]):
            return status
        shutil.rmtree(site, ignore_errors=True)
        shutil.copytree(html, site)
    print(f"The manual is at {site / 'index.html'}")
    return 0


def copy_sources(root: Path, source: Path) -> None:
    source.mkdir()
    for path in root.iterdir():
        if path.name in FOLDERS:
            shutil.copytree(path, source / path.name, ignore=shutil.ignore_patterns("__pycache__"))
        elif path.is_file():
            shutil.copy(path, source)
    for page in source.glob("docs/**/*.md"):  # The README becomes the home page.
        text = page.read_text(encoding="utf-8")
        page.write_text(text.replace("../README.md", "../index.md"), encoding="utf-8")


def manual_pages(root: Path, readme: str) -> list[str]:
    """All pages: first those of the README's table, in its order, and then the others."""
    listed = re.findall(r"^\| \[[^]]*\]\((docs/[^)#]+\.md)\)", readme, re.M)
    found = sorted(path.relative_to(root).as_posix() for path in root.glob("docs/**/*.md"))
    return list(dict.fromkeys(listed + found))


def toctree(caption: str, pages: list[str]) -> str:
    entries = "\n".join(pages)
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def reference_pages() -> dict[str, str]:
    """A page for each topic of the main module's names, and one for each public submodule."""
    topics: dict[str, list[str]] = {}
    modules = []
    for name in sorted(mv.__all__, key=rank):
        if inspect.ismodule(item := getattr(mv, name)):
            modules.append(item)
        else:
            topics.setdefault(topic_of(item), []).append(name)
    pages = {
        title.lower().replace(" ", "-"): "\n".join(entries(title, mv, topics[title]))
        for title in [*TOPICS, OTHER]
        if title in topics
    }
    for module in modules:
        pages[module.__name__] = "\n".join(entries(module.__name__, module, module.__all__))
    return pages


def rank(name: str) -> tuple[bool, bool, str]:
    """Functions come first on a page, then classes, and errors last."""
    is_class = inspect.isclass(item := getattr(mv, name))
    return is_class and issubclass(item, Exception), is_class, name


def topic_of(item: object) -> str:
    home = item.__module__.split(".")[1]
    return next((title for title, homes in TOPICS.items() if home in homes), OTHER)


def entries(title: str, module: ModuleType, names: list[str]) -> Iterator[str]:
    yield f"{title}\n{'=' * len(title)}\n"
    yield f".. {'currentmodule' if module is mv else 'automodule'}:: {module.__name__}\n"
    for name in names:
        if inspect.isclass(getattr(module, name)):
            yield f".. autoclass:: {name}"
            yield "   :members:\n   :special-members: __call__"
            yield "   :inherited-members: Module, BaseException, object, tuple\n"
        else:
            yield f".. autofunction:: {name}\n"


if __name__ == "__main__":
    sys.exit(build(ROOT, ROOT / "site", reference_pages()))
