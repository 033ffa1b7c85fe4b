"""`truncated_svd`, `pca` and `ridge_cv` beside torch, NumPy, SciPy and scikit-learn."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchsketch as ts

from .optional import optional
from .problems import normal, realistic
from .run import Check, Run, Work
from .shapes import OURS

scipy = optional("scipy.sparse", "scipy.sparse.linalg")
sklearn = optional("sklearn.decomposition", "sklearn.linear_model")

_TOL = 1e-3
_RIDGES = np.logspace(-2, 6, 30)
_FOLDS = 5
_BY_HAND = "a float64 Gram matrix and `eigh` by hand"


def shrinkage(run: Run) -> int:
    """What the sizes are divided by, or 0 where nothing is timed."""
    if run.dtype != torch.float32:
        return 0
    return 1 if run.preset.flops > 1e11 else 4 if run.preset.flops > 1e9 else 32


def _worst(found: Tensor, exact: Tensor) -> float:
    return float((found.cpu()[: len(exact)] / exact - 1).abs().max())


def _ours_within(exact: Tensor, tol: float = _TOL) -> Check:
    return lambda found: [OURS] * (not _worst(found[OURS], exact) <= tol)


def _cheapest_lowrank(A: Tensor, exact: Tensor) -> Callable[[], Tensor]:
    """The setting with the fewest products that reaches the tolerance, which no user knows."""
    rank = len(exact)
    settings = itertools.product((rank * k // 4 for k in (5, 6, 8, 12, 16)), range(1, 25))
    for q, niter in sorted(settings, key=lambda pair: pair[0] * (pair[1] + 1)):
        if _worst(torch.svd_lowrank(A, q, niter)[1], exact) <= _TOL:
            break
    return lambda: torch.svd_lowrank(A, q, niter)[1]


def _dense(run: Run, n: int, rank: int) -> None:
    U, V = (torch.linalg.qr(normal(run, n, n)).Q for _ in range(2))
    for power in (0.5, 0.2):
        sigma = torch.arange(1.0, n + 1) ** -power
        A = U * sigma.to(run.device) @ V.T
        cases: dict[str, Work] = {
            OURS: lambda A=A: ts.truncated_svd(A, rank).S,  # type: ignore[misc]
            "svd_lowrank": _cheapest_lowrank(A, sigma[:rank]),
        }
        run.time("low rank", cases, _ours_within(sigma[:rank]), label=f"{n} x {n}, i^-{power}")


def _pca_by_hand(X: np.ndarray, rank: int) -> Tensor:
    """NumPy sees that M.T @ M is symmetric, and forms one triangle."""
    M = X.astype(np.float64)
    M -= M.mean(0)
    return torch.from_numpy(np.linalg.eigh(M.T @ M / (len(M) - 1))[0]).flip(0)[:rank]


def _components(run: Run, A: Tensor, rank: int, kind: str) -> None:
    X = A.cpu().numpy()
    exact = _pca_by_hand(X, rank)
    check = _ours_within(exact, 2 * _TOL)
    label = f"{kind} {len(A)} x {A.shape[1]}, rank {rank}"
    cases: dict[str, Work] = {
        OURS: lambda: ts.pca(A, rank).variances,
        _BY_HAND: partial(_pca_by_hand, X, rank),
        "scikit-learn": lambda: torch.from_numpy(
            sklearn.decomposition.PCA(rank).fit(X).explained_variance_
        ),
    }
    found = run.time("pca", cases, check, label=label)
    for name in found.keys() - {_BY_HAND}:
        run.add("pca error", name, value=_worst(found[name], exact), label=label)
    cases = {
        OURS: lambda: ts.streaming.pca(iter(A.split(2048)), rank).variances,
        _BY_HAND: cases[_BY_HAND],
    }
    run.time("pca", cases, check, label=f"{label}, streamed")


def _awkward_components(run: Run, shrink: int) -> None:
    """A wide matrix, and a rank that is a large share of the order."""
    wide = normal(run, 200, 50_000 // shrink)

    def by_rows() -> Tensor:
        M = wide.cpu().numpy().astype(np.float64)
        M -= M.mean(0)
        squares, U = np.linalg.eigh(M @ M.T)
        U[:, -10:].T @ M  # the components
        return torch.from_numpy(squares).flip(0)[:10] / (len(M) - 1)

    cases: dict[str, Work] = {OURS: lambda: ts.pca(wide, 10).variances, _BY_HAND: by_rows}
    label = f"Gaussian 200 x {wide.shape[1]}, rank 10"
    run.time("pca", cases, _ours_within(by_rows(), 2 * _TOL), label=label)

    n, rank = 1000 // shrink, 300 // shrink
    A = normal(run, n, n)
    cases = {OURS: lambda: ts.truncated_svd(A, rank).S, "a full SVD": lambda: torch.linalg.svd(A).S}
    check = _ours_within(torch.linalg.svdvals(A.cpu())[:rank])
    run.time("low rank", cases, check, label=f"Gaussian {n} x {n}, rank {rank}")


def _sparse(run: Run, d: int, n: int, rank: int) -> None:
    host = scipy.sparse.random_array((d, n), density=20 / n, format="csr", dtype=np.float32, rng=0)
    A = torch.sparse_csr_tensor(
        host.indptr, host.indices, host.data, host.shape, check_invariants=True
    ).to(run.device)

    def svds(tol: float) -> Tensor:
        return torch.from_numpy(
            np.sort(scipy.sparse.linalg.svds(host, rank, tol=tol, rng=0)[1])
        ).flip(0)

    exact = svds(1e-3)  # whose tolerance is the root of that of the residuals
    tol = next(tol for tol in (0.3, 0.2, 0.1, 0.03, 1e-3) if _worst(svds(tol), exact) <= _TOL)
    cases: dict[str, Work] = {OURS: lambda: ts.truncated_svd(A, rank).S, "svds": partial(svds, tol)}
    run.time("low rank", cases, _ours_within(exact), label=f"sparse, {d} x {n}")


def low_rank(run: Run) -> None:
    if shrink := shrinkage(run):
        rank = max(64 // shrink, 4)
        _dense(run, 4096 // shrink, rank)
        d, n = 20_000 // min(shrink, 8), 768 // shrink
        for own_rank in (max(16 // shrink, 2), 256 // shrink):
            _components(run, realistic(run, d, n), own_rank, "realistic")
        _components(run, normal(run, d, n), max(16 // shrink, 2), "Gaussian")
        _awkward_components(run, shrink)
        _sparse(run, 200_000 // shrink, 20_000 // shrink, rank)


def _targets(run: Run, A: Tensor, m: int) -> Tensor:
    return A @ normal(run, A.shape[1], m) + 30 * normal(run, len(A), m)


def _leave_one_out(run: Run, A: Tensor, m: int, kind: str) -> None:
    b = _targets(run, A.to_dense(), m)
    X, y = A.cpu().to_dense().numpy(), b.cpu().numpy()
    if A.is_sparse_csr:
        X = scipy.sparse.csr_array(X)

    def wrong(found: dict[str, Tensor]) -> list[str]:
        """scikit-learn's float32 may choose another penalty, so only our fit is looked at."""
        return [OURS] * (not (X @ found[OURS].numpy() - y).var() < y.var())

    cases: dict[str, Work] = {
        OURS: lambda: ts.ridge_cv(A, b, _RIDGES).solution.cpu(),
        "scikit-learn": lambda: sklearn.linear_model.RidgeCV(_RIDGES).fit(X, y),
    }
    label = f"leave-one-out, {kind} {len(A)} x {A.shape[1]}, m = {m}"
    run.time("ridge_cv", cases, wrong, label=label)


def _folds_by_hand(A: Tensor, b: Tensor) -> Tensor:
    """The errors, summed over the targets. Each fold is subtracted from the whole, for speed."""
    ridges = torch.from_numpy(_RIDGES).to(A.device)
    A, b = A.double(), b.double()
    A = A - A.mean(0)
    b = b - b.mean(0)
    folds = [
        (X.T @ X, X.T @ y, y.square().sum())
        for X, y in zip(A.chunk(_FOLDS), b.chunk(_FOLDS), strict=True)
    ]
    G, z = (sum((fold[i] for fold in folds[1:]), folds[0][i]) for i in (0, 1))
    errors = torch.zeros_like(ridges)
    for own_G, own_z, squares in folds:
        values, V = torch.linalg.eigh(G - own_G)
        trained = V.T @ (z - own_z)
        shrunk = 1 / (values + ridges.unsqueeze(1))
        quadratic = (V.T @ own_G @ V) * (trained @ trained.T)
        linear = (trained * (V.T @ own_z)).sum(1)
        errors += squares - 2 * shrunk @ linear + (shrunk @ quadratic * shrunk).sum(1)
    best = torch.eye(len(G), device=A.device) * ridges[errors.argmin()]
    torch.cholesky_solve(z, torch.linalg.cholesky(G + best))
    return errors / len(A)


def _in_folds(run: Run, d: int, n: int, m: int) -> None:
    A = realistic(run, d, n)
    b = _targets(run, A, m)

    def wrong(found: dict[str, Tensor]) -> list[str]:
        """The peer takes one mean for all folds."""
        return [OURS] * (not abs(found[OURS].sum(1).min() / found[_BY_HAND].min() - 1) < 0.01)

    def streamed() -> Tensor:
        batches = zip(A.chunk(_FOLDS), b.chunk(_FOLDS), strict=True)
        return ts.streaming.ridge_cv(batches, _RIDGES).errors

    ours: dict[str, Work] = {
        "": lambda: ts.ridge_cv(A, b, _RIDGES, folds=_FOLDS).errors,
        ", streamed": streamed,
    }
    for name, work in ours.items():
        cases: dict[str, Work] = {OURS: work, _BY_HAND: partial(_folds_by_hand, A, b)}
        label = f"{_FOLDS} folds, realistic {d} x {n}, m = {m}{name}"
        run.time("ridge_cv", cases, wrong, label=label)


def _sparse_rows(run: Run, d: int, n: int, density: float) -> Tensor:
    A = normal(run, d, n)
    return (A * (torch.rand_like(A) < density)).to_sparse_csr()


def ridge_cv(run: Run) -> None:
    if shrink := shrinkage(run):
        warnings.filterwarnings("ignore", "the best penalty")
        _in_folds(run, 20_000 // shrink, 768 // shrink, 768 // shrink)
        _leave_one_out(run, realistic(run, 100_000 // shrink, 512 // shrink), 10, "realistic")
        _leave_one_out(run, normal(run, 2000 // shrink, 20_000 // shrink), 100, "Gaussian")
        _leave_one_out(run, _sparse_rows(run, 30_000 // shrink, 600 // shrink, 0.01), 1, "sparse")
        _leave_one_out(run, _sparse_rows(run, 300, 40_000 // shrink, 0.00125 * shrink), 1, "sparse")
