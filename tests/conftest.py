import os
import shutil
from contextlib import nullcontext

import pytest
import torch
from hypothesis import settings
from support import plans_on_small_clouds

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores between them.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_configure(config):
    config.addinivalue_line("markers", "true_costs: small clouds go to all pairs, as for a user")
    # A twin that did not build would pass every comparison with its definition.
    if any(map(shutil.which, ["g++", "clang++", "c++"])):
        config.addinivalue_line("filterwarnings", "error:torchmv could not build")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _planned(request):
    """Tests of `true_costs` apart, plans are tried on clouds that are quick to test."""
    with (
        nullcontext() if request.node.get_closest_marker("true_costs") else plans_on_small_clouds()
    ):
        yield


@pytest.fixture
def device():
    """A GPU if there is one."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")
