"""Runs the checks, and prints a report that can be pasted as it is."""

import os
import platform
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Sequence
from importlib import metadata

import torch

from torchmv import AccuracyWarning, __version__
from torchmv._app.check import PARTS, fields, solves
from torchmv._app.check.result import Check, NotApplicableError
from torchmv._operators.build import has_compiler

_CHECKS = {
    "native": solves.native,
    "fields": fields.checks,
    "schemes": solves.schemes,
    "resume": solves.resume,
    "compiler": solves.compiler,
    "speed": solves.speed,
}
_SETTINGS = ("TORCHMV_NATIVE", "TORCHMV_CXXFLAGS", "CXX", "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE")


def run(parts: Sequence[str], device_name: str, verbose: bool) -> None:
    """Run the named parts, or all. It raises after the report if any check has failed."""
    if unknown := [part for part in parts if part not in PARTS]:
        raise ValueError(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    start, counts = time.perf_counter(), Counter[str]()
    for name, text in _software().items():
        _show(f"{name:10}{text}")
    device = _device(device_name)
    _show(f"{'device':10}{_described(device)}")
    for part in [part for part in PARTS if part in parts or not parts]:
        _show(f"\n{part}")
        for check in _CHECKS[part](device):
            status, text = _outcome(check, verbose)
            counts[status] += 1
            _show(f"  {status:8}{check.name:30}{text}")
    totals = f"{counts['ok']} ok, {counts['FAILED']} failed, {counts['skipped']} skipped"
    _show(f"\n{totals}, in {time.perf_counter() - start:.0f} s")
    if counts["FAILED"]:
        raise RuntimeError(
            f"{counts['FAILED']} of the checks failed. Put this output in a bug report; "
            "--traceback adds where an exception arose"
        )


def _outcome(check: Check, verbose: bool) -> tuple[str, str]:
    with warnings.catch_warnings(record=True) as caught, torch.random.fork_rng([]):
        warnings.simplefilter("always")
        torch.default_generator.manual_seed(0)
        try:
            passed, text = check.run()
        except NotApplicableError as error:
            return "skipped", str(error)
        except Exception as error:
            brief = f"{type(error).__name__}: {str(error).strip()[:500]}"
            return "FAILED", traceback.format_exc() if verbose else brief
    # These inputs are benign, so a missed tolerance or a fall to a slower way is a fault.
    signs = ["runs eagerly", *["could not build"] * has_compiler()]
    for warning in caught:
        if warning.category is AccuracyWarning or any(s in str(warning.message) for s in signs):
            return "FAILED", f"{text}; warned: {warning.message}"
    return "ok" if passed else "FAILED", text


def _device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return (torch.ones(1, device=name) + 1).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise ValueError(f"--device {name} cannot be used ({cause}); try cpu or auto") from None


def _software() -> dict[str, str]:
    packages = [f"torch {torch.__version__}"]
    for name in ("triton", "numpy", "lightning"):
        packages += [f"{name} {found.version}" for found in metadata.distributions(name=name)][:1]
    settings = [f"{name}={os.environ[name]}" for name in _SETTINGS if name in os.environ]
    threads, vectors = torch.get_num_threads(), torch.backends.cpu.get_cpu_capability()
    return {
        "torchmv": __version__,
        "python": f"{platform.python_version()}, {platform.platform()}",
        "packages": ", ".join(packages),
        "cpu": f"{platform.machine()}, {vectors}, {os.cpu_count()} cores, {threads} used by torch",
        "settings": ", ".join(settings) or "none",
    }


def _described(device: torch.device) -> str:
    if device.type != "cuda":
        return f"{device}, which may ignore the setting for TF32"
    gpu = torch.cuda.get_device_properties(device)
    details = f"capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
    return f"{device}, {gpu.name}, {details}, CUDA {torch.version.cuda}"


def _show(line: str) -> None:
    """Print a line without the user's home folder, whose name a bug report does not need."""
    home = os.path.expanduser("~")
    print(line.replace(home + os.sep, f"~{os.sep}") if len(home) > 1 else line, flush=True)
