import pytest
import torch

from torchmv import _compile


@pytest.fixture
def graphs(monkeypatch):
    """The steps that Dynamo captures, run without Inductor, which takes far longer."""

    def backend(graph, inputs):
        captured.append(graph)
        return graph.forward

    captured = []
    torch.compiler.reset()
    monkeypatch.setattr(_compile, "inductor", backend)
    yield captured
    torch.compiler.reset()
