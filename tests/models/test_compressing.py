"""Rank by energy, operators, the rest of PCA, and results that can be kept."""

import io

import numpy as np
import pytest
import torch
from torch.linalg import LinAlgError

import torchsketch as ts

from ..optional import optional
from ..support import error, randn, realistic
from .test_hard_low_rank import check_pca
from .test_low_rank import SPECTRA, check, with_spectrum

scipy = optional("scipy.sparse", "scipy.sparse.linalg")
sklearn = optional("sklearn.decomposition")


def assert_fewest(rank, sigma, energy, tol=1e-3):
    shares = torch.nn.functional.pad(sigma.square().cumsum(0) / sigma.square().sum(), (1, 0))
    assert shares[rank] >= energy * (1 - 2 * tol) and shares[rank - 1] < energy * (1 + 2 * tol)


@pytest.mark.parametrize("spectrum", ["slow", "fast", "clustered", "low rank"])
@pytest.mark.parametrize(
    ("d", "n", "dtype"),
    [
        (70, 50, torch.float64),
        (5000, 100, torch.float32),
        (420, 500, torch.float32),
        (400, 380, torch.complex128),
    ],
    ids=str,
)
def test_the_fewest_components_that_hold_an_energy(device, spectrum, d, n, dtype):
    A = with_spectrum(d, n, SPECTRA[spectrum], dtype)
    wide = A.to(torch.promote_types(dtype, torch.float64))
    for energy in (0.3, 0.9):
        found = ts.truncated_svd(A.to(device), energy=energy)
        assert_fewest(len(found.S), torch.linalg.svdvals(wide), energy)
        check(A, found, len(found.S))
        fit = ts.pca(A.to(device), energy=energy)
        assert_fewest(len(fit.variances), torch.linalg.svdvals(wide - wide.mean(0)), energy)


def test_energy_by_iteration_and_in_every_form():
    A = randn(1500, 1400) * (torch.rand(1500, 1400) < 0.01) * torch.arange(1, 1401) ** -0.7
    sigma, of_centred = torch.linalg.svdvals(A), torch.linalg.svdvals(A - A.mean(0))
    for form in (A, A.to_sparse_csr(), A.numpy()):
        assert_fewest(len(ts.truncated_svd(form, energy=0.9).S), sigma, 0.9)
        assert_fewest(len(ts.pca(form, energy=0.9).variances), of_centred, 0.9)
    A = A[:, :30]
    theirs = sklearn.decomposition.PCA(0.9, svd_solver="full").fit(A.numpy())
    assert len(ts.streaming.pca(A.split(99), energy=0.9).variances) == theirs.n_components_


def test_all_of_the_energy_is_the_rank_and_a_batch_takes_the_most(device):
    A = with_spectrum(60, 40, SPECTRA["low rank"]).to(device)
    assert len(ts.truncated_svd(A, energy=1).S) == 5
    assert len(ts.truncated_svd(0 * A, energy=0.5).S) == 1
    assert ts.truncated_svd(torch.stack([A, A[:, :1].expand_as(A)]), energy=1).S.shape == (2, 5)


@pytest.mark.parametrize("f", [ts.truncated_svd, ts.pca])
def test_a_rank_or_an_energy(f):
    for options, kind in [
        ({}, TypeError),
        ({"rank": 1, "energy": 0.5}, TypeError),
        ({"energy": "0.9"}, TypeError),
        ({"energy": 90}, ValueError),
        ({"energy": 0}, ValueError),
    ]:
        with pytest.raises(kind, match="energy"):
            f(randn(9, 4), **options)


class Product:
    """Of two factors, and never formed."""

    def __init__(self, left, right):
        self.left, self.right = left, right
        self.shape, self.dtype, self.device = (len(left), right.shape[1]), left.dtype, left.device

    def __matmul__(self, X):
        return self.left @ (self.right @ X)

    @property
    def T(self):
        return Product(self.right.T, self.left.T)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize(("d", "n"), [(500, 300), (300, 500), (90, 20)])
def test_a_product_that_is_never_formed(device, dtype, d, n):
    left, right = randn(d, 60, dtype=dtype) / torch.arange(1, 61), randn(60, n, dtype=dtype)
    found = ts.truncated_svd(Product(left.to(device), right.to(device)), 6)
    assert found.U.dtype == dtype and found.U.device.type == device.type
    check(left @ right, found, 6)


def by_vectors(M):
    return scipy.sparse.linalg.LinearOperator(
        M.shape, matvec=M.dot, rmatvec=M.conj().T.dot, dtype=M.dtype
    )


def operators():
    """The kinds of matrix on which SciPy tests the largest values of `svds`."""
    random = np.random.default_rng(0)
    for shape in ((6, 7), (7, 6), (100, 100), (300, 80), (80, 300)):
        real = random.random(shape)
        for M in (real, real.astype(np.float32), real + 1j * random.random(shape)):
            yield M, 3
    small = np.array([[1, 2, 3], [3, 4, 3], [1, 0, 2], [0, 0, 1]])
    yield from ((small, 2), (small.T, 2), (small + 1j * small[::-1], 1))
    for shape in ((6, 5), (5, 5), (5, 6)):
        yield from ((np.ones(shape), 2), (np.zeros(shape), 1))
    yield np.diag(np.arange(200.0)), 5


def test_scipys_operators_agree_with_svds():
    for M, rank in operators():
        found = ts.truncated_svd(by_vectors(M), rank, tol=1e-8)
        check(torch.from_numpy(M), found, rank, 1e-8)
        if M.any():  # ARPACK refuses a matrix of zeros
            theirs = scipy.sparse.linalg.svds(by_vectors(M + 0.0), rank, rng=0)[1]
            within = 1e-5 if M.dtype == np.float32 else 1e-7
            assert error(found.S, torch.from_numpy(np.sort(theirs)).flip(0)) < within


def test_operators_of_rank_one_and_zero():
    for value in (1.0, 0.0):
        U, S, Vh = ts.truncated_svd(by_vectors(np.full((200, 150), value)), 2)
        expected = torch.tensor([value * 30_000**0.5, 0], dtype=torch.float64)
        torch.testing.assert_close(S, expected, rtol=1e-14, atol=1e-13)
        for Q in (U, Vh.T):
            torch.testing.assert_close(Q.T @ Q, torch.eye(2).double())


def test_bad_operators():
    A = Product(randn(200, 5), randn(5, 100))
    with pytest.raises(ValueError, match="give a rank"):
        ts.truncated_svd(A, energy=0.9)
    A.left[3, 3] = torch.nan
    with pytest.raises(LinAlgError, match="NaN or Inf"):
        ts.truncated_svd(A, 2)
    A.shape = (199, 100)
    with pytest.raises((ValueError, RuntimeError), match=r"shape|size"):
        ts.truncated_svd(A, 2)
    with pytest.raises(TypeError, match="needs an adjoint"):
        ts.truncated_svd(type("Half", (Product,), {"T": None})(A.left, A.right), 2)


@pytest.mark.parametrize("shape", [(50, 8), (8, 50), (9000, 70), (600, 500), (150, 2000)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_weight_repeats_a_row(device, shape, dtype):
    A = (randn(shape) / torch.arange(1, shape[1] + 1) + 100).to(dtype)
    counts = torch.arange(shape[0]) % 4
    padded = A.where(counts.unsqueeze(1) > 0, torch.nan).to(device)
    for form in (padded, padded.to_sparse_csr()):
        check_pca(ts.pca(form, 3, weights=counts.to(device)), A.repeat_interleave(counts, 0))
    check_pca(ts.pca(padded, 3, weights=counts.to(device) > 0), A[counts > 0])


@pytest.mark.parametrize("whiten", [False, True])
def test_transforms_agree_with_scikit_learn(device, whiten):
    A, new = realistic(500, 12, torch.float64), randn(2, 5, 12)
    theirs = sklearn.decomposition.PCA(5, whiten=whiten, svd_solver="full").fit(A.numpy())
    coordinates = theirs.transform(new.flatten(0, 1).numpy())
    fit = ts.pca(A.to(device), 5)
    Y = fit.transform(new.to(device), whiten=whiten)
    assert error(Y.flatten(0, 1), torch.from_numpy(coordinates)) < 1e-10
    back = fit.inverse_transform(Y, whiten=whiten).flatten(0, 1)
    assert error(back, torch.from_numpy(theirs.inverse_transform(coordinates))) < 1e-10
    with pytest.raises(ValueError, match="5 components"):
        fit.inverse_transform(new.to(device))


@pytest.mark.parametrize("mean", [0, 1000])
def test_a_direction_of_rounding_whitens_to_zero(device, mean):
    A = torch.nn.functional.layer_norm(torch.randn(2000, 16), [16]) + mean
    fit = ts.pca(A[:1000].to(device), 16)
    for own in (fit, fit.to(torch.float64)):
        variances = own.transform(A[1000:].to(device), whiten=True).var(0)
        assert variances[-1] == 0 and (variances[:-1] - 1).abs().max() < 0.5


def test_a_fit_moves(device):
    A = randn(50, 4)
    fit = ts.pca(A, 2)
    moved = fit.to(device, torch.float32)
    assert {(t.dtype, t.device.type) for t in moved} == {(torch.float32, device.type)}
    assert error(moved.transform(A.float().to(device)), fit.transform(A)) < 1e-6


def results(A, b):
    acc = ts.Accumulator(A.shape[1], 2, dtype=A.dtype, device=A.device)
    acc.update(A, b)
    reports = []
    yield ts.lstsq(A, b, report=reports.append), ts.LstsqResult
    yield reports[0], ts.LstsqReport
    yield ts.streaming.lstsq([(A, b)]), ts.LstsqResult
    yield ts.qr(A), ts.QRResult
    yield ts.qr(A, pivoting=True), ts.PivotedQRResult
    yield ts.qr(A, mode="r", pivoting=True), ts.PivotedRResult
    yield ts.svd(A), ts.SVDResult
    yield ts.truncated_svd(A, 2), ts.SVDResult
    yield ts.pca(A, 2), ts.PCAResult
    yield ts.pca(A, 2).to(torch.float32), ts.PCAResult
    yield ts.ridge_cv(A, b, folds=3), ts.RidgeCVResult
    yield acc.solve(), ts.LinearFit


@pytest.mark.parametrize("shape", [(40, 5), (5, 40), (6000, 50)], ids=str)
def test_every_result_loads_by_default_and_is_contiguous(device, shape):
    for result, kind in results(randn(shape, device=device), randn(shape[0], 2, device=device)):
        file = io.BytesIO()
        torch.save(result, file)
        file.seek(0)
        loaded = torch.load(file, weights_only=True)
        assert type(result) is type(loaded) is kind
        if kind is ts.LstsqReport:
            assert loaded == result
            continue
        for own, theirs in zip(result, loaded, strict=True):
            assert own.is_contiguous(), kind
            torch.testing.assert_close(theirs, own, rtol=0, atol=0, equal_nan=True)
