"""`ridge_cv` on drawn hard problems, against refitting each fold with 150 digits."""

import decimal
import os
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchsketch as ts

pytestmark = pytest.mark.filterwarnings("ignore:the best penalty")
DRAWS = int(os.environ.get("TORCHSKETCH_DRAWS", "120"))
FIRST = int(os.environ.get("TORCHSKETCH_FIRST_DRAW", "0"))
exact = np.vectorize(decimal.Decimal, otypes=[object])


class Case(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray | None
    labels: np.ndarray | None
    intercept: bool
    ridges: list[float] | None
    form: str


def drawn(seed):
    random = np.random.default_rng(seed)

    def happens(chance):
        return random.random() < chance

    n = int(random.integers(1, 8))
    d = int(random.choice([n + 2, 2 * n + 3, 40, 600], p=[0.15, 0.15, 0.4, 0.3]))
    if happens(0.25):
        n, d = int(random.integers(8, 16)), int(random.integers(4, 10))
    form = random.choice(["dense", "sparse", "stream"], p=[0.5, 0.25, 0.25])
    A = random.normal(size=(d, n))
    if form == "sparse":
        A *= random.random((d, n)) < random.choice([0.3, 0.7])
    if happens(0.3):
        A[:, random.integers(n)] += 10 ** random.uniform(1, 6)
    if happens(0.15):
        A[:, random.integers(n)] = random.choice([0, 1.5])
    if happens(0.15):
        A[:, random.integers(n)] = np.arange(d) == random.integers(d)
    x = random.normal(size=(n, 2))
    b = A @ x + random.choice([1e-6, 1e-4, 0.1, 1, 10]) * random.normal(size=(d, 2))
    if happens(0.2):
        b += 1e5
    row = random.choice([0, d // 2, d - 1])
    if happens(0.2):
        A[row, random.integers(n)] = 999_999
    elif happens(0.2):
        A[row] *= 1e7
        b[row] *= random.choice([1, 1e7])
    if happens(0.3):
        A *= 10 ** random.uniform(-9, 9, n)
    elif happens(0.3):
        A[:, random.integers(n)] *= 10 ** random.uniform(6, 18)
    b *= random.choice([1, 1, 1e-25, 1e20])

    weights = None
    if happens(0.3):
        weights = 10 ** random.uniform(-2, 2, d) * (np.arange(d) != 1)
    count = int(random.choice([2, 3, 4, 20 if d > 20 else 3]))
    labels = random.permutation(d) % count if happens(0.5) else np.arange(d) * count // d
    if weights is not None and len(set(labels[weights > 0])) < 2:
        weights = None
    if form != "stream" and d < 100 and happens(0.5):
        labels = None
    ridges = None if happens(0.4) else sorted(10 ** random.uniform(-8, 8, 3))
    dtype = random.choice([np.float32, np.float64])
    return Case(A.astype(dtype), b.astype(dtype), weights, labels, happens(0.7), ridges, form)


def fitted(case, device):
    A, b = (torch.from_numpy(t).to(device) for t in (case.A, case.b))
    weights = None if case.weights is None else torch.from_numpy(case.weights).to(device)
    options = {"intercept": case.intercept, "per_target": True}
    if case.form != "stream":
        A = A.to_sparse_csr() if case.form == "sparse" else A
        return ts.ridge_cv(A, b, case.ridges, folds=case.labels, weights=weights, **options)
    count = case.labels.max() + 1
    batches = (
        [
            t[np.array_split(np.flatnonzero(case.labels == fold), 2)[half]]
            for t in (A, b, weights)
            if t is not None
        ]
        for half in (0, 1)
        for fold in range(count)
    )
    return ts.streaming.ridge_cv(batches, case.ridges, folds=count, **options)


def solved(G, n, ridge, intercept):
    """From the Gram matrix of [1 A b], by elimination."""
    M = G[: n + 1].copy()
    M[range(1, n + 1), range(1, n + 1)] += decimal.Decimal(ridge)
    if not intercept:
        M[0], M[:, 0] = 0, 0
        M[0, 0] = decimal.Decimal(1)
    for j in range(n + 1):
        pivot_row = M[j] / M[j, j]
        M -= np.outer(M[:, j], pivot_row)
        M[j] = pivot_row
    return M[:, n + 1 :]


def refitted(case, A, b, ridges, chosen):
    """The errors at some penalties, and x at one for each target."""
    d, n = A.shape
    weights = exact(np.ones(d) if case.weights is None else case.weights)
    M = np.column_stack([exact(np.ones(d)), A, b])
    labels = np.arange(d) if case.labels is None else case.labels
    folds = [labels == label for label in np.unique(labels)]
    grams = [M[fold].T * weights[fold] @ M[fold] for fold in folds]
    whole = sum(grams)
    errors = exact(np.zeros((len(ridges), 2)))
    for gram in grams:
        for i, ridge in enumerate(ridges):
            y = np.vstack([solved(whole - gram, n, ridge, case.intercept), exact(-np.eye(2))])
            errors[i] += (y * (gram @ y)).sum(0)
    x = [solved(whole, n, ridge, case.intercept)[1:, j] for j, ridge in enumerate(chosen)]
    return (errors / weights.sum()).astype(float), np.array(x).T.astype(float)


def perturbed(t, weights, random):
    """As `lstsq` may in float64: by eps of each weighted column."""
    roots = np.ones((len(t), 1)) if weights is None else weights[:, None] ** 0.5
    sizes = np.abs(roots * t).max(0) * 2.0**-52
    return exact(t.astype(float)) + exact(
        sizes * random.normal(size=t.shape) / np.where(roots, roots, 1)
    )


def by_lstsq(case, target, ridge):
    """In float64. A penalty below the rounding of a column cannot give A its rank."""
    M = np.column_stack([case.A, case.b[:, target]]).astype(float)
    M -= case.intercept * np.average(M, 0, case.weights)
    return ts.lstsq(M[:, :-1], M[:, -1], ridge=ridge, weights=case.weights)


def check(seed, device):
    case = drawn(seed)
    fit = fitted(case, device)
    ridges, chosen = fit.ridges.tolist(), fit.ridge.tolist()
    places = sorted({0, len(ridges) // 3, len(ridges) - 1, *map(ridges.index, chosen)})
    some = [ridges[i] for i in places]
    random = np.random.default_rng(0)
    with decimal.localcontext(decimal.Context(prec=150)):
        errors, x = refitted(
            case, exact(case.A.astype(float)), exact(case.b.astype(float)), some, chosen
        )
        nearby = (perturbed(t, case.weights, random) for t in (case.A, case.b))
        nearby_errors, nearby_x = refitted(case, *nearby, some, chosen)

    tolerance = 1e-5 if case.A.dtype == np.float32 else 1e-8
    with np.errstate(over="ignore"):
        doubt = (np.abs(nearby_errors - errors) / (errors + 1e-300)).max(1, keepdims=True)
    allowed = (tolerance + 300 * doubt) * (errors + 1e-300)
    assert (np.abs(fit.errors[places].cpu().numpy() - errors) <= allowed).all()
    norms = np.linalg.norm(case.A.astype(float), axis=0)[:, None]
    ours, moved, size = (
        np.linalg.norm(norms * t, axis=0) for t in (fit.solution.cpu().numpy() - x, nearby_x - x, x)
    )
    least = np.finfo(case.A.dtype).tiny * norms.max()
    allowed = tolerance * size + 300 * moved + least
    for j in np.flatnonzero(~(ours <= allowed)):  # only where `lstsq` drops a direction too
        refit = by_lstsq(case, j, chosen[j])
        assert refit.rank < len(norms)
        assert np.linalg.norm(norms.T * (fit.solution[:, j].cpu() - refit[0]).numpy()) <= allowed[j]
    if case.ridges is None:  # an end of the grid is the best only where the curve is flat
        for curve in fit.errors.cpu().numpy().T:
            end, neighbour = (0, 1) if curve.argmin() == 0 else (-1, -2)
            assert curve[end] > curve.min() or curve[end] > (1 - 1e-3) * curve[neighbour]


@pytest.mark.parametrize("part", range(6))
def test_errors_and_solution_are_those_of_refitting(device, part):
    for seed in range(FIRST + part, FIRST + DRAWS // (1 if device.type == "cpu" else 3), 6):
        try:
            check(seed, device)
        except torch.linalg.LinAlgError as error:
            assert "too large for torch.float32" in str(error), seed
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error
