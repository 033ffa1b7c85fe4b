"""The Python side on devices that are not here: fake CUDA tensors, and the plain-torch kernels."""

import os
import warnings

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchsketch as ts
from torchsketch.ops import binaries, composite, cuda, plain
from torchsketch.rows import ArrayRows, RightFactor

from ..support import (
    SOLVERS,
    assert_product,
    conditioned,
    each,
    each_float,
    each_sketch,
    error,
    randn,
)

ops = torch.ops.sketch


@pytest.fixture
def fake():
    """Makes fake CUDA tensors. Mixing in a CPU tensor raises, and so does waiting for a value."""
    if torch.version.cuda is None:
        pytest.skip("needs a CUDA build of torch")
    with FakeTensorMode():
        yield lambda *shape, dtype=torch.float32: torch.empty(shape, dtype=dtype, device="cuda")


def test_fake_tensors_catch_a_stray_cpu_tensor(fake):
    with pytest.raises(RuntimeError, match="device"):
        fake(3) + torch.ones(3)


@each_sketch
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.complex64], ids=str)
def test_sketches_on_fake_cuda(fake, make, dtype):
    S = make(100, 8)
    results = {
        (8, 3): S(fake(100, 3, dtype=dtype)),
        (8,): S(fake(7, dtype=dtype), offset=9),
        (2, 5, 8): S(fake(2, 5, 100, dtype=dtype), dim=-1),
        (100, 3): S.adjoint(fake(8, 3, dtype=dtype)),
        (4, 16): ts.fwht(fake(4, 16, dtype=dtype)),
    }
    for shape, Y in results.items():
        assert (Y.shape, Y.dtype, Y.device.type) == (shape, dtype, "cuda")


def test_the_python_kernels_on_fake_cuda(fake):
    """Fake kernels hide the insides of these ops, so they are called directly."""
    A = fake(100, 3)
    assert composite.gaussian(A, 8, 0, 5).is_cuda and cuda.sparse_sign(A, 8, 2, 0, 5).is_cuda


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_the_solvers_passes_on_fake_cuda(fake, dtype):
    A, b = fake(2**23 + 5, 64, dtype=dtype), fake(2**23 + 5, 2, dtype=dtype)
    weights, ridge = (fake(size, dtype=torch.float64) for size in A.shape)
    rows = ArrayRows(A, b, dtype, A.device, weights, ridge)
    sketched = rows.sketched(ts.SparseSign(2**24, 512))
    G, sums = rows.gram(rows.zeros(64, 2), RightFactor(fake(64, 64, dtype=dtype), True))
    assert all(t.is_cuda for t in (*sketched, G, *sums))


@each(SOLVERS)
def test_solvers_make_no_tensor_on_the_default_device(backend, solve):
    """Fake tensors stop at a solver's first branch. This goes through all of them."""
    A = conditioned(3000, 6, 1e3)[0].to(backend)
    b = A.sum(1)
    with torch.device("meta"):
        solutions = solve(A, b), solve(1e-250 * A, 1e-250 * b), solve(A[:99], b[:99])
    assert all(error(x, torch.ones(6)) < 1e-8 for x in solutions)


def test_nor_do_the_other_routes_and_sketches(device):
    A, b = conditioned(3000, 6, 1e12, coherence=0)[0].to(device), randn(3000, device=device)
    S = ts.MultiSketch(ts.SparseSign(3000, 99), ts.SRHT(99, 50), ts.GaussianSketch(50, 9))

    def everything():
        return [
            ts.lstsq(A, A.sum(1)).solution,
            ts.lstsq(A.repeat(1, 2), A.sum(1)).rank,
            ts.lstsq(A.repeat(1, 2), A.sum(1), report=repr).rank,
            ts.lstsq(A[None], b, 1e-3, 1e-9, b.abs()).solution,
            ts.lstsq(A[:3], b[:3], ridge=1.0).solution,
            ts.streaming.lstsq([(A, A.sum(1))]).solution,
            S.adjoint(S(A.to_sparse())),
            S.to_dense(device=device),
        ]

    with torch.device("meta"):
        results = everything()
    torch.testing.assert_close(results, everything())


@each_float
def test_plain_torch_computes_the_same_operators(device, dtype, monkeypatch):
    monkeypatch.setattr(plain, "_STEP", 2000)
    A, seed, offset = randn(989, 5, dtype=dtype), -(2**63) + 9, 2**32 - 400
    Y, rows = (
        randn(23, 5, dtype=torch.promote_types(dtype, torch.float32)),
        torch.randint(9, (989,)),
    )
    cases = {
        "countsketch": (A, rows, A[:, 0] > 0, 9),
        "fwht": (A[:512].T, -1, 0.25),
        "_signed_fwht": (A[:512].T, 0.25, 512, seed, True),
        "_sparse_sign": (A, 23, 6, seed, offset),
        "_sparse_sign_adjoint": (Y, 989, 6, seed, offset),
        "_srht": (A, 23, 33, seed, offset),
        "_gaussian_tile": (Y.float(), 23, 989, seed, offset),
        "_draw": (rows << 30, 5, 23, seed),
    }
    assert set(cases) == set(plain.KERNELS)
    for name, arguments in cases.items():
        moved = (t.to(device) if isinstance(t, torch.Tensor) else t for t in arguments)
        actual, expected = plain.KERNELS[name](*moved), getattr(ops, name)(*arguments)
        assert actual.dtype == expected.dtype
        torch.testing.assert_close(actual.cpu(), expected) if name == "_draw" else assert_product(
            actual, expected
        )


def test_a_device_without_kernels_gets_plain_torch_and_one_warning():
    plain._warn_once.cache_clear()
    x, elsewhere = randn(4, 8), torch._C.DispatchKeySet(torch._C.DispatchKey.MPS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_product(ops.fwht.default.redispatch(elsewhere, x), ts.fwht(x))
        assert_product(ops._srht.default.redispatch(elsewhere, x, 2, 2, 0, 0), ts.SRHT(4, 2)(x))
    assert len(caught) == 1 and "plain torch" in str(caught[0].message)
    with pytest.warns(UserWarning, match="nvcc.*--no-build-isolation"):
        plain._warn_once("cuda")


def test_the_cuda_binary_registers_its_kernels():
    if binaries.cuda is None:
        assert os.environ.get("TORCHSKETCH_CUDA") != "1", binaries.cuda_obstacle
        pytest.skip(binaries.cuda_obstacle)
    twins = [f"_{name.lstrip('_')}_cuda" for name in (*plain.KERNELS, "residual_sums")]
    for name in (*plain.KERNELS, *twins):
        assert torch._C._dispatch_has_kernel_for_dispatch_key(f"sketch::{name}", "CUDA")


def test_the_determinism_flag_reaches_the_cuda_op(monkeypatch, deterministic):
    monkeypatch.setattr(ops, "_sparse_sign_cuda", lambda *arguments: arguments[-1])
    assert cuda.sparse_sign(torch.ones(3), 2, 1, 0, 0) is True
