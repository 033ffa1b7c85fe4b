"""The CPU ops for a small QR and thin products, against LAPACK and BLAS."""

import pytest
import scipy.linalg
import torch

from torchsketch.models.operator import thin_product
from torchsketch.ops import factorise

from ..support import error, randn

each_dtype = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
FORMS = (
    torch.Tensor.clone,
    lambda t: t.mT.contiguous().mT,
    lambda t: t.repeat_interleave(2, -1)[..., ::2],
)


@each_dtype
@pytest.mark.parametrize("pivoting", [False, True])
@pytest.mark.parametrize(
    "shape",
    [(1, 1), (1, 9), (9, 1), (17, 16), (33, 70), (2048, 7), (250, 250), (2, 300, 9, 6)],
    ids=str,
)
def test_qr(cpu_path, dtype, pivoting, shape):
    A, eps = randn(shape, dtype=dtype), torch.finfo(dtype).eps
    Q, R, order = factorise.small_qr(A, pivoting)
    chosen = A.take_along_dim(order.unsqueeze(-2), -1)
    assert error(Q @ R, chosen) < 10 * eps and torch.equal(R, R.triu())
    assert error(Q.mT @ Q, torch.eye(Q.shape[-1]).expand(*shape[:-2], -1, -1)) < 10 * eps
    assert (R.diagonal(0, -2, -1) >= 0).all()
    if A.ndim == 2 and dtype == torch.float64:
        expected = scipy.linalg.qr(A, mode="r", pivoting=True)[1] if pivoting else range(shape[1])
        assert order.tolist() == list(expected)
    for form in FORMS:
        assert torch.equal(factorise.small_qr(form(A), pivoting)[0], Q)


@each_dtype
@pytest.mark.parametrize("pivoting", [False, True])
def test_qr_declines_what_its_squares_cannot_hold(cpu_path, dtype, pivoting):
    limits = torch.finfo(dtype)
    for entry in (torch.nan, torch.inf, limits.max**0.6):
        A = randn(5, 2, 3, dtype=dtype)
        A[3, 1, 2] = entry
        assert factorise.small_qr(A, pivoting) is None
    A = torch.tensor([[2, 1, 0], [0, 0, 0], [0, 0, limits.tiny]], dtype=dtype)
    assert factorise.small_qr(A, pivoting) is None
    A[2, 2] = 0
    Q, R, _ = factorise.small_qr(A, pivoting)
    assert torch.equal(Q @ R, A) and torch.equal(Q.T @ Q, torch.eye(3, dtype=dtype))


@each_dtype
@pytest.mark.parametrize(
    "shape", [(0, 4), (4, 0), (1, 1), (3, 2500), (2501, 35), (301, 1100)], ids=str
)
@pytest.mark.parametrize("width", [1, 16, 29, 40])
def test_thin_product(cpu_path, dtype, shape, width):
    A, X = randn(shape, dtype=dtype), randn(shape[1], width, dtype=dtype)
    allowed = 8 * torch.finfo(dtype).eps * (A.abs() @ X.abs()).double()
    for form in FORMS:
        assert ((thin_product(form(A), form(X)) - A.double() @ X.double()).abs() <= allowed).all()
    A = A * (A > 1)
    found = thin_product(A.to_sparse_csr(), X)
    assert ((found - A.double() @ X.double()).abs() <= allowed).all()
