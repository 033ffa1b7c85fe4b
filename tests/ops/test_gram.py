"""The Gram kernels of CUDA, against products in float64 and in exact integers."""

import math
import warnings

import pytest
import torch

import torchsketch as ts
from torchsketch.ops import Method, costs, gram, gram_check, gram_slices

from ..support import backward_error, error, realistic

pytestmark = pytest.mark.cuda
EPS = 2.0**-23
# An entry has the rounding of two columns, which is mostly noise.
TOLERANCES = {Method.DOUBLES: 128 * 2.0**-52, Method.BYTES: 2 * EPS, Method.SLICES: 8 * EPS}
each_method = pytest.mark.parametrize("method", Method, ids=lambda method: method.name)
in_one_kernel = pytest.mark.parametrize("method", [Method.DOUBLES, Method.BYTES], ids=str)


def on_gpu(*tensors):
    return [t if t is None else t.cuda() for t in tensors]


def full_gram(A, b, weights=None, shift=None):
    n = A.shape[-1]
    M = torch.cat([A.double(), b.double()], -1)
    if shift is not None:
        M = M - shift.unsqueeze(-2)
        M = torch.cat([M[..., :n], torch.ones_like(M[..., :1]), M[..., n:]], -1)
    if weights is not None:
        M = (M * weights.sqrt().unsqueeze(-1)).masked_fill(weights.unsqueeze(-1) == 0, 0)
    return M.mT @ M


def worst_error(sums, G):
    """Of an entry, for unit columns. What lies below the diagonal has to be zero."""
    sums, left = sums.cpu(), sums.shape[-2] - 1
    squares = G.diagonal(0, -2, -1)
    norms = squares.sqrt().where(squares > 0, 1)
    last = squares.masked_fill(torch.arange(G.shape[-1]) < left, 0)
    expected = torch.cat([G.triu()[..., :left, :], last.unsqueeze(-2)], -2)
    sizes = norms.unsqueeze(-1) * norms.unsqueeze(-2)
    sizes = torch.cat([sizes[..., :left, :], (norms**2).unsqueeze(-2)], -2)
    assert sums.shape == expected.shape and not sums.tril(-1).any()
    return float(((sums - expected) / sizes).abs().max())


def checked(method, A, b, weights=None, shift=None):
    sums = gram.gram_sums(*on_gpu(A, b, weights, shift), method)
    assert worst_error(sums, full_gram(A, b, weights, shift)) < TOLERANCES[method]
    return sums


@each_method
@pytest.mark.parametrize(
    ("d", "n", "m"),
    [
        (1, 1, 0),
        (3000, 8, 1),
        (777, 33, 2),
        (300, 79, 1),
        (200, 80, 1),
        (150, 160, 1),
        (70, 305, 0),
        (90, 5, 330),
    ],
    ids=str,
)
def test_any_shape(method, d, n, m):
    M = realistic(d, n + m) if n + m > 1 else torch.ones(1, 1)
    checked(method, M[:, :n], M[:, n:].contiguous())


@each_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("layout", ["rows", "columns", "gaps"])
def test_any_dtype_and_layout_with_weights_and_a_shift(method, dtype, layout):
    A = (torch.randn(1100, 43) + 5).to(dtype).cuda()
    A = {"rows": A[:550, :21], "columns": A.T.contiguous().T[1:551, :21], "gaps": A[::2, 1::2]}[
        layout
    ]
    b = torch.randn(550, 2)
    weights = torch.rand(550).double() * (torch.rand(550) < 0.7)
    A[weights == 0] = math.nan
    shift = torch.full((23,), 4.75).double()
    sums = gram.gram_sums(A, *on_gpu(b, weights, shift), method)
    assert worst_error(sums, full_gram(A.cpu(), b, weights, shift)) < TOLERANCES[method]


@pytest.mark.parametrize("n", [3, 40, 170])
def test_float64(n):
    A, b = torch.randn(500, n).double() / 3, torch.randn(500, 2).double() / 3
    checked(Method.DOUBLES, A, b, torch.rand(500).double())


@each_method
def test_a_batch(method):
    A, b = torch.randn(3, 400, 20), torch.randn(3, 400, 1)
    checked(method, A, b, torch.rand(400).double().expand(3, -1), torch.randn(3, 21).double())


@in_one_kernel
def test_no_rows(method):
    assert not checked(method, torch.ones(0, 4), torch.ones(0, 1)).any()


@each_method
def test_any_scale(method):
    A = torch.randn(600, 12) * torch.logspace(-43, 37, 12, dtype=torch.float64).float()
    A[:, 5] = 0
    A[:300, 6] = 0
    A[:, 7] = torch.randn(600) * torch.logspace(-30, 30, 600)
    checked(method, A, torch.full((600, 1), -3e38), shift=2.0**127 * torch.eye(13)[12].double())
    weights = torch.logspace(-200, 200, 600, dtype=torch.float64)
    A[20:, 8] = 0  # which leaves it only the lightest rows
    checked(method, A, A[:, :0], torch.rand(600).double())
    checked(method, A[:, 3:], A[:, :0], weights)


@each_method
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_what_is_not_finite_does_not_vanish(method, bad):
    M = torch.randn(900, 20)
    M[417, 3] = M[899, 19] = bad
    sums = gram.gram_sums(*on_gpu(M[:, :18], M[:, 18:]), None, None, method).cpu()
    squares = torch.cat([sums.diagonal()[:18], sums[18, 18:]])
    assert (~squares.isfinite()).nonzero().flatten().tolist() == [3, 19]
    weights = torch.ones(900).double().index_fill(0, torch.tensor(5), -1)
    A = torch.randn(900, 3).cuda()
    assert gram.gram_sums(A, A[:, :0], weights.cuda(), None, method).diagonal().isnan().all()


@each_method
def test_small_integers_are_exact_over_several_runs(method, monkeypatch):
    monkeypatch.setattr(gram_slices, "_MOST_RUN", 2**13)
    A = torch.randint(
        -1000, 1000, (66, 17_000, 1) if method is not Method.SLICES else (1, 17_000, 3)
    )
    A = torch.cat([A, A], 0)  # so many members that each has one part
    sums = gram.gram_sums(A.float().cuda(), A[..., :0].float().cuda(), None, None, method)
    assert torch.equal(sums[:, :-1].cpu().long(), (A.mT @ A).triu())


@each_method
@pytest.mark.parametrize("outlier", [1, 1e4])
def test_it_is_the_gram_matrix_of_one_matrix_nearby(method, outlier):
    """So a dependence stays one, to the square of the rounding, also across blocks."""
    A = realistic(4000, 100)
    A[0] *= outlier
    A[:, 99] = A[:, 2]
    A[:, 98] = (A[:, 0].double() - A[:, 50].double()).float()
    sums = checked(method, A, A[:, :0]).cpu()
    G = sums[:-1] + sums[:-1].triu(1).T
    assert G[2, 2] == G[2, 99] == G[99, 99]
    x = (
        torch.zeros(100)
        .double()
        .index_put_((torch.tensor([0, 50, 98]),), torch.tensor([1.0, -1, -1]).double())
    )
    size = (x.abs() @ G.diagonal().sqrt()) ** 2
    assert -1e-15 * size < x @ G @ x < (EPS + gram.column_rounding(method)) ** 2 * size


@pytest.mark.parametrize(("peak", "is_redone"), [(1, False), (1e4, True)])
def test_slices_are_given_up_where_they_are_too_coarse(peak, is_redone):
    A = realistic(20_000, 4)
    A[7, 1] *= peak * 100 if is_redone else 1
    sums, exact = (
        gram.gram_sums(A.cuda(), A[:, :0].cuda(), None, None, m)
        for m in (Method.SLICES, Method.DOUBLES)
    )
    assert torch.equal(sums, exact) == is_redone


def test_slices_in_panels(monkeypatch):
    monkeypatch.setattr(gram_slices, "_LEAST_PANEL", 16)
    checked(Method.SLICES, realistic(300, 70), torch.randn(300, 19), shift=torch.ones(89).double())


@each_method
def test_the_same_bits_each_time(method):
    A, b = on_gpu(realistic(5000, 20), torch.randn(5000, 1))
    assert torch.equal(*(gram.gram_sums(A, b, None, None, method) for _ in range(2)))


@in_one_kernel
@pytest.mark.parametrize(("n", "m"), [(1, 1), (7, 3), (45, 20), (100, 1)], ids=str)
def test_the_solve(method, n, m):
    A, b = torch.randn(2, 300, n) + 1, torch.randn(2, 300, m)
    ridge = torch.rand(2, n).double()
    G = full_gram(A, b)
    R = torch.linalg.cholesky(G[:, :n, :n] + ridge.diag_embed(), upper=True)
    g = torch.linalg.matrix_norm(torch.linalg.inv(R / R.norm(dim=-2, keepdim=True)))
    limits = gram.GramLimits(0.999 * float(g.min()), 1.001 * float(g.max()), 1e-10, 0.0)
    found = gram.gram_solve(*on_gpu(A, b, None, ridge), method, limits)
    T, sqrt_scale, x, squares, flags = (t.cpu() for t in found)
    assert error(T[:, :n, :n], R) < EPS and (sqrt_scale == 1).all()
    assert error(x, torch.cholesky_solve(G[:, :n, n:], R, upper=True)) < 2 * EPS
    assert error(squares, (A.double() @ x.double() - b).square().sum(-2)) < 2 * EPS
    assert flags.tolist() == [ts.ops.BY_GRAM | ts.ops.DOUBTFUL] * 2


@pytest.mark.parametrize("fault", ["wrong", "raises"])
def test_a_failed_check_falls_back_with_one_warning(monkeypatch, fault):
    native = gram.cuda.native

    def faulty(name, *args):
        if not name.startswith("gram"):
            return native(name, *args)
        if fault == "raises":
            raise RuntimeError("CUBLAS_STATUS_NOT_SUPPORTED")
        return native(name, args[0] * 1.001, *args[1:])

    monkeypatch.setattr(gram_check, "_verdicts", {})
    monkeypatch.setattr(gram.cuda, "native", faulty)
    A, b = on_gpu(realistic(9000, 12).half(), torch.randn(9000))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        solutions = ts.lstsq(A, b).solution, ts.lstsq_ex(A, b)[0]
        variances = ts.streaming.pca([realistic(500, 60).cuda()], 2).variances
    assert len(seen) == 1 and "failed its check" in str(seen[0].message)
    assert all(backward_error(A.float(), x, b) < 10 * EPS for x in solutions)
    assert variances.isfinite().all()


@pytest.mark.parametrize("rates", [costs.H100, costs.RTX_4090], ids=["h100", "rtx4090"])
def test_the_check_passes(monkeypatch, rates):
    monkeypatch.setattr(gram_check, "_verdicts", {})
    monkeypatch.setattr(costs, "rates_of", lambda _: rates)
    assert gram_check.is_gram_trusted(torch.device("cuda", 0))
