"""Sentinels, timestamps, outliers and extreme scales in `ridge_cv`, against refitting exactly."""

import decimal
import pickle

import numpy as np
import pytest
import torch

import torchsketch as ts

from ..optional import optional
from ..support import error, randn
from .test_ridge_cv import check as check_by_svd
from .test_ridge_cv_properties import Case, exact, fitted, refitted

pd = optional("pandas")

pytestmark = pytest.mark.filterwarnings("ignore:the best penalty")
RIDGES = [1e-3, 1.0, 1e3]


def problem(d, n, noise=0.1):
    A = randn(d, n)
    return A, A[:, 1:].sum(1, keepdim=True) + noise * randn(d, 2)


def checked(device, A, b, folds=None, ridges=RIDGES, intercept=True, form="dense", within=None):
    labels = None if folds is None else np.arange(len(A)) * folds // len(A)
    case = Case(A.numpy(), b.numpy(), None, labels, intercept, ridges, form)
    fit = fitted(case, device)
    with decimal.localcontext(decimal.Context(prec=150)):
        data = (exact(t.double().numpy()) for t in (A, b))
        errors, x = refitted(case, *data, fit.ridges.tolist(), fit.ridge.tolist())
    within = within or (1e-5 if A.dtype == torch.float32 else 1e-8)
    np.testing.assert_allclose(fit.errors.cpu(), errors, rtol=within)
    norms = A.double().norm(dim=0).unsqueeze(1)
    assert error(norms * fit.solution.cpu(), norms * torch.from_numpy(x)) < within
    return fit


def test_a_sentinel_has_a_leverage_near_one_and_not_one(device):
    A, b = problem(50, 3)
    A[7, 1] = 999_999
    assert checked(device, A, b).errors[0].min() > 1e9


@pytest.mark.parametrize("scale", [1e12, 3e13])
@pytest.mark.parametrize("folds", [None, 5])
def test_the_default_grid_holds_the_optimum_beside_timestamps(device, scale, folds):
    A, b = problem(200 if folds else 60, 4)
    A[:, 0] *= scale
    fit = checked(device, A, b, folds, ridges=None)
    assert (fit.solution[1:] - 1).abs().max() < 0.05


def test_a_wide_matrix_with_one_huge_column(device):
    A, b = problem(12, 18)
    A[:, 0] *= 1e15
    fit = checked(device, A, b, 4)
    assert fit.solution[1].abs().min() > 1e-6


@pytest.mark.parametrize("folds", [None, 3])
def test_a_huge_column_that_varies_in_one_fold_alone(device, folds):
    A, b = problem(9, 14)
    A[:, 0] = 1e13 * (torch.arange(9) == 4)
    checked(device, A, b, folds)


@pytest.mark.parametrize("form", ["dense", "stream"])
@pytest.mark.parametrize("row", [0, 399])
def test_one_huge_row_in_float32(device, form, row):
    A, b = problem(400, 3)
    A[row] *= 1e7
    checked(device, A.float(), b.float(), 4, form=form)


@pytest.mark.parametrize(("folds", "form"), [(None, "dense"), (4, "dense"), (4, "stream")])
def test_close_fits_in_float32(device, folds, form):
    A, b = problem(400 if folds else 90, 3, noise=1e-5)
    checked(device, A.float(), b.float(), folds, [1e-6, 1e-3], form=form)
    A, b = problem(400 if folds else 90, 3)
    A[:, 0] = 1
    checked(device, A.float(), b.float() + 1e5, folds, [1e-9, 1e-6], intercept=False, form=form)


@pytest.mark.parametrize("noise", [1, 1e-3, 3e-5])
@pytest.mark.parametrize("gap", [0, 6e-6, 1e-2])
def test_many_targets_where_singular_values_nearly_meet(device, gap, noise):
    n, ridges = 12, np.logspace(-7, 2, 10)
    folds = [torch.linalg.qr(randn(60, n)).Q * (1 + gap) ** torch.arange(n) for _ in range(2)]
    A = torch.cat([*folds, randn(60, n) / 8]).float()
    b = (A.double() @ randn(n, 20) + noise * randn(180, 20)).float()
    fit = ts.ridge_cv(A.to(device), b.to(device), ridges, folds=3, intercept=False)
    streamed = zip(A.to(device).chunk(3), b.to(device).chunk(3), strict=True)
    of_stream = ts.streaming.ridge_cv(streamed, ridges, folds=3, intercept=False)

    X, y = A.double().numpy(), b.double().numpy()
    expected = np.zeros((len(ridges), 20))
    for fold in range(3):
        is_held = np.arange(180) // 60 == fold
        for i, ridge in enumerate(ridges):
            trained = np.vstack([X[~is_held], ridge**0.5 * np.eye(n)])
            x = np.linalg.lstsq(trained, np.vstack([y[~is_held], np.zeros((n, 20))]), rcond=None)[0]
            expected[i] += ((X[is_held] @ x - y[is_held]) ** 2).sum(0) / 180
    for found in (fit, of_stream):
        np.testing.assert_allclose(found.errors.cpu(), expected, rtol=1e-5)


def test_the_least_penalty_does_not_hide_a_close_fit_in_a_stream(device):
    A, b = problem(1200, 2, noise=1e-6)
    checked(device, A.float(), b.float(), 2, [1e-4, 1.0], form="stream")


@pytest.mark.parametrize("folds", [None, 3])
def test_extreme_scales(device, folds):
    A, b = problem(40, 3)
    for scale in (1e-25, 1e20):
        checked(device, A.float(), scale * b.float(), folds)
    A, b = A.to(device), b.to(device)
    plain, tiny = (ts.ridge_cv(scale * A, b, folds=folds) for scale in (1, 1e-170))
    assert error(tiny.solution * 1e-170, plain.solution) < 1e-2
    assert error(tiny.errors.amin(0), plain.errors.amin(0)) < 1e-2


def test_a_warning_counts_the_targets_at_an_end():
    A, b = problem(200, 4)
    b = torch.cat([b, b[:, :1], randn(200, 1)], 1)
    with pytest.warns(UserWarning, match="for 3 of 4 targets; try smaller"):
        ts.ridge_cv(A, b, [10, 1e3, 1e5], per_target=True)


def test_labels_of_mixed_kinds():
    A, b = problem(12, 2)
    expected = ts.ridge_cv(A, b, RIDGES, folds=[0, 1, 2] * 4).errors
    torch.testing.assert_close(ts.ridge_cv(A, b, RIDGES, folds=[1, "1", "a"] * 4).errors, expected)
    with pytest.warns(UserWarning, match="NaN"):
        found = ts.ridge_cv(A, b, RIDGES, folds=["a", float("nan"), "b"] * 4).errors
    torch.testing.assert_close(found, expected)
    with pytest.raises(TypeError, match="a label in folds is missing"):
        ts.ridge_cv(A, b, RIDGES, folds=["a", None, "b"] * 4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_many_unequal_folds(device, dtype):
    A, b = (t.to(dtype) for t in problem(3000, 4))
    labels = (torch.rand(3000) ** 3 * 150).long()
    check_by_svd(ts.ridge_cv(A.to(device), b.to(device), RIDGES, folds=labels), A, b, labels)


@pytest.mark.parametrize(("d", "n", "density"), [(30, 4000, 0.01), (300, 40, 0.05)])
def test_very_sparse_rows(d, n, density):
    A, b = problem(d, n)
    A *= torch.rand(d, n) < density
    check_by_svd(ts.ridge_cv(A.to_sparse_csr(), b, [0.1, 10]), A, b, torch.arange(d))


def test_many_targets_and_penalties_in_folds(device):
    A = randn(400, 12, dtype=torch.float32)
    b = A @ torch.randn(12, 40) + torch.randn(400, 40)
    ridges, labels = np.logspace(-2, 4, 30), torch.arange(400) // 100
    check_by_svd(ts.ridge_cv(A.to(device), b.to(device), ridges, folds=4), A, b, labels)


def test_a_stream_of_wide_batches_needs_no_matrix_of_order_n():
    A, b = (t.float() for t in problem(12, 100_000))
    fit = ts.streaming.ridge_cv(zip(A.split(4), b.split(4), strict=True), RIDGES, folds=3)
    check_by_svd(fit, A, b, torch.arange(12) // 4)


def test_a_frame_is_matched_by_the_names_of_its_columns():
    A, b = problem(50, 3)
    frame = pd.DataFrame(A.numpy(), columns=list("xyz"))
    streamed = ts.streaming.ridge_cv([(frame[:25], b[:25]), (frame[25:], b[25:])], folds=2)
    for fit in (ts.ridge_cv(frame, b), streamed, ts.pca(frame, 2), ts.streaming.pca([frame], 2)):
        fit = pickle.loads(pickle.dumps(fit))
        apply = fit.predict if isinstance(fit, ts.RidgeCVResult) else fit.transform
        assert fit.columns == list("xyz")
        torch.testing.assert_close(apply(frame[list("zxy")]), apply(A))
        with pytest.warns(UserWarning, match="by position"):
            torch.testing.assert_close(apply(frame.set_axis(list("abc"), axis=1)), apply(A))
