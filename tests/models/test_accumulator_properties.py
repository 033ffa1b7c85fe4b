"""Any split, order, merge and reload of the same rows gives the one-shot answer.

TORCHSKETCH_DRAWS and TORCHSKETCH_FIRST_DRAW choose other seeds.
"""

import copy
import io
import os
import pickle
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchsketch as ts

from ..optional import optional

statsmodels = optional("statsmodels.regression.linear_model")

FIRST = int(os.environ.get("TORCHSKETCH_FIRST_DRAW", 0))
DRAWS = int(os.environ.get("TORCHSKETCH_DRAWS", 60))


class Draw(NamedTuple):
    A: np.ndarray  # in float64, with the values that the dtype holds
    b: np.ndarray
    weights: np.ndarray | None
    labels: np.ndarray
    groups: int | None
    dtype: torch.dtype


def draw(random):
    dtype = [torch.float32, torch.float64][random.integers(2)]
    n, m = random.choice([1, 3, 7, 20]), random.integers(1, 4)
    groups = [None, None, 2, 5][random.integers(4)]
    d = (groups or 1) * random.integers(8 * n + 30, 12 * n + 200)
    V = np.linalg.qr(random.standard_normal((n, n)))[0]
    A = random.standard_normal((d, n)) * np.logspace(0, -random.choice([0, 2]), n) @ V
    A[random.integers(d)] *= random.choice([1, 30])
    A += random.choice([0, 3, 100]) * random.standard_normal(n)
    scales = 10.0 ** (random.choice([0, 6]) * random.uniform(-1, 1, n))
    b = A @ random.standard_normal((n, m)) + 5 + random.standard_normal((d, m))
    is_present = random.random(d) < 0.8
    weights = [None, is_present, is_present * random.lognormal(0, 1, d)][random.integers(3)]
    A, b = (torch.from_numpy(t).to(dtype).double().numpy() for t in (A * scales, b))
    return Draw(A, b, weights, random.integers(groups or 1, size=d), groups, dtype)


def reloaded(acc, new, random):
    way = random.integers(3)
    if way == 0:
        return pickle.loads(pickle.dumps(acc))
    if way == 1:
        return copy.deepcopy(acc)
    file = io.BytesIO()
    torch.save(acc.state_dict(), file)
    file.seek(0)
    new.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
    return new


def accumulated(problem, random, device):
    """The rows are shuffled, cut, and dealt to some accumulators, which are then merged."""
    A, b, weights, labels, groups, dtype = problem

    def new():
        return ts.Accumulator(A.shape[1], b.shape[1], groups=groups, dtype=dtype, device=device)

    def on_device(t, rows):
        return torch.from_numpy(t[rows]).to(device)

    if weights is not None:
        A, b = (np.where(weights[:, None] > 0, t, np.nan) for t in (A, b))
    workers = [new() for _ in range(random.integers(1, 4))]
    cuts = np.sort(random.integers(len(A), size=random.integers(7)))
    for rows in np.split(random.permutation(len(A)), cuts):
        index = random.integers(len(workers))
        workers[index].update(
            on_device(A, rows).to(dtype),
            on_device(b, rows).to(dtype),
            weights=None if weights is None else on_device(weights, rows),
            group=on_device(labels, rows) if groups else None,
        )
        if random.random() < 0.4:
            workers[index] = reloaded(workers[index], new(), random)
    total, *others = workers
    for other in others:
        total.merge(other)
    return total


def assert_near(actual, expected, tolerance, size=None):
    size = np.abs(expected) if size is None else size
    assert (np.abs(actual.cpu().double().numpy() - expected) <= tolerance * size).all()


def check_fit(fit, A, b, w, has_intercept, eps):
    """Against statsmodels, which is given centred unit columns, as it needs."""
    mean = np.average(A, 0, w) if has_intercept else 0 * A[0]
    norms = np.linalg.norm(A - mean, axis=0)
    design = (A - mean) / norms
    n, root = len(norms), np.sqrt(w)[:, None]
    growth = np.linalg.cond(root * design) * max(np.linalg.norm(A, axis=0) / norms)
    tolerance = 4 * eps + 100 * 2**-52 * growth * (growth if eps > 1e-10 else 10)
    if fit.solution.is_cuda and eps > 1e-10:  # where the rows may be rounded once more
        tolerance += 4 * eps * growth
    assert fit.rank == n
    for j, target in enumerate(b.T):
        columns = np.column_stack([design, np.ones(len(A))]) if has_intercept else design
        wls = statsmodels.regression.linear_model.WLS(target, columns, w).fit()
        x = wls.params[:n] / norms
        size = np.linalg.norm(wls.params[:n]) + np.linalg.norm(wls.bse[:n]) * len(A) ** 0.5
        assert_near(fit.solution[:, j], x, tolerance, size / norms)
        assert_near(fit.standard_errors[:, j], wls.bse[:n] / norms, tolerance)
        rounding = (eps * np.linalg.norm(root * A * x, axis=0).sum()) ** 2 / wls.ssr
        assert_near(fit.residuals[j], wls.ssr, tolerance + rounding)
        if has_intercept:
            own_x = fit.solution[:, j].cpu().double().numpy()
            terms = abs(wls.params[n]) + abs(mean) @ abs(x)
            assert_near(fit.intercept[j], wls.params[n] - mean @ own_x, tolerance, terms)


def check(seed, device):
    random = np.random.default_rng(seed)
    problem = draw(random)
    acc = accumulated(problem, random, device)
    A, b, weights, labels, groups, dtype = problem
    w = np.ones(len(A)) if weights is None else weights.astype(float)
    A, b, labels, w = (t[w > 0] for t in (A, b, labels, w))
    eps = torch.finfo(dtype).eps

    has_intercept = bool(random.integers(2))
    fit = acc.solve(intercept=has_intercept)
    for label in range(groups or 1):
        own = ts.LinearFit._make(t[label] for t in fit) if groups else fit
        rows = labels == label
        if has_intercept or own.rank == A.shape[1]:
            check_fit(own, A[rows], b[rows], w[rows], has_intercept, eps)
        else:  # a large mean has put a direction below the cut-off
            given = (torch.from_numpy(t[rows]).to(dtype) for t in (A, b))
            assert own.rank == ts.lstsq(*given, weights=w[rows]).rank

    mean = np.average(A, 0, w)
    centred = np.sqrt(w)[:, None] * (A - mean)
    covariance = centred.T @ centred / (w.sum() - 1)
    deviations = np.sqrt(covariance.diagonal())
    tolerance = 4 * eps + 1e-12
    assert_near(acc.count, w.sum(), 1e-7 if device.type == "cuda" else 1e-13)
    assert_near(acc.mean(), mean, tolerance, abs(mean) + deviations)
    assert_near(acc.covariance(), covariance, tolerance, np.outer(deviations, deviations))
    variances = np.linalg.eigvalsh(covariance)[::-1]
    assert_near(acc.pca(len(mean)).variances, variances, tolerance, variances[0])

    if groups:
        ridges = np.logspace(-6, 4, 6)
        found = acc.ridge_cv(ridges, intercept=has_intercept)
        once = ts.ridge_cv(A, b, ridges, folds=labels, weights=w, intercept=has_intercept)
        is_rounded = dtype == torch.float32 and device.type == "cuda"
        assert_near(found.errors, once.errors.numpy(), 1e-3 if is_rounded else 1e-7 + 100 * eps)


@pytest.mark.filterwarnings("ignore:the best penalty")
def test_any_split_order_merge_and_reload_gives_the_one_shot_answer(device):
    for seed in range(FIRST, FIRST + (DRAWS if device.type == "cpu" else DRAWS // 5)):
        try:
            check(seed, device)
        except Exception as error:
            raise AssertionError(f"for the seed {seed}") from error
