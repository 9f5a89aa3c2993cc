"""The public surface, which every later release must keep."""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import torchmv as mv

PINNED = Path(__file__).with_name("public_api.txt")


def signature(f):
    parameters = inspect.signature(f).parameters.values()
    public = [p.replace(annotation=p.empty) for p in parameters if p.name[0] != "_"]
    return str(inspect.Signature([p for p in public if p.name != "self"]))


def surface(module):
    for name in module.__all__:
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(item):
            yield from surface(item)
        elif not inspect.isclass(item):
            yield path + signature(item)
        else:
            ours = [base for base in item.__mro__ if base.__module__.startswith("torchmv")]
            built = any("__init__" in vars(base) for base in ours)
            yield path + (signature(item.__init__) if built else "")
            unlisted = [base for base in ours if base is item or base.__name__ not in mv.__all__]
            members = {key for base in unlisted for key in vars(base) if key[0] != "_"}
            if dataclasses.is_dataclass(item):
                members -= {field.name for field in dataclasses.fields(item)}
            for key in sorted(members):
                member = getattr(item, key)
                yield f"{path}.{key}" + (signature(member) if inspect.isfunction(member) else "")


def test_the_public_names_and_signatures_are_pinned():
    """Lines may be added to the file, and optional arguments to a line. Nothing may go."""
    assert list(surface(mv)) == PINNED.read_text(encoding="utf-8").splitlines()


def test_importing_and_solving_load_nothing_heavy():
    code = (
        "import sys, torchmv as mv; assert 'torch' not in sys.modules; import torch;"
        "mv.solve(mv.models.GaussianConvolution(), torch.zeros(9, 1), t1=1, dt=1);"
        "print(*{'lightning', 'scipy', 'matplotlib', 'torch._dynamo', 'sympy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []
