"""Compiles the C++ files of this folder at first use, caches them, and loads them.

Each file is a small library with a C interface and no torch headers. The environment variables
that steer this module are listed in docs/native.md.
"""

import ctypes
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmv._errors import warn
from torchmv._internals import constant_in_graphs

SOURCES = Path(__file__).parent
# Not -ffast-math: NaN and infinity must come through, and sums must keep their order.
FLAGS = ["-std=c++17", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-fno-exceptions"]
FLAGS += ["-fno-rtti", "-fvisibility=hidden", "-fPIC", "-pthread", "-ftree-vectorize", "-Wno-psabi"]
_COMPILERS = ("g++", "clang++", "c++")
# The ways to ask for this CPU's instructions, in the order in which they are tried.
_TARGETS: tuple[list[str], ...] = (["-march=native"], ["-mcpu=native"], [])
_TIMEOUT = 300
_OK, _OUT_OF_MEMORY = 0, 1


class BuildError(Exception):
    """The compiler is missing or has failed, or its result cannot be loaded."""


class Library:
    """The exported functions of one C++ file."""

    def __init__(self, path: Path) -> None:
        self._handle = ctypes.CDLL(str(path))
        # Each function that has been called, and the places of its tensors among the arguments.
        self._functions: dict[str, tuple[Callable[..., int], list[int]]] = {}
        self.connect()

    def connect(self) -> None:
        """Tell the library how to count threads, and whether it may borrow torch's."""
        count, pool = _torch_threads()
        self._handle.connect_threads(count, None if _process.forked else pool)

    def call(self, name: str, *arguments: Tensor | int | float | None) -> bool:
        """Call a function that returns a `Status` of common.h. False if it has declined the work.

        A tensor is passed as the address of its data, None as a null pointer, an int as int64_t
        and a float as double. Each argument must be of the same kind in every call.
        """
        if name not in self._functions:
            symbol, types = self._handle[name], [_c_type(argument) for argument in arguments]
            symbol.argtypes = types
            self._functions[name] = symbol, [i for i, t in enumerate(types) if t is ctypes.c_void_p]
        function, pointers = self._functions[name]
        values: list[Any] = list(arguments)
        for i in pointers:
            if values[i] is not None:
                values[i] = values[i].data_ptr()
        if (status := function(*values)) == _OUT_OF_MEMORY:
            raise MemoryError(f"The native operator {name} could not allocate its work space.")
        return status == _OK


class _Process:
    """What this process has loaded, and has been told."""

    def __init__(self) -> None:
        self.libraries: list[Library] = []
        self.notified = False
        self.forked = False

    def after_fork(self) -> None:
        # The threads of torch's pool do not exist in a child, which would wait for them for ever.
        self.forked = True
        for loaded in self.libraries:
            loaded.connect()


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process.after_fork)


@constant_in_graphs
def has_twins(device: str) -> bool:
    """Whether the operators look for native twins on this kind of device."""
    return device == "cpu" and sys.platform != "win32" and not _turned_off()


def _turned_off() -> bool:
    return os.environ.get("TORCHMV_NATIVE", "").lower() in ("0", "false", "no", "off")


@functools.cache
def library(name: str, dtype: torch.dtype = torch.float32, *defines: str) -> Library | None:
    """The library of `name`.cpp, or None if the operators must run in torch.

    In the C++, `real` is `dtype`. Each of `defines` is a macro, such as "DIM=2". A job compiles
    only the variants that it uses, which keeps the wait short.
    """
    if _turned_off():
        return None
    real = {torch.float32: "float", torch.float64: "double"}[dtype]
    try:
        loaded = _load(name, [f"-D{macro}" for macro in (f"REAL={real}", *defines)])
    except BuildError as error:
        if not _process.notified:
            _process.notified = True
            warn(
                f"torchmv could not build its C++ operators, and runs several times slower on a "
                f"CPU without them. {_remedy()} Set TORCHMV_NATIVE=0 to do without this notice. "
                f"The cause: {error}"
            )
        return None
    _process.libraries.append(loaded)
    return loaded


def has_compiler() -> bool:
    """Whether a compiler is named or on the PATH, so that a build ought to succeed."""
    found = os.environ.get("CXX") or any(map(shutil.which, _COMPILERS))
    return bool(found) and sys.platform != "win32"


def _remedy() -> str:
    if sys.platform == "win32":
        return "They need GCC or Clang on Linux or macOS; on Windows, run under WSL."
    if sys.platform == "darwin":
        return "Install Clang with `xcode-select --install`, or name a compiler in CXX."
    return "Install g++ or clang++, or name a compiler in CXX."


def _load(name: str, defines: list[str]) -> Library:
    compiler, macros = _compiler(os.environ.get("CXX", ""), os.environ.get("TORCHMV_CXXFLAGS", ""))
    source, command = SOURCES / f"{name}.cpp", [*compiler, *defines]
    texts = [path.read_bytes() for path in sorted([*SOURCES.glob("*.cpp"), *SOURCES.glob("*.h")])]
    stem = f"{name}-{_digest(repr((command, macros, texts)).encode())}"
    failure = None
    for folder in _cache_folders():
        try:
            return Library(_cached(folder, stem) or _compile(command, source, folder, stem))
        except OSError as error:  # The folder is read-only or full, or may hold no programs.
            failure = error
    raise BuildError(f"no folder can hold the library ({failure}). Name one in TORCHMV_CACHE.")


@functools.cache
def _compiler(named: str, extra: str) -> tuple[list[str], list[str]]:
    """The command that compiles for this CPU, and the macros that it predefines.

    The macros name the compiler's version and every instruction set that it will use, so they
    tell apart the machines that share one cache.
    """
    if sys.platform == "win32":
        raise BuildError("this is Windows.")
    try:
        flags, program = shlex.split(extra), shlex.split(named)
    except ValueError as error:
        raise BuildError(f"CXX or TORCHMV_CXXFLAGS cannot be read: {error}.") from None
    programs = [program] if program else [[p] for p in _COMPILERS if shutil.which(p)]
    chosen = any(flag.startswith(("-march=", "-mcpu=")) for flag in program + flags)
    failure = BuildError("no C++ compiler is on the PATH.")
    for program in programs:
        for target in [[]] if chosen else _TARGETS:
            command = [*program, *FLAGS, *target, *flags]
            try:
                macros = _run([*command, "-x", "c++", "-dM", "-E", os.devnull])
                if "__AVX512F__" in macros:  # Compilers otherwise split wide vectors in two.
                    command.append("-mprefer-vector-width=512")
                return command, sorted(macros.splitlines())
            except BuildError as error:
                failure = error
    raise failure


def _cache_folders() -> Iterator[Path]:
    """Where to keep libraries, best first. The last lives only as long as this search."""
    if named := os.environ.get("TORCHMV_CACHE"):
        yield Path(named).absolute()
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():
        yield home / "torchmv"
    with suppress(OSError):
        own = Path(tempfile.gettempdir()) / f"torchmv-{os.getuid()}"
        own.mkdir(mode=0o700, exist_ok=True)
        # Anyone can make a folder of this name, and what is in it would run as this user.
        if own.lstat().st_uid == os.getuid() and not own.lstat().st_mode & 0o022:
            yield own
    with suppress(OSError), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        yield Path(scratch)


def _cached(folder: Path, stem: str) -> Path | None:
    """A library whose bytes match the digest in its name. Loading a damaged one could crash."""
    for path in sorted(folder.glob(f"{stem}-*.so")):
        if path.stem == f"{stem}-{_digest(path.read_bytes())}":
            return path
    return None


def _compile(command: list[str], source: Path, folder: Path, stem: str) -> Path:
    """Processes that build at once each rename a whole file into place, so none needs a lock."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
        built = Path(scratch) / f"{stem}.so"
        try:
            _run([*command, "-shared", str(source), "-o", str(built)])
        except BuildError as error:
            if "No space left" in str(error) or "quota exceeded" in str(error):
                raise OSError(f"{folder} is full") from error
            raise
        return built.replace(folder / f"{stem}-{_digest(built.read_bytes())}.so")


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BuildError(f"{command[0]} did not run: {error}") from None
    if done.returncode:
        message = done.stderr.decode(errors="replace").strip()[:2000]
        raise BuildError(f"{command[0]} ended with status {done.returncode}. {message}".strip())
    return done.stdout.decode(errors="replace")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _c_type(argument: Tensor | int | float | None) -> type:
    if isinstance(argument, float):
        return ctypes.c_double
    return ctypes.c_int64 if isinstance(argument, int) else ctypes.c_void_p


@functools.cache
def _torch_threads() -> tuple[object, object]:
    """Two functions of torch's stable C interface: its count of threads, and its parallel loop.

    A pool of our own would compete with torch's threads, which spin after each of its operations.
    """
    for path in (Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"):
        with suppress(OSError, AttributeError):
            handle = ctypes.CDLL(str(path))
            return handle.torch_get_num_threads, handle.torch_parallel_for
    return _count_threads, None


@ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.POINTER(ctypes.c_uint32))  # type: ignore[untyped-decorator]
def _count_threads(result: "ctypes._Pointer[ctypes.c_uint32]") -> int:
    result[0] = torch.get_num_threads()
    return 0
