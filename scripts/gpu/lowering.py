"""The code that Inductor would run on an A100, made on a machine that has no GPU.

A graph that was traced on the CPU is moved to fake CUDA tensors. Inductor then lowers it as for
any GPU, and is stopped before it loads its kernels. This leans on private parts of torch.
"""

import importlib
import sys
from contextlib import ExitStack
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch
from torch._inductor import compile_fx, config, scheduler
from torch._inductor.graph import GraphLowering
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.experimental.symbolic_shapes import ShapeEnv

GPU = torch.device("cuda", 0)
A100 = SimpleNamespace(
    name="A100",
    major=8,
    minor=0,
    multi_processor_count=108,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=40 << 30,
    L2_cache_size=40 << 20,
    gcnArchName="",
)


class Program(NamedTuple):
    """A graph as a GPU would get it. Its `call` takes the graph's arguments, then `constants`."""

    source: str
    constants: list
    # Generated kernels and calls of libraries such as cuFFT, and the bytes they read and write.
    launches: int
    moved: int
    # The numbers in the largest array that a generated kernel fills.
    largest: int


class _LoweredError(BaseException):
    pass


_PROGRAMS = {}


def lower(module, arguments, options, write=True):
    """The `Program` of a graph from Dynamo, under Inductor's `options`. `write` adds the text."""
    key = repr((module.code, [(x.shape, x.stride()) for x in arguments], options, write))
    if key not in _PROGRAMS:
        _PROGRAMS[key] = _lower(module, arguments, options, write)
    return _PROGRAMS[key]


def _lower(module, arguments, options, write):
    graph = make_fx(module, tracing_mode="fake", _allow_non_fake_inputs=True)(*arguments)
    constants = _move_to_gpu(graph)
    known = config.get_config_copy()
    options = {key: value for key, value in options.items() if key in known} | {
        "force_disable_caches": True,
        "compile_threads": 1,
        # These would run operations on the device.
        "joint_graph_constant_folding": False,
        "shape_padding": False,
    }
    with _pretending(write), FakeTensorMode(allow_non_fake_inputs=True, shape_env=ShapeEnv()):
        inputs = [
            torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=GPU)
            for x in (*arguments, *constants)
        ]
        try:
            compile_fx.compile_fx(graph, inputs, config_patches=options)
        except _LoweredError as lowered:
            return Program(lowered.args[0], constants, *lowered.args[1:])
    return Program("", constants, 0, 0, 0)  # The graph only makes views.


def _move_to_gpu(graph):
    """Change the device of each operation, and make the constants further arguments."""
    constants, nodes = [], list(graph.graph.nodes)
    last = [node for node in nodes if node.op == "placeholder"][-1]
    for node in nodes:
        node.meta.clear()
        if node.kwargs.get("device") is not None:
            node.update_kwarg("device", GPU)
        if node.op == "get_attr":
            constants.append(getattr(graph, node.target))
            with graph.graph.inserting_after(last):
                last = graph.graph.placeholder(f"constant_{len(constants)}")
            node.replace_all_uses_with(last)
            graph.graph.erase_node(node)
        elif node.target is torch.ops.aten.lift_fresh_copy.default:
            node.replace_all_uses_with(node.args[0])
            graph.graph.erase_node(node)
    for name, _ in list(graph.named_buffers(remove_duplicate=False)):
        delattr(graph, name)
    graph.recompile()
    return constants


def _stop(lowering, write):
    source = lowering.codegen()[0].value if write else ""
    if not write:
        lowering.init_wrapper_code()
        lowering._update_scheduler()
    nodes = [node for node in lowering.scheduler.nodes if _launches(node)]
    moved = sum(node.get_read_write_buffers_sizes() for node in nodes)
    largest = max((size for node in nodes for size in _stored(node)), default=0)
    raise _LoweredError(source, len(nodes), moved, largest)


def _stored(node):
    """The sizes of a kernel's results that something outside it reads."""
    inside = node.get_operation_names()
    for buffer in node.get_outputs():
        read = any(user.get_name() not in inside for user in buffer.users)
        if read and buffer.node.has_tensor_output():
            yield int(buffer.node.get_numel())


def _launches(node):
    """Whether a node starts a kernel. What torchmv's own operators start is counted inside them."""
    if not isinstance(node, scheduler.ExternKernelSchedulerNode):
        return not isinstance(node, scheduler.NopKernelSchedulerNode)
    operation = getattr(node.node, "op_overload", None)
    if operation is None:
        return type(node.node).__name__ != "MultiOutput"
    return operation.namespace != "torchmv" and not operation.is_view


def _pretending(write):
    stand_ins = {
        "torch.cuda.get_device_properties": A100,
        "torch.cuda.get_device_capability": (8, 0),
        "torch.cuda.current_device": 0,
        "torch.cuda._exchange_device": 0,
        "torch.cuda._maybe_exchange_device": 0,
        "torch.cuda._lazy_init": None,
        "torch._dynamo.device_interface.CudaInterface.get_device_properties": A100,
        "torch._dynamo.device_interface.CudaInterface.Worker.get_device_properties": A100,
        "torch._inductor.scheduler.has_triton": True,
        "torch.utils._triton.triton_hash_with_backend": "none",
    }
    stack, stop = ExitStack(), lambda lowering: _stop(lowering, write)
    for name, value in stand_ins.items():
        stack.enter_context(mock.patch(name, lambda *_, value=value, **__: value, create=True))
    stack.enter_context(mock.patch.object(GraphLowering, "compile_to_module", stop))
    return stack


def take_gpu_branches():
    """Give CPU tensors the tiles that torchmv gives those of a GPU."""
    importlib.import_module("torchmv._device")
    for name, module in list(sys.modules.items()):
        if name.startswith("torchmv") and hasattr(module, "tile"):
            module.tile = lambda like: 1 << 25
