import os

import pytest
import torch
from hypothesis import settings

from torchsketch.ops import binaries

# Needed before cuBLAS starts, for the tests that ask for deterministic algorithms.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
CUDA = pytest.param("cuda", marks=needs_gpu)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", CUDA])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=[*binaries.CPU_PATHS, CUDA])
def backend(request):
    """A device, with each CPU path that this processor has in turn."""
    before = binaries.cpu_path()
    if request.param != "cuda":
        binaries.choose_cpu_path(request.param)
    yield torch.device("cuda" if request.param == "cuda" else "cpu")
    binaries.choose_cpu_path(before)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
