"""Load a user's own class or function by its import path. This runs the user's code."""

import importlib
import sys
from importlib.machinery import PathFinder
from pathlib import Path

from torchmv._app.config import Source
from torchmv._app.schema import is_import_path
from torchmv._files.text import suggest


class Importer:
    """Looks in `python_path`, beside the config, in the working directory, then as Python does.

    Attributes:
        folders: `python_path`, and each other of those folders in which a module was found.
    """

    def __init__(self, source: Source, python_path: list[str]) -> None:
        self._source = source
        self.folders = [str(source.locate("python_path", folder)) for folder in python_path]

    def load(self, key: str, name: str) -> tuple[object, str]:
        """What `name` names, and an import path that finds it again through `folders`."""
        source = self._source
        if not is_import_path(name) or name.endswith(".py"):
            raise source.error(key, f"must be like module.name or file.py:name, not {name!r}")
        module, _, attribute = name.rpartition(":" if ":" in name else ".")
        places = [*self.folders, str(source.path.parent.absolute()), str(Path.cwd())]
        if module.endswith(".py"):
            file = source.locate(key, module)
            if not file.is_file():
                raise source.error(key, f"names the file {file}, which does not exist")
            module, places = file.stem, [str(file.parent)]
        self._make_findable(key, module.partition(".")[0], places)
        try:
            found = importlib.import_module(module)
        except Exception as error:
            missing = error.name if isinstance(error, ModuleNotFoundError) else None
            if missing and f"{module}.".startswith(f"{missing}."):
                raise source.error(
                    key,
                    f"names the module {module!r}, which is neither installed nor in "
                    f"{' or '.join(dict.fromkeys(places))}; give its folder as python_path=FOLDER",
                ) from None
            problem = f"cannot be imported: {type(error).__name__}: {error}"
            raise source.error(key, problem) from error
        if not hasattr(found, attribute):
            public = [n for n in dir(found) if n[0] != "_" and callable(getattr(found, n))]
            hint = suggest(attribute, public)
            raise source.error(key, f"names {attribute!r}, which {module} lacks; {hint}")
        return getattr(found, attribute), f"{module}.{attribute}"

    def _make_findable(self, key: str, package: str, places: list[str]) -> None:
        importlib.invalidate_caches()
        specs = [(place, PathFinder.find_spec(package, [place])) for place in places]
        # As in Python, a bare folder of that name counts only when there is no module.
        found = sorted(((p, s.origin) for p, s in specs if s), key=lambda pair: pair[1] is None)
        if found:
            place, origin = found[0]
            loaded = getattr(sys.modules.get(package), "__file__", None)
            if origin and package in sys.modules and not (loaded and Path(loaded).samefile(origin)):
                problem = f"names {origin}, but another module is called {package}; rename the file"
                raise self._source.error(key, problem)
            self.folders = list(dict.fromkeys([place, *self.folders]))
        sys.path[:] = dict.fromkeys([*self.folders, *sys.path])
