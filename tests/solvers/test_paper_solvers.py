"""The paper's algorithms and experiments."""

import math

import pytest
import torch
from torch.linalg import LinAlgError

import torchsketch as ts

from ..support import (
    LAYOUTS,
    PAPER_SOLVERS,
    SKETCHED_SOLVERS,
    SOLVERS,
    assert_product,
    backward_error,
    conditioned,
    each,
    each_sketch,
    error,
    gelsd,
    randn,
)

DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
each_dtype = pytest.mark.parametrize("dtype", DTYPES, ids=str)


@each(SOLVERS, but=["sketch_and_solve"])
@each_dtype
@pytest.mark.parametrize("rhs", [(), (3,), (7,)])
def test_agrees_with_lapack(backend, solve, dtype, rhs):
    for n, layout in [(19, "row-major"), (32, "row-major"), (50, "column-major"), (3, "strided")]:
        A = LAYOUTS[layout](randn(4001, n, dtype=dtype, device=backend))
        b = A @ randn(n, *rhs, dtype=dtype, device=backend) + randn(
            4001, *rhs, dtype=dtype, device=backend
        )
        before = A.clone(), b.clone()
        x = solve(A, b)
        assert x.shape == (n, *rhs) and x.dtype == dtype and x.device == A.device
        assert error(x, gelsd(A, b)) < 20 * torch.finfo(dtype).eps
        assert torch.equal(A, before[0]) and torch.equal(b, before[1])


@each_sketch
@each_dtype
def test_a_callers_sketch_is_used_as_given(device, make, dtype):
    A, b = (randn(3000, n, dtype=dtype, device=device) for n in (10, 2))
    S, eps = make(3000, 60, seed=5), torch.finfo(dtype).eps
    dense = S.to_dense(torch.promote_types(dtype, torch.float64))
    expected = gelsd(dense @ A.cpu().to(dense.dtype), dense @ b.cpu().to(dense.dtype))
    assert error(ts.sketch_and_solve(A, b, S), expected) < 100 * eps
    assert error(ts.rand_cholqr_lstsq(A, b, S), gelsd(A, b)) < 100 * eps


def test_the_default_sketch_keeps_the_residual_near_the_best(device):
    A, b = randn(20_000, 64, device=device), randn(20_000, device=device)
    best = (b - A @ gelsd(A, b).to(device)).norm()
    ratios = {float((b - A @ ts.sketch_and_solve(A, b, seed=s)).norm() / best) for s in range(10)}
    assert len(ratios) == 10 and min(ratios) > 1 and max(ratios) < 1.1


@pytest.mark.parametrize("exponent", [0, 4, 6, 8, 10, 12, 14])
def test_the_sensitivity_experiment(device, exponent):
    d, n = 2**17, 16
    A = conditioned(d, n, 10.0**exponent)[0].to(device)
    b = A.sum(1)
    sketches = [None, ts.GaussianSketch(d, 2 * n), ts.SRHT(d, 2 * n), ts.CountSketch(d, 2 * n * n)]
    sketches += [ts.MultiSketch.count_gauss(d, n), ts.MultiSketch.count_srht(d, n)]
    for S in sketches:
        for solve in (ts.sketch_and_solve, ts.rand_cholqr_lstsq):
            assert (b - A @ solve(A, b, S)).norm() < 1e-13 * b.norm()
    assert (b - A @ ts.lstsq(A, b).solution).norm() < 1e-13 * b.norm()
    if exponent < 8:
        assert (b - A @ ts.normal_equations(A, b)).norm() < 1e-15 * 10**exponent * b.norm()
    else:
        with pytest.raises(LinAlgError, match="ill-conditioned"):
            ts.normal_equations(A, b)


@each_dtype
@pytest.mark.parametrize("digits", [0, 0.5, 0.75])
def test_q_is_orthonormal_and_qr_is_a(backend, dtype, digits):
    eps = torch.finfo(dtype).eps
    A = conditioned(5000, 20, eps**-digits, dtype)[0].to(backend)
    Q, R = ts.rand_cholqr(A)
    assert (
        Q.dtype == R.dtype == dtype and torch.equal(R, R.triu()) and (R.diagonal().real > 0).all()
    )
    Q, R = (t.cpu().to(torch.complex128) for t in (Q, R))
    assert torch.linalg.matrix_norm(Q.mH @ Q - torch.eye(20), 2) < 20 * eps
    assert torch.linalg.matrix_norm(Q @ R - A.cpu(), 2) < 10 * eps


def test_a_poor_sketch_is_mended(device):
    S = ts.CountSketch(2000, 8)
    A = (torch.eye(2000, 8) + 1e-6 * randn(2000, 8)).to(device)
    assert torch.linalg.cond(S(A)) > 1e4
    Q, R = ts.rand_cholqr(A, S)
    # BLAS adds 2000 tiny squares to a 1, with as much rounding as Q has. These sums are exact.
    columns = Q.T.cpu()
    products = [[math.fsum((u * v).tolist()) for v in columns] for u in columns]
    assert_product(torch.tensor(products, dtype=Q.dtype), torch.eye(8))
    assert_product(Q @ R, A)
    b = randn(2000, device=device)
    assert backward_error(A, ts.rand_cholqr_lstsq(A, b, S), b) < 10 * 2**-52


@each(PAPER_SOLVERS, but=["rand_cholqr"])
@pytest.mark.parametrize(
    ("A", "b", "kind", "message"),
    [
        (torch.ones(9), torch.ones(9), ValueError, "matrix"),
        (torch.ones(9, 2), torch.ones(8), ValueError, r"b must have shape \(9,\)"),
        (torch.ones(9, 2), torch.ones(9).double(), TypeError, "float32 and torch.float64"),
        (torch.ones(9, 2).half(), torch.ones(9).half(), TypeError, "float16"),
        (torch.ones(9, 2).long(), torch.ones(9).long(), TypeError, "int64"),
        (torch.ones(9, 2), torch.ones(9, device="meta"), ValueError, "device"),
    ],
)
def test_bad_arguments(solve, A, b, kind, message):
    with pytest.raises(kind, match=message):
        solve(A, b)


@each(SKETCHED_SOLVERS)
@pytest.mark.parametrize(
    ("sketch", "kind", "message"),
    [
        (ts.CountSketch(99, 4), ValueError, "k = 4 rows, fewer than the n = 5"),
        (ts.MultiSketch(ts.SRHT(99, 3), ts.GaussianSketch(3, 9)), ValueError, "k = 3 rows"),
        (ts.CountSketch(98, 50), ValueError, "d = 98"),
        (torch.ones(50, 99), TypeError, "sketch must be"),
    ],
)
def test_bad_sketches(solve, sketch, kind, message):
    with pytest.raises(kind, match=message):
        solve(randn(99, 5), randn(99), sketch=sketch)


def test_more_columns_than_the_native_sums_take(device):
    A, b = randn(1500, 520, device=device), randn(1500, device=device)
    assert error(ts.normal_equations(A, b), gelsd(A, b)) < 1e-13


@each(PAPER_SOLVERS, but=["rand_cholqr"])
def test_numpy_arrays_are_taken(solve):
    A, b = randn(900, 3), randn(900)
    assert torch.equal(solve(A.numpy(), b.numpy()), solve(A, b))
    assert torch.equal(ts.rand_cholqr(A.numpy())[1], ts.rand_cholqr(A)[1])
