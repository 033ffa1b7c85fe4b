import math
import os

import pytest
import torch

from torchsketch.ops import binaries

# Needed before cuBLAS starts, for the tests that ask for deterministic algorithms.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

needs_gpu = pytest.mark.cuda
CUDA = pytest.param("cuda", marks=needs_gpu)
native_only = pytest.mark.skipif(not binaries.HAS_CPU, reason="is about a compiled kernel")
ON_STANDIN = "STANDIN_ROUTER" in os.environ
collect_ignore = [] if ON_STANDIN else ["standin"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Without a GPU, the tests that need one are left to `tests/standin/suite`."""
    for item in items:
        if {"device", "backend"} & set(item.fixturenames) and item.path.parent.name != "package":
            item.add_marker("shared")
    if not torch.cuda.is_available():
        left = [item for item in items if item.get_closest_marker("cuda")]
        config.hook.pytest_deselected(items=left)
        items[:] = [item for item in items if not item.get_closest_marker("cuda")]


def pytest_collection_finish(session):
    """`make gpu-check` has no xdist. It deals the tests to its processes as "index/count"."""
    if share := os.environ.pop("TORCHSKETCH_SHARE", None):
        index, count = map(int, share.split("/"))
        session.items[:] = session.items[index::count]


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def _take_gram_route(monkeypatch, method):
    """Sends float32 problems of any size on CUDA to TENSOR_GRAM, by this method."""
    from torchsketch import plan
    from torchsketch.least_squares import small
    from torchsketch.ops import costs, gram_slices

    rates = {
        "doubles": costs.H100._replace(least_slice_columns=math.inf),
        "bytes": costs.H100._replace(least_slice_columns=math.inf, least_byte_columns=0),
        "slices": costs.H100._replace(least_slice_columns=0, least_byte_columns=0),
    }[method]
    monkeypatch.setattr(costs, "rates_of", lambda _: rates)
    monkeypatch.setattr(gram_slices, "_LEAST_ROWS", 256)
    monkeypatch.setattr(plan, "ALWAYS_TSQR_ROWS", 0)
    for name in ("_limits", "_gram_options"):
        monkeypatch.setattr(small, name, getattr(small, name).__wrapped__)
    if method == "slices":  # which only wide matrices take, and so never with this kernel
        monkeypatch.setattr("torchsketch.ops.gram._CHOLESKY_ORDER", 0)


@pytest.fixture(params=[pytest.param(m, marks=needs_gpu) for m in ("doubles", "bytes", "slices")])
def gram_device(request, monkeypatch):
    _take_gram_route(monkeypatch, request.param)
    return torch.device("cuda")


@pytest.fixture(autouse=True)
def _gram_route_if_asked(request, monkeypatch):
    method = os.environ.get("TORCHSKETCH_TEST_GRAM")
    if method and "gram_device" not in request.fixturenames:
        _take_gram_route(monkeypatch, method)


@pytest.fixture(params=["cpu", CUDA])
def device(request):
    return torch.device(request.param)


def _with_cpu_path(name):
    before = binaries.cpu_path()
    binaries.choose_cpu_path(before if name == "cuda" else name)
    yield torch.device("cuda" if name == "cuda" else "cpu")
    binaries.choose_cpu_path(before)


@pytest.fixture(params=binaries.CPU_PATHS)
def cpu_path(request):
    yield from _with_cpu_path(request.param)


@pytest.fixture(params=[*binaries.CPU_PATHS, CUDA])
def backend(request):
    """A device, with each CPU path that this processor has in turn."""
    yield from _with_cpu_path(request.param)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def small_is_tall(monkeypatch):
    """Lets a matrix of a few thousand rows take the way of a large one."""
    monkeypatch.setattr("torchsketch.decompositions.qr._LEAST_BYTES", 1)
