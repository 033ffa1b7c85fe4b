"""Large means, large columns and wide shapes in `pca` and `truncated_svd`, against LAPACK."""

import os

import numpy as np
import pytest
import torch
from torch.linalg import LinAlgError

import torchsketch as ts

from ..optional import optional
from ..support import error, randn, realistic
from .test_low_rank import check

pd = optional("pandas")

DRAWS = int(os.environ.get("TORCHSKETCH_DRAWS", "120"))


def check_pca(fit, A, tol=1e-3, weights=None):
    """Every field, against the SVD of rows that were centred in extended precision."""
    eps = torch.finfo(fit.variances.dtype).eps
    components, variances, mean, total = (t.cpu().double() for t in fit)
    w = np.ones(len(A)) if weights is None else weights.double().numpy()
    X, w = A.double().numpy()[w > 0].astype(np.longdouble), w[w > 0].astype(np.longdouble)
    exact_mean = X[0] + w @ (X - X[0]) / w.sum()
    C = (X - X[0] - w @ (X - X[0]) / w.sum()) * np.sqrt(w / (w.sum() - 1))[:, None]
    C = torch.from_numpy(C.astype(float))
    sigma = torch.linalg.svdvals(C)
    allowed = tol * sigma[: len(variances)] + 20 * eps * sigma[0]
    assert ((variances.sqrt() - sigma[: len(variances)]).abs() <= allowed).all()
    assert (((C @ components.T).norm(dim=0) - variances.sqrt()).abs() <= 2 * allowed).all()
    # Sums and rotations in float64 err by up to their length, when a large term comes first.
    of_length = max(A.shape) * 2.0**-52
    rounding = 50 * eps + of_length
    assert (components @ components.T - torch.eye(len(variances))).abs().max() < rounding
    assert (components.amax(1) >= (1 - 50 * eps) * components.abs().amax(1)).all()
    assert abs(total - C.square().sum()) <= rounding * total
    spread = C.norm(dim=0).numpy()
    assert (
        abs(mean.numpy() - exact_mean) <= (10 * eps + of_length) * (abs(exact_mean) + spread)
    ).all()


def drawn(seed):
    random = np.random.default_rng(seed)
    shapes = [(30, 5), (8, 40), (300, 20), (2, 3), (3000, 110), (130, 2000), (420, 380)]
    d, n = shapes[random.choice(len(shapes), p=[0.25, 0.2, 0.25, 0.06, 0.08, 0.08, 0.08])]
    A = random.normal(size=(d, n)) * np.arange(1, n + 1) ** -random.choice([0, 0.5, 2])
    A *= random.random((d, n)) < random.choice([0.05, 0.5, 1])
    if random.random() < 0.4:
        A[:, random.integers(n)] += 10 ** random.uniform(1, 9)
    if random.random() < 0.2:
        A[:, random.integers(n)] = random.choice([0, 1.7e9])
    if random.random() < 0.3:
        A[:, random.integers(n)] *= 10 ** random.uniform(1, 6)
    if random.random() < 0.2:
        A[random.choice([0, d - 1])] *= 1e4
    A *= random.choice([1, 1, 1e-12])
    dtype = [torch.float32, torch.float64][random.integers(2)]
    return torch.from_numpy(A).to(dtype), int(random.integers(1, min(d, n, 30) + 1))


@pytest.mark.parametrize("part", range(3))
def test_every_field_in_every_form(device, part):
    for seed in range(part, DRAWS // (1 if device.type == "cpu" else 4), 3):
        A, rank = drawn(seed)
        X = A.to(device)
        try:
            check_pca(ts.pca(X, rank), A)
            check_pca(ts.pca(X.to_sparse_csr(), rank), A)
            check_pca(ts.streaming.pca(iter(X.split(len(A) // 3 + 1)), rank), A)
        except (AssertionError, LinAlgError) as failure:
            raise AssertionError(f"seed {seed}") from failure


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_sparse_matrix_with_a_column_of_timestamps(device, dtype):
    A = randn(3000, 300, dtype=dtype) * (torch.rand(3000, 300) < 0.01)
    A[:, 5] = 1.7e9
    check_pca(ts.pca(A.to_sparse_csr().to(device), 5), A)


def test_what_follows_the_matrix_of_a_batch_is_ignored():
    A = randn(40, 3)
    torch.testing.assert_close(ts.streaming.pca([(A, A[:, 0] > 0)], 1), ts.pca(A, 1))


@pytest.mark.parametrize(("d", "n", "rank"), [(3000, 128, 40), (60, 9000, 10), (340, 340, 100)])
def test_a_large_column_and_awkward_shapes(device, d, n, rank):
    A = torch.randn(d, n)
    A[:, 7] *= 200
    check_pca(ts.pca(A.to(device), rank), A)
    check(A, ts.truncated_svd(A.to(device), rank), rank)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_rounding_does_not_pass_for_a_small_value(dtype):
    eps = torch.finfo(dtype).eps
    sigma = (50 * eps) ** ((torch.arange(500) + 2) // 5 / 4).double()
    for seed in range(150, 160):
        S = ts.truncated_svd(sigma.diag().flip(0).to(dtype).to_sparse_csr(), 20, seed=seed).S
        assert ((S - sigma[:20]).abs() <= 1e-3 * sigma[:20] + 20 * eps).all(), seed
    A, rank = drawn(2407)
    check_pca(ts.pca(A.to_sparse_csr(), rank), A)


def test_activations(device):
    A = realistic(4000, 96)
    check_pca(ts.pca(A.to(device), 32), A)


def test_wide_rows_need_no_matrix_of_order_n():
    A = torch.randn(12, 100_000)
    check_pca(ts.streaming.pca(iter(A.split(5)), 3), A)
    K = A.double() @ A.double().T
    expected = torch.linalg.solve(K + 1e5 * torch.eye(12), K).diagonal()
    assert error(ts.leverage_scores(A, ridge=1e5), expected) < 1e-6


def test_constant_columns_at_a_tolerance_of_zero(device):
    A = torch.randn(20_000, 42)
    A[:, ::2] = 1e4
    S = ts.truncated_svd(A.to(device), 3, tol=0).S
    sigma = torch.linalg.svdvals(A.double())
    assert (S.cpu() - sigma[:3]).abs().max() <= 20 * 2**-23 * sigma[0]


def test_signs_depend_on_neither_seed_nor_rank(device):
    A = (randn(600, 500) * 0.7 ** torch.arange(500)).to(device)
    first, second = ts.truncated_svd(A, 3, seed=1), ts.truncated_svd(A, 9, seed=2)
    assert error(second.Vh[:3], first.Vh) < 1e-2 and error(second.U[:, :3], first.U) < 1e-2
    assert torch.equal(first.Vh.amax(1), first.Vh.abs().amax(1))


@pytest.mark.parametrize("strict", [False, True])
def test_a_fitted_model_exports_with_any_batch(device, strict):
    A = randn(40, 5, device=device)
    axes, fit = ts.pca(A, 2), ts.ridge_cv(A, A[:, 0] + A[:, 1] ** 2)

    class Model(torch.nn.Module):
        def forward(self, X):
            return axes.transform(X), fit.predict(X)

    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(Model(), (A,), dynamic_shapes=shapes, strict=strict)
    expected = (A[:7] - axes.mean) @ axes.components.T, A[:7] @ fit.solution + fit.intercept
    torch.testing.assert_close(program.module()(A[:7]), expected)


def test_messages_say_what_to_write():
    tokens, b = randn(4, 6, 3), randn(4, 6)
    jagged = torch.nested.nested_tensor([randn(2, 3), randn(5, 3)], layout=torch.jagged)
    frame = pd.DataFrame(randn(9, 3).numpy(), columns=list("xyz"))
    frame.loc[2, "y"] = np.nan
    for fit in (
        lambda A: ts.pca(A, 1),
        lambda A: ts.ridge_cv(A, b if A is tokens else randn(9)),
        lambda A: ts.streaming.pca([A], 1),
        lambda A: ts.streaming.lstsq([(A, b if A is tokens else randn(9))]),
    ):
        with pytest.raises(ValueError, match=r"write A\.reshape"):
            fit(tokens)
        with pytest.raises(TypeError, match=r"nested tensor; .* write torch.cat"):
            fit(jagged)
        with pytest.raises(LinAlgError, match="column 1, 'y'"):
            fit(frame)
    with pytest.raises(LinAlgError, match="column 1, 'y'"):
        ts.lstsq(frame, randn(9))
