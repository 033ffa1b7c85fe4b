"""QR with Q of a batch on CUDA, and batches of short float32 problems, against LAPACK."""

import math

import pytest
import torch

import torchsketch as ts
from torchsketch import linalg
from torchsketch.ops import costs

from ..support import LAYOUTS, error, gelsd, gram, randn

pytestmark = pytest.mark.cuda
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


def assert_factors(A, Q, R):
    """Column by column, at any scale."""
    eps = torch.finfo(A.dtype).eps
    A, Q, R = (t.cpu().double() for t in (A, Q, R))
    sizes = A.abs().amax(-2, keepdim=True).clamp(min=1e-300)
    assert ((Q @ (R / sizes) - A / sizes).norm(dim=-2) <= 10 * eps * (A / sizes).norm(dim=-2)).all()
    for own in Q.flatten(0, -3):
        assert (gram(own) - torch.eye(Q.shape[-1])).abs().max() < 10 * eps
    assert torch.equal(R, R.triu())


@each_dtype
@pytest.mark.parametrize(
    "shape", [(7, 64, 8), (2, 3, 5, 5), (4, 3, 20), (3, 1, 1), (3, 300, 17), (15, 1900, 32)]
)
def test_the_factors_are_lapacks(dtype, shape):
    A = randn(*shape, dtype=dtype)
    expected = torch.linalg.qr(A.double())
    for ours, theirs in zip(linalg.qr(A.cuda()), expected, strict=True):
        assert ours.dtype == dtype and error(ours, theirs) < 100 * torch.finfo(dtype).eps
    Q, R = ts.qr(A[:2].cuda())
    assert_factors(A[:2], Q, R)
    assert (R.diagonal(0, -2, -1) >= 0).all()


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_any_layout(layout):
    A = layout(randn(60, 6, device="cuda")).unflatten(0, (3, 20))
    assert_factors(A, *ts.qr(A))


@each_dtype
def test_any_rank_and_scale(dtype):
    info = torch.finfo(dtype)
    A = randn(6, 40, 7, dtype=dtype)
    A[0] = 0
    A[1, :, 3] = A[1, :, 1]
    A[2, :, ::2] *= info.max / 100
    A[3, :, 1::2] *= info.tiny * 100
    A[4, 1:] *= info.tiny**0.5
    A[5] = A[5].triu()
    assert_factors(A, *ts.qr(A.cuda()))


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_what_is_not_finite(bad):
    A = randn(3, 9, 4, device="cuda")
    A[1, 5, 2] = bad
    with pytest.raises(torch.linalg.LinAlgError, match="column 2"):
        ts.qr(A)
    assert linalg.qr(A).R.isfinite().flatten(1).all(1).tolist() == [True, False, True]


@pytest.mark.parametrize("shape", [(2, 5, 3), (2, 3, 5)])
def test_gradients(shape):
    A = randn(*shape, device="cuda").requires_grad_()
    for qr in (ts.qr, linalg.qr):
        assert torch.autograd.gradcheck(qr, A, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(qr, A, fast_mode=True)


@pytest.mark.parametrize("with_options", [False, True])
def test_short_members_try_a_gram_matrix_where_float64_is_slow(monkeypatch, with_options):
    monkeypatch.setattr(costs, "rates_of", lambda _: costs.RTX_4090)
    A, b = torch.randn(140, 64, 8), torch.randn(140, 64, 2)
    A[1, :, 0] = A[1, :, 1] + 1e-4 * A[1, :, 0]
    A[2] *= torch.logspace(-18, 18, 8)
    b[3] = A[3, :, :2] * 3
    b[4] = 0
    weights = torch.rand(140, 64).double() * (torch.rand(140, 64) < 0.8)
    weights[5] *= 1e-290
    options = {"weights": weights.cuda(), "ridge": 1e-305} if with_options else {}
    reports = []
    found = ts.lstsq(A.cuda(), b.cuda(), report=reports.append, **options)
    by_gram = [report.route == "normal equations" for report in reports[:7]]
    assert by_gram == [True, False, True, False, False, not with_options, True]
    roots = weights.sqrt().unsqueeze(-1) if with_options else torch.ones(140, 64, 1).double()
    for i in (0, 1, 2, 3, 5, 6, 139):
        M, z, x = A[i] * roots[i], b[i] * roots[i], found.solution[i].cpu().double()
        norms = M.norm(dim=0)
        assert error(x * norms.unsqueeze(1), gelsd(M / norms, z)) < 2**-23
        if i not in (3, 5):
            assert error(found.residuals[i], (M @ x - z).square().sum(0)) < 1e-6
    assert not found.solution[4].any()
