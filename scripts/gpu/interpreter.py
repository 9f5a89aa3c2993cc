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
_NUMPY_NAMES |= {"add_rn": "add", "sub_rn": "subtract", "mul_rn": "multiply", "div_rn": "divide"}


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
    """The module in a file, in which each kernel is a `Kernel`."""

    def collect(size_hints, configs, triton_meta, heuristic_type, *_, inductor_meta, **__):
        return lambda function: Kernel(function, configs, triton_meta, inductor_meta)

    specification = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(specification)
    with (
        mock.patch.object(triton_heuristics, "cached_autotune", collect),
        mock.patch.object(triton_helpers, "set_driver_to_gpu"),
    ):
        specification.loader.exec_module(module)
    return module


def compile_for_sm_80(path):
    """The bytes of each kernel's machine code. Call it in a process that interprets nothing."""
    sizes, target = [], GPUTarget("cuda", 80, 32)
    for kernel in vars(_load(path)).values():
        if isinstance(kernel, Kernel):
            config, meta = kernel.configs[0], kernel.triton_meta
            arguments = meta["signature"], meta["constants"] | config.kwargs, meta["configs"][0]
            source = triton.compiler.ASTSource(kernel.function, *arguments)
            options = {"num_warps": config.num_warps, "num_stages": config.num_stages}
            sizes.append(len(triton.compile(source, target, options).asm["cubin"]))
    return sizes


def _tensor(array, like):
    dtype = tl.int1 if array.dtype == bool else like.dtype
    kind = tl.block_type(dtype, list(array.shape)) if array.ndim else dtype
    return tl.tensor(interpreter.TensorHandle(np.atleast_1d(array), dtype), kind)


class _Libdevice:
    def __getattr__(self, name):
        if name == "rsqrt":
            return lambda x: 1 / self.sqrt(x)
        function = getattr(np, _NUMPY_NAMES.get(name, name))

        def call(*arguments):
            tensors = [x for x in arguments if isinstance(x, tl.tensor)]
            result = function(
                *[x.handle.data if isinstance(x, tl.tensor) else x for x in arguments]
            )
            return _tensor(result if any(x.shape for x in tensors) else result[0], tensors[0])

        return call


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


def program(source, path):
    """The function that runs a graph's source, which is written to `path`."""
    for pattern, replacement in {
        r"(del )?async_compile( = AsyncCompile\(\)|\.wait\(globals\(\)\)|$)": "",
        r"from torch._C import _cuda_getCurrentRawStream as get_raw_stream": "",
        r"_empty_strided_cuda": "_empty_strided_cpu",
        r"torch\.cuda\._DeviceGuard\(0\)": "torch.no_grad()",
        r"torch\.cuda\.set_device\(0\)|get_raw_stream\(0\)": "None",
        r"device\(type='cuda', index=0\)": "device('cpu')",
        r"assert_alignment\(.*": "pass",
    }.items():
        source = re.sub(pattern, replacement, source, flags=re.MULTILINE)
    path.write_text(source)
    module = _load(path)
    module.libdevice, module.triton_helpers = _Libdevice(), _helpers()
    module.assert_tensor_metadata = _with_strides
    return module.call
