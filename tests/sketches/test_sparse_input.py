import pytest
import torch

import torchsketch as ts

from ..support import SKETCHES, SOLVERS, assert_product, each, error, gelsd, randn

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS")
each_layout = pytest.mark.parametrize(
    "layout", [torch.sparse_csr, torch.sparse_csc, torch.sparse_coo], ids=str
)


def thinned(d, n, density, dtype=torch.float64):
    return randn(d, n, dtype=dtype) * (torch.rand(d, n) < density)


@each_layout
@pytest.mark.parametrize("name", ["CountSketch", "SparseSign", "count_gauss", "count_srht"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.complex64], ids=str)
def test_equals_the_dense_product(backend, layout, name, dtype):
    S = SKETCHES[name](5000, 40)
    for density in (0, 0.02, 0.6):
        A = thinned(5000, 19, density, dtype)
        expected = S(A.to(torch.promote_types(dtype, torch.float64)))
        assert_product(S(A.to(backend).to_sparse(layout=layout)), expected)
    parts = [S(A[i : i + 2500].to(backend).to_sparse(layout=layout), offset=i) for i in (0, 2500)]
    assert_product(parts[1], S(A[2500:].to(expected.dtype), offset=2500))
    assert_product(S(A.T.to(backend).to_sparse(layout=layout), dim=-1), expected.T)


def test_a_matrix_too_large_to_densify_with_repeated_entries(device):
    d, places = 2**40, torch.tensor([[5, 2**40 - 1, 5], [1, 0, 1]])
    A = torch.sparse_coo_tensor(
        places, [1.0, 2.0, 4.0], (d, 2), device=device, check_invariants=True
    )
    S = ts.SparseSign(d, 16)
    expected = S(torch.tensor([[0.0, 5.0]]), offset=5) + S(torch.tensor([[2.0, 0.0]]), offset=d - 1)
    assert_product(S(A), expected)


def test_int32_indices(backend):
    A, S = thinned(999, 8, 0.3), ts.SparseSign(999, 16)
    csr = A.to_sparse_csr()
    arrays = csr.crow_indices().int(), csr.col_indices().int(), csr.values()
    assert_product(
        S(torch.sparse_csr_tensor(*arrays, A.shape, check_invariants=True).to(backend)), S(A)
    )


@pytest.mark.parametrize(
    ("starts", "columns", "message"),
    [
        ([0, 1, 2], [0, 3], "column index"),
        ([0, 1, 2], [-1, 0], "column index"),
        ([0, 9, 2], [0, 1], "rise"),
    ],
)
def test_a_broken_csr_matrix_is_refused(starts, columns, message):
    A = torch.sparse_csr_tensor(starts, columns, [1.0, 1.0], (2, 3), check_invariants=False)
    with pytest.raises(ValueError, match=message):
        ts.CountSketch(2, 4)(A)


def test_what_cannot_take_sparse_input_says_so():
    with pytest.raises(TypeError, match="needs a CountSketch"):
        ts.SRHT(4, 2)(torch.eye(4).to_sparse())
    with pytest.raises(TypeError, match="CSR, CSC or COO"):
        ts.CountSketch(4, 2)(torch.eye(4).to_sparse_bsr((2, 2)))


@each_layout
@each(SOLVERS)
def test_solvers_take_sparse_matrices(device, layout, solve):
    A = thinned(70_000, 20, 0.05)  # more than one block
    b = A @ randn(20)
    assert error(solve(A.to(device).to_sparse(layout=layout), b.to(device)), gelsd(A, b)) < 1e-13


def test_a_dense_sketch_and_weights_with_a_sparse_matrix(device):
    A, b, w = (
        thinned(3000, 5, 0.2).to(device),
        randn(3000, device=device),
        randn(3000, device=device).abs(),
    )
    S, csr = ts.SRHT(3000, 64), A.to_sparse_csr()
    assert error(ts.sketch_and_solve(csr, b, S), gelsd(S(A), S(b))) < 1e-13
    expected = gelsd(A * w.sqrt()[:, None], b * w.sqrt())
    assert error(ts.lstsq(csr, b, weights=w).solution, expected) < 1e-13
