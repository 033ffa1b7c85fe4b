"""Float32 and half data on CUDA, by each way to its Gram matrix, against LAPACK in float64."""

import math
import warnings

import pytest
import torch

import torchsketch as ts

from ..support import backward_error, conditioned, error, gelsd, randn, realistic, solved

EPS = 2.0**-23
D, N = 4000, 24


def with_row_sizes(sizes):
    return conditioned(D, N, 1e3, torch.float32)[0] * sizes.unsqueeze(1)


def with_sentinel():
    A = realistic(D, N)
    A[D // 2, 3] = 999_999
    return A


FULL_RANK = {
    "realistic": lambda: realistic(D, N),
    "condition 1e5": lambda: conditioned(D, N, 1e5, torch.float32)[0],
    "log-normal rows": lambda: with_row_sizes(torch.randn(D).mul(2).exp()),
    "one huge row": lambda: with_row_sizes(torch.ones(D).index_fill(0, torch.tensor(0), 1e3)),
    "a sentinel": with_sentinel,
    "graded columns": lambda: torch.randn(D, N) * torch.logspace(-15, 15, N),
    "a large mean": lambda: torch.randn(D, N) + 1e3,
}


@pytest.mark.parametrize("make", FULL_RANK.values(), ids=FULL_RANK)
def test_it_is_backward_stable_in_one_pass(gram_device, make):
    A = make()
    norms = A.double().norm(dim=0)
    exact = (A / norms @ randn(N)).float()
    for b in (exact, exact + exact.std() * torch.randn(D)):
        result, report = solved(A.to(gram_device), b.to(gram_device))
        x = result.solution.cpu()
        assert report.route == "normal equations" and result.rank == N
        terms = b.norm() ** 2 + (x * norms).norm() ** 2
        is_close_fit = result.residuals.cpu() < 1e-5 * terms  # whose residuals may take passes
        assert (b is exact) < report.passes <= (3 if is_close_fit else 1)
        assert backward_error(A / norms, x * norms, b) < 3 * EPS
        assert error(result.residuals, (A.double() @ x.double() - b).square().sum()) < 1e-5
    again, info = ts.lstsq_ex(A.to(gram_device), b.to(gram_device))
    assert backward_error(A / norms, again.cpu() * norms, b) < 3 * EPS
    assert torch.equal(again.cpu(), x) or report.passes > 1
    assert info == 0 or report.condition > 1e4


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.complex64], ids=str)
@pytest.mark.parametrize("by_columns", [False, True])
def test_other_dtypes(gram_device, dtype, by_columns):
    A, b = randn(D, N, dtype=dtype), randn(D, 2, dtype=dtype)
    there = A.to(gram_device).T.contiguous().T if by_columns else A.to(gram_device)
    assert error(ts.lstsq(there, b.to(gram_device)).solution, gelsd(A, b)) < 4 * EPS
    assert error(ts.lstsq_ex(there, b.to(gram_device))[0], gelsd(A, b)) < 4 * EPS


@pytest.mark.parametrize("outlier", [1, 1e4])
def test_dependent_columns(gram_device, outlier):
    A = torch.randn(D, N).mul(64).round()
    A[0, :2] *= outlier
    A[:, 5], A[:, 6], A[:, 7] = A[:, 0], A[:, 1] - A[:, 2], 0
    b = torch.randn(D)
    there = A.to(gram_device), b.to(gram_device)
    stream = list(zip(*(t.split(1000) for t in there), strict=True))
    for result in (ts.lstsq(*there), ts.streaming.lstsq(iter(stream))):
        assert result.rank == N - 3 and error(result.solution, gelsd(A, b, 1e-12)) < 1e-4
    assert ts.lstsq_ex(*there)[1] & 1


@pytest.mark.parametrize("scale", [1.0, 1e-250, 1e250])
def test_weights_of_any_scale_and_rows_that_do_not_count(gram_device, scale):
    A, b = realistic(D, N), torch.randn(D)
    weights = torch.rand(D).double() * (torch.rand(D) < 0.5)
    roots = weights.sqrt()
    stacked = torch.cat([A * roots.unsqueeze(1), 3 * torch.eye(N)])
    expected = gelsd(stacked, torch.cat([b * roots, torch.zeros(N)]))
    A[weights == 0] = math.nan
    A, b, weights = (t.to(gram_device) for t in (A, b, scale * weights))
    x, info = ts.lstsq_ex(A, b, weights=weights, ridge=9 * scale)
    assert info == 0 and error(x, expected) < 1e-5
    assert error(ts.lstsq(A, b, weights=weights, ridge=9 * scale).solution, expected) < 1e-5


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_what_is_not_finite_is_named(gram_device, bad):
    A, b = torch.randn(D, N, device=gram_device), torch.randn(D, device=gram_device)
    assert ts.lstsq_ex(A, b, ridge=-torch.ones(N, device=gram_device))[1] & 2
    assert ts.lstsq_ex(A, b, weights=b)[1] & 2
    A[77, 4] = bad
    assert ts.lstsq_ex(A, b)[1] & 2
    for work in (lambda: ts.lstsq(A, b), lambda: ts.ridge_cv(A, b, folds=3)):
        with pytest.raises(torch.linalg.LinAlgError, match="A contains NaN or Inf in column 4"):
            work()


def test_a_ridge_that_a_gram_matrix_cannot_resolve(gram_device):
    A, b = torch.randn(D, N), torch.randn(D)
    A[:, 1] = A[:, 0]
    there = A.to(gram_device), b.to(gram_device)
    assert error(A @ ts.lstsq(*there, ridge=1e-13).solution.cpu(), A.double() @ gelsd(A, b)) < 1e-5
    assert ts.lstsq_ex(*there, ridge=1e-13)[1] & 1


def test_a_batch_of_large_members(gram_device):
    A, b = torch.randn(3, 1000, N), torch.randn(3, 1000, 2)
    A[1, :, 0] *= 1e-20
    x = ts.lstsq(A.to(gram_device), b.to(gram_device)).solution.cpu()
    scale = A.double().norm(dim=1, keepdim=True)
    assert error(x * scale.mT, torch.linalg.lstsq(A / scale, b.double()).solution) < 4 * EPS


def test_r_alone_and_pca(gram_device, small_is_tall):
    A = realistic(9000, 60) + 100
    R = ts.qr(A.to(gram_device), mode="r").cpu().double()
    sigma = torch.linalg.svdvals(A.double())
    assert (torch.linalg.svdvals(R) - sigma).abs().max() < 4 * EPS * sigma[0]
    found = ts.pca(A.to(gram_device), 60)
    expected = torch.linalg.eigvalsh(A.double().T.cov()).flip(0)
    torch.testing.assert_close(found.variances.cpu().double(), expected, rtol=1e-4, atol=0)
    assert error(found.mean, A.double().mean(0)) < EPS


@pytest.mark.parametrize("folds", [4, 7, "labels"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("data", ["realistic", "a sentinel"])
def test_ridge_cv_is_refitting(gram_device, folds, intercept, data):
    A, b = FULL_RANK[data](), torch.randn(D, 2)
    A[:, 0] = 1e6 + torch.arange(D)  # a timestamp
    b += A[:, 8:10]
    weights = torch.rand(D).double() * (torch.rand(D) < 0.9)
    if folds == "labels":
        labels = folds = torch.randint(3, (D,))
    else:
        labels = torch.cat(
            [torch.full_like(t, i) for i, t in enumerate(torch.arange(D).tensor_split(folds))]
        )
    ridges = [1e-3, 1.0, 1e3, 1e6]

    def fit(chosen, ridge):
        M = torch.cat([A.double(), torch.full((D, 1), float(intercept))], 1)
        roots = (weights * chosen).sqrt().unsqueeze(1)
        stacked = torch.cat([M * roots, ridge**0.5 * torch.eye(N, N + 1)])
        norms = stacked.norm(dim=0).clamp(min=1e-30)
        x = gelsd(stacked / norms, torch.cat([b * roots, torch.zeros(N, 2)])) / norms.unsqueeze(1)
        return x, weights.unsqueeze(1) * (M @ x - b) ** 2

    errors = [
        sum(fit(labels != f, r)[1][labels == f].sum(0) for f in labels.unique()) for r in ridges
    ]
    there = (t.to(gram_device) for t in (A, b))
    options = {"folds": folds, "intercept": intercept, "weights": weights.to(gram_device)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the end of the grid
        found = ts.ridge_cv(*there, ridges, per_target=True, **options)
    torch.testing.assert_close(
        found.errors.cpu(), torch.stack(errors) / weights.sum(), rtol=2e-5, atol=0
    )
    for target, ridge in enumerate(found.ridge.tolist()):
        assert error(found.solution[:, target], fit(labels >= 0, ridge)[0][:N, target]) < 1e-4
