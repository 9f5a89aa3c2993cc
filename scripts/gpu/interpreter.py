"""Runs the code that Inductor wrote for a GPU on CPU tensors, in Triton's interpreter.

The kernels' text is unchanged. What stands in for the GPU is NumPy for CUDA's mathematical library,
a launcher, and the CPU's own versions of calls such as cuFFT's.
"""

import importlib.util
import re
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
import triton
import triton.language as tl
from torch._inductor.runtime import triton_helpers, triton_heuristics
from triton.backends.compiler import GPUTarget
from triton.runtime import interpreter

# Each thread block costs a pass of Python, so blocks are as large as Inductor's masks allow.
_LONGEST, _ENTRIES = 4096, 1 << 18
_NUMPY_NAMES = {"pow": "power", "nearbyint": "rint", "acos": "arccos", "asin": "arcsin"}


class Kernel(NamedTuple):
    """A generated kernel, with the launch settings that Inductor would choose among."""

    function: triton.JITFunction
    configs: list
    triton_meta: dict
    inductor_meta: dict

    def run(self, *arguments, stream=None):
        given = dict(zip(self.function.arg_names, arguments, strict=False))
        blocks, room = {}, _ENTRIES
        for name in sorted(self.function.arg_names[len(arguments) :]):
            count = given[name.removesuffix("BLOCK").lower() + "numel"]
            if name == "XBLOCK" and "R0_BLOCK" not in blocks:
                room //= triton.next_power_of_2(given.get("r0_numel", 1))
            longest = 1024 if name in ("YBLOCK", "ZBLOCK") else _LONGEST
            blocks[name] = max(1, min(triton.next_power_of_2(count), longest, room))
            room //= blocks[name]
        grid = triton_heuristics.GridExpr.from_meta(self.inductor_meta, blocks).eval_slow(given)
        with mock.patch.object(triton.JITFunction, "__call__", _call), np.errstate(all="ignore"):
            interpreter.InterpretedFunction(self.function.fn)[grid](*arguments, **blocks)


def _call(function, *arguments, **options):
    return interpreter.InterpretedFunction(function.fn)(*arguments, **options)


def _load(path):
    """The kernel in a file, and the file's module."""

    def collect(size_hints, configs, triton_meta, heuristic_type, *_, inductor_meta, **__):
        return lambda function: Kernel(function, configs, triton_meta, inductor_meta)

    specification = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(specification)
    with (
        mock.patch.object(triton_heuristics, "cached_autotune", collect),
        mock.patch.object(triton_helpers, "set_driver_to_gpu"),
    ):
        specification.loader.exec_module(module)
    return next(value for value in vars(module).values() if isinstance(value, Kernel)), module


def compile_for_sm_80(path):
    """The bytes of a kernel's machine code. Call it in a process that has interpreted nothing."""
    (function, configs, meta, _), _ = _load(path)
    constants = meta["constants"] | configs[0].kwargs
    source = triton.compiler.ASTSource(function, meta["signature"], constants, meta["configs"][0])
    options = {"num_warps": configs[0].num_warps, "num_stages": configs[0].num_stages}
    return len(triton.compile(source, GPUTarget("cuda", 80, 32), options).asm["cubin"])


def _tensor(array, like):
    dtype = tl.int1 if array.dtype == bool else like.dtype
    kind = tl.block_type(dtype, list(array.shape)) if array.ndim else dtype
    return tl.tensor(interpreter.TensorHandle(np.atleast_1d(array), dtype), kind)


class _Libdevice:
    def __getattr__(self, name):
        if name == "rsqrt":
            return lambda x: 1 / self.sqrt(x)
        function = getattr(np, _NUMPY_NAMES.get(name, name))
        return lambda *xs: _tensor(function(*[x.handle.data for x in xs]), xs[0])


def _helpers():
    """Inductor's helpers, with two that the interpreter would take entry by entry."""
    extremes = {
        "max2": lambda x, axis: _tensor(x.handle.data.max(axis), x),
        "min2": lambda x, axis: _tensor(x.handle.data.min(axis), x),
    }
    return SimpleNamespace(**vars(triton_helpers) | extremes)


def _with_strides(array, shape, strides, *_):
    """Lay out the result of a library's call as the GPU's version does."""
    assert array.shape == shape
    if array.stride() != strides and array.numel() > 1 and 0 not in strides:
        array.data = torch.empty_strided(shape, strides, dtype=array.dtype).copy_(array)


def program(source, folder):
    """The function that runs a graph's source, and the files of its kernels in `folder`."""
    paths = []

    def define(name, text, **_):
        paths.append(folder / f"kernel_{len(list(folder.glob('*.py')))}.py")
        paths[-1].write_text(text)
        kernel, module = _load(paths[-1])
        module.libdevice, module.triton_helpers = _Libdevice(), _helpers()
        return kernel

    for pattern, replacement in {
        r"async_compile = AsyncCompile\(\)": "",
        r"async_compile\.wait\(globals\(\)\)": "",
        r"from torch._C import _cuda_getCurrentRawStream as get_raw_stream": "",
        r"empty_strided_cuda\(": "empty_strided_cpu(",
        r"torch\.cuda\._DeviceGuard\(0\)": "torch.no_grad()",
        r"torch\.cuda\.set_device\(0\)|get_raw_stream\(0\)": "None",
        r"device\(type='cuda', index=0\)": "device('cpu')",
        r"assert_alignment\(.*": "pass",
        r"assert_size_stride\((?=buf)": "with_strides(",
    }.items():
        source = re.sub(pattern, replacement, source)
    names = {"async_compile": SimpleNamespace(triton=define), "with_strides": _with_strides}
    exec(source, names)
    return names["call"], paths
