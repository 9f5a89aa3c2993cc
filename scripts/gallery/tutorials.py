"""Run the README and the tutorials in a folder, and copy their pictures into the manual."""

import argparse
import contextlib
import re
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[2] / "docs"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to run them; it keeps their logs")
    parser.add_argument("names", nargs="*", help="pages, such as training; by default all")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(arguments.folder):
        for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("tutorials/*.md"))]:
            if page.stem in arguments.names or not arguments.names:
                blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
                exec("\n".join(blocks), {"__name__": "tutorial"})
        for path in Path().glob("*.png"):
            picture = Image.open(path).convert("RGB").quantize(128)
            picture.save(DOCS / "images" / f"tutorial-{path.name}", optimize=True)


if __name__ == "__main__":
    main()
