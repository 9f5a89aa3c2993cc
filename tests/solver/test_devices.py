"""What a GPU needs, as far as that can be tested without one."""

from contextlib import nullcontext

import pytest
import torch
from support import INTERACTIONS, cloud
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmv as mv
from torchmv._solver.stepper import Stepper

aten = torch.ops.aten
# These wait for a GPU, or copy to it.
WAITS = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten.lift_fresh}
CASES = [(name, scheme) for name in INTERACTIONS for scheme in ("euler", "tamed", "heun")]
CASES += [("separable", "milstein"), ("separable", "stratonovich")]


def run(name, scheme, x0, **options):
    walls = mv.Reflecting(-6.0, 6.0)
    sde = mv.McKeanVlasov(INTERACTIONS[name](), 0.5, common_diffusion=0.1, boundary=walls)
    if scheme in ("milstein", "stratonovich"):
        field, walls = INTERACTIONS[name](), mv.Absorbing(-6.0, 6.0)
        sde = mv.McKeanVlasov(0.5, field, boundary=walls, sde_type="stratonovich")
        scheme = scheme.replace("stratonovich", "euler")
    return mv.solve(sde, x0, t1=0.12, dt=0.01, seed=0, scheme=scheme, **options)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen, self.dtypes = [], set()

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        self.seen.append(operation.overloadpacket)
        self.dtypes |= {x.dtype for x in tree_leaves(result) if torch.is_tensor(x)}
        return result


@pytest.mark.parametrize(("name", "scheme"), CASES)
def test_a_step_between_checks_never_waits_and_nothing_is_float64(name, scheme, monkeypatch):
    take, waits = Stepper.step, {}

    def counted(self, carry):
        start = len(operations.seen)
        result = take(self, carry)
        waits[carry.step] = WAITS.intersection(operations.seen[start:])
        return result

    monkeypatch.setattr(Stepper, "step", counted)
    x0, weights = cloud(2, 600, 1).float(), cloud(2, 600).float().clamp(min=0)
    INTERACTIONS[name]()  # Quadrature rules are made once, on the host.
    with Operations() as operations:
        run(name, scheme, x0, weights=weights)
    assert waits.pop(0), "The first step is a check, so this test can see one."
    assert not any(waits.values())
    assert torch.float64 not in operations.dtypes


@pytest.mark.parametrize(("name", "scheme"), CASES)
def test_every_tensor_stays_on_the_inputs_device(name, scheme):
    INTERACTIONS[name]()
    # A build without CUDA cannot index a fake CUDA tensor.
    fake = torch.backends.cuda.is_built()
    with FakeTensorMode() if fake else nullcontext():
        x0 = torch.empty(2, 5000, 1, device="cuda" if fake else "meta")
        solution = run(name, scheme, x0, save_at=[0.005])
    assert {solution.x.device, solution.xs.device, solution.ts.device} == {x0.device}


@pytest.mark.parametrize("name", INTERACTIONS)
def test_the_default_device_and_dtype_do_not_matter(name, device):
    x0 = cloud(600, 1).float()
    expected = run(name, "euler", x0).x
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found = run(name, "euler", x0.to(device)).x
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found.cpu(), expected, atol=1e-3, rtol=0)
