"""The public surface, which every later release must keep.

After adding a public name, rewrite public_api.txt with `python tests/test_api.py`.
"""

import ast
import inspect
import pkgutil
import subprocess
import sys
from inspect import Parameter
from pathlib import Path

import pytest

import torchmv as mv

PINNED = Path(__file__).with_name("public_api.txt")
# The same listing, made with release 0.1.0. It is never rewritten.
RELEASED = Path(__file__).with_name("released") / "public_api.txt"


def parameters(f):
    found = inspect.signature(f).parameters.values()
    return [p.replace(annotation=p.empty) for p in found if p.name != "self"]


def signature(f):
    return str(inspect.Signature(parameters(f)))


def own_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("torchmv")]


def members(bases):
    """The public methods, attributes and fields of a class and its bases, and `__call__`."""
    names = {key for base in bases for key in vars(base)}
    names |= {*inspect.get_annotations(bases[0]), *getattr(bases[0], "__dataclass_fields__", ())}
    return {key for key in names if key[0] != "_" or key == "__call__"}


def constructor(cls):
    """The signature; nothing for a result, which needs private arguments and has only fields."""
    if not any("__init__" in vars(base) for base in own_bases(cls)):
        return ""
    found = parameters(cls.__init__)
    if any(p.name[0] == "_" and p.default is p.empty for p in found):
        return ""
    return str(inspect.Signature([p for p in found if p.name[0] != "_"]))


def surface(module):
    for name in module.__all__:
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(item):
            yield from surface(item)
        elif not inspect.isclass(item):
            yield path + signature(item)
        else:
            yield path + constructor(item)
            unlisted = [b for b in own_bases(item) if b is item or b.__name__ not in mv.__all__]
            for key in sorted(members(unlisted)):
                member = getattr(item, key, None)
                yield f"{path}.{key}" + (signature(member) if inspect.isroutine(member) else "")


def broken_promises(arguments, f):
    """Why some call that fits the text `arguments` would fail on `f`, or mean something else."""
    old = ast.parse(f"def f({arguments}): ...").body[0].args
    defaults = [None] * (len(old.args) - len(old.defaults)) + old.defaults + old.kw_defaults
    new = {p.name: p for p in parameters(f)}
    positional = [p.name for p in new.values() if p.kind is Parameter.POSITIONAL_OR_KEYWORD]
    if positional[: len(old.args)] != [argument.arg for argument in old.args]:
        yield f"the positional arguments are now {positional}"
    for argument, default in zip(old.args + old.kwonlyargs, defaults, strict=True):
        if (now := new.pop(argument.arg, None)) is None:
            yield f"{argument.arg} is gone"
        elif default is not None and repr(now.default) != ast.unparse(default):
            yield f"{argument.arg} has another default"
    for p in new.values():
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{p.name} is new and required"


def test_the_public_names_and_signatures_are_pinned():
    assert list(surface(mv)) == PINNED.read_text(encoding="utf-8").splitlines()


def test_all_that_the_release_offered_still_holds():
    """Names may be added, and optional arguments. Nothing may go, move or change its default."""
    faults = []
    for line in RELEASED.read_text(encoding="utf-8").splitlines():
        path, called, arguments = line.removesuffix(")").partition("(")
        parent, _, name = path.rpartition(".")
        owner = pkgutil.resolve_name(parent)
        if name not in (members(own_bases(owner)) if inspect.isclass(owner) else owner.__all__):
            faults.append(f"{path} is gone")
        elif called:
            item = getattr(owner, name)
            f = item.__init__ if inspect.isclass(item) else item
            faults += [f"{path}: {fault}" for fault in broken_promises(arguments, f)]
    assert faults == []


@pytest.mark.parametrize(
    ("f", "kept"),
    [
        (lambda x, n=1, *, tol=0.5: 0, True),
        (lambda x=0, n=1, m=2, tol=0.5, *, check=True: 0, True),
        (lambda y, n=1, *, tol=0.5: 0, False),
        (lambda x, m=2, n=1, *, tol=0.5: 0, False),
        (lambda x, *, n=1, tol=0.5: 0, False),
        (lambda x, n, *, tol=0.5: 0, False),
        (lambda x, n=1, *, tol=0.25: 0, False),
        (lambda x, n=1: 0, False),
        (lambda x, n=1, *, tol=0.5, check: 0, False),
    ],
)
def test_only_optional_arguments_may_be_added(f, kept):
    assert (list(broken_promises("x, n=1, *, tol=0.5", f)) == []) == kept


def test_importing_and_solving_load_nothing_heavy():
    code = (
        "import sys, torchmv as mv; assert 'torch' not in sys.modules; import torch;"
        "mv.solve(mv.models.GaussianConvolution(), torch.zeros(9, 1), t1=1, dt=1);"
        "print(*{'lightning', 'scipy', 'matplotlib', 'torch._dynamo', 'sympy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface(mv)), encoding="utf-8")
