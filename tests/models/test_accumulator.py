"""`Accumulator` on hard rows, and its contract as a module."""

import io
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchsketch as ts

from ..optional import optional
from ..support import backward_error, conditioned, error, gelsd, objective, randn, realistic

statsmodels = optional("statsmodels.regression.linear_model")
safetensors = optional("safetensors.torch")

each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
FIXTURE = Path(__file__).parents[1] / "data/accumulators_1.pt"


def filled(A, b=None, height=100, **options):
    """`weights` and `group` are cut like the rows."""
    by_row = {name: options.pop(name) for name in ("weights", "group") if name in options}
    options.setdefault("dtype", A.dtype)
    acc = ts.Accumulator(A.shape[1], 0 if b is None else b.shape[1], device=A.device, **options)
    for first in range(0, len(A), height):
        rows = slice(first, first + height)
        own = {name: t[rows] for name, t in by_row.items()}
        acc.update(A[rows], None if b is None else b[rows], **own)
    return acc


def wls(A, b, weights=1.0):
    model = statsmodels.regression.linear_model.WLS
    return model(b.cpu().double().numpy(), A.cpu().double().numpy(), weights).fit()


@pytest.mark.parametrize(("dtype", "condition"), [(torch.float32, 1e5), (torch.float64, 1e13)])
@pytest.mark.parametrize("noise", [0, 1])
def test_it_is_backward_stable(device, dtype, condition, noise):
    A = conditioned(1500, 10, condition, dtype)[0].to(device)
    b = A.sum(1, keepdim=True) + noise * 1e-2 * randn(1500, 1, dtype=dtype, device=device)
    fit = filled(A, b).solve()
    assert fit.rank == 10 and fit.solution.dtype == dtype and fit.solution.device == A.device
    assert backward_error(A, fit.solution[:, 0], b[:, 0]) < 10 * torch.finfo(dtype).eps


@pytest.mark.parametrize(("dtype", "mean"), [(torch.float32, 1e6), (torch.float64, 1e13)])
def test_a_large_mean_costs_no_digits(device, dtype, mean):
    A = (randn(900, 5) + mean).to(dtype)
    centred = A.double() - mean
    b = (centred.sum(1, keepdim=True) + randn(900, 1)).to(dtype)
    acc = filled(A.to(device), b.to(device))
    fit, eps = acc.solve(intercept=True), torch.finfo(dtype).eps
    assert fit.rank == 5
    assert error(fit.solution, gelsd(centred - centred.mean(0), b)) < 20 * eps
    assert error(acc.covariance(), centred.T.cov()) < 20 * eps


@each_dtype
def test_the_rounding_of_a_large_mean_is_no_direction(device, dtype):
    A = (randn(600, 4) + 1e4).to(dtype)
    A[:, 2] = A[:, 0] + A[:, 1]
    b = (A[:, 3:].double() + randn(600, 1)).to(dtype)
    fit = filled(A.to(device), b.to(device)).solve(intercept=True)
    assert fit.rank == 3 and fit.solution.abs().max() < 2
    assert fit.standard_errors[:, 0].isnan().tolist() == [True, True, True, False]


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@each_dtype
def test_dummies_beside_an_intercept(device, dtype):
    levels, w = torch.randint(3, (500,)), torch.rand(500).double() + 0.5
    A = torch.column_stack([torch.ones(500), nn.functional.one_hot(levels), randn(500, 2)])
    A, b = A.to(dtype), randn(500, 1, dtype=dtype)
    fit = filled(A.to(device), b.to(device), weights=w.to(device)).solve()
    reference, tolerance = wls(A, b, w.numpy()), 200 * torch.finfo(dtype).eps
    assert fit.rank == 5 and fit.standard_errors[:4].isnan().all()
    assert error(fit.solution[:, 0], torch.from_numpy(reference.params)) < tolerance
    assert error(fit.standard_errors[4:, 0], torch.from_numpy(reference.bse[4:])) < tolerance
    assert float(fit.residuals) == pytest.approx(reference.ssr, rel=tolerance)


@each_dtype
@pytest.mark.parametrize("ridge", [1e-25, 1e-12, 1e-3, 1e9, "by column"])
@pytest.mark.parametrize("shape", [(400, 6), (5, 12)], ids=str)
def test_a_ridge_on_dependent_columns(device, dtype, ridge, shape):
    A, b = randn(shape, dtype=dtype), randn(shape[0], 2, dtype=dtype)
    A[:, 1] = A[:, 0]
    if ridge == "by column":
        ridge = torch.arange(shape[1]).double()
    fit = filled(A.to(device), b.to(device)).solve(ridge)
    x, eps = ts.lstsq(A.double(), b.double(), ridge=ridge).solution, torch.finfo(dtype).eps
    rounding = (100 * eps * b.norm()) ** 2
    best = objective(A, x, b, ridge=ridge)
    if dtype == torch.float64 and shape[0] > shape[1] and isinstance(ridge, float) and ridge < eps:
        # Any QR, LAPACK's too, leaves noise of 1e10 in x here. So the objectives differ by chance.
        stacked_A = torch.cat([A, ridge**0.5 * torch.eye(shape[1], dtype=dtype)])
        stacked_b = torch.cat([b, b.new_zeros(shape[1], 2)])
        for own_x, own_b in zip(fit.solution.T, stacked_b.T, strict=True):
            assert backward_error(stacked_A, own_x, own_b) < 10 * eps
    else:
        assert objective(A, fit.solution, b, ridge=ridge) <= best * (1 + 100 * eps) + rounding
    assert fit.solution.norm() <= 1.001 * x.norm() or dtype == torch.float64
    assert fit.standard_errors.isnan().all()
    misfit = (A.double() @ fit.solution.cpu().double() - b).norm(dim=0)
    terms = A.norm() * fit.solution.norm().cpu() + b.norm()
    assert (fit.residuals.cpu().sqrt() - misfit).norm() <= 4 * eps * terms


@pytest.mark.filterwarnings("ignore:the best penalty")
@each_dtype
@pytest.mark.parametrize("kind", ["plain", "dependent", "wide", "close fit"])
@pytest.mark.parametrize("ridges", [None, [1e-8, 1e-2, 10]], ids=str)
def test_ridge_cv_is_that_of_the_rows(dtype, kind, ridges):
    A = realistic(*((24, 40) if kind == "wide" else (600, 12)), dtype)
    if kind == "dependent":
        A[:, 1] = A[:, 0]
    b = A[:, :2] + (1e-3 if kind == "close fit" else 1) * randn(len(A), 2, dtype=dtype)
    labels = torch.arange(len(A)) % 4 * 2  # which leaves some groups empty
    found = filled(A, b, group=labels, groups=7).ridge_cv(ridges, per_target=True)
    expected = ts.ridge_cv(A, b, ridges, folds=labels, per_target=True)
    if ridges is not None:
        torch.testing.assert_close(found.errors, expected.errors, rtol=1e-4, atol=0)
    torch.testing.assert_close(found.errors.amin(0), expected.errors.amin(0), rtol=1e-4, atol=0)
    assert error(found.predict(A), expected.predict(A)) < 1e-4


@each_dtype
@pytest.mark.parametrize("intercept", [False, True])
def test_unequal_and_empty_groups(device, dtype, intercept):
    sizes = torch.tensor([900, 0, 1, 3, 40, 0])
    labels = torch.repeat_interleave(sizes)[torch.randperm(944)]
    A, b = randn(944, 4, dtype=dtype), randn(944, 2, dtype=dtype)
    acc = filled(A.to(device), b.to(device), 400, group=labels.to(device), groups=6)
    fit, tolerance = acc.solve(intercept=intercept), 500 * torch.finfo(dtype).eps
    assert fit.rank.tolist() == (sizes - int(intercept)).clamp(0, 4).tolist()
    assert fit.standard_errors.isfinite().all(2).all(1).tolist() == (sizes > 5).tolist()
    for label in range(6):
        X, y = (t[labels == label].double() for t in (A, b))
        if intercept and len(X):
            X, y = X - X.mean(0), y - y.mean(0)
        x = gelsd(X, y, 1e-10)
        torch.testing.assert_close(fit.solution[label].cpu().double(), x, atol=tolerance, rtol=0)
    by_all = fit.predict(A.to(device))
    own = by_all[labels.to(device), torch.arange(944, device=device)]
    torch.testing.assert_close(fit.predict(A.to(device), labels.to(device)), own)
    assert error(by_all[0], A @ fit.solution[0].cpu() + fit.intercept[0].cpu()) < tolerance
    assert error(acc.covariance(), A.double().T.cov()) < tolerance and acc.count == 944


@each_dtype
def test_decay_is_a_weight_on_the_rows_so_far(device, dtype):
    A, b = randn(120, 3, dtype=dtype) + 2, randn(120, 1, dtype=dtype)
    acc = ts.Accumulator(3, 1, dtype=dtype, device=device)
    for X, y in zip(A.to(device).split(10), b.to(device).split(10), strict=True):
        acc.decay(0.7)
        acc.update(X, y[:, 0])
    w = (0.7 ** torch.arange(11.0, -1, -1).double()).repeat_interleave(10)
    fit, reference, tolerance = acc.solve(), wls(A, b, w.numpy()), 100 * torch.finfo(dtype).eps
    assert error(fit.solution[:, 0], torch.from_numpy(reference.params)) < tolerance
    assert error(fit.standard_errors[:, 0], torch.from_numpy(reference.bse)) < tolerance
    assert float(acc.count) == pytest.approx(float(w.sum()))


@each_dtype
def test_what_has_decayed_out_of_range_is_forgotten(dtype):
    A, b = randn(50, 3, dtype=dtype), randn(50, 1, dtype=dtype)
    acc = ts.Accumulator(3, 1, groups=2, dtype=dtype)
    acc.update(1e30 * A, b, group=0)
    acc.update(1e30 * A, b, group=1)
    for _ in range(40):
        acc.decay(1e-9)
        acc.update(A, -b, group=1)
    fit = acc.solve()
    assert fit.rank.tolist() == [0, 3] and error(fit.solution[1], gelsd(A, -b)) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64], ids=str)
@pytest.mark.parametrize("is_large", [False, True])
def test_tokens_with_a_mask_in_any_dtype(device, dtype, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(
            "torchsketch.models.accumulated.pending.Pending.takes", lambda *_: False
        )
    A, b = randn(6, 50, 8, dtype=dtype) + 1, randn(6, 50, 2, dtype=dtype)
    mask = torch.rand(6, 50) < 0.7
    A[~mask] = torch.nan
    acc = ts.Accumulator(8, 2, device=device)
    with torch.inference_mode(), torch.autocast(device.type, torch.bfloat16):
        acc.update(A.to(device), b.to(device), weights=mask.to(device))
    with torch.autocast(device.type, torch.bfloat16):
        fit = acc.solve()
    assert error(fit.solution, gelsd(A[mask], b[mask])) < 2e-6 and acc.count == mask.sum()


@pytest.mark.parametrize("kind", ["numpy", "sparse", "large sparse", "complex64", "complex128"])
def test_other_kinds_of_rows(kind):
    dtype = getattr(torch, kind, torch.float32) if "complex" in kind else torch.float32
    d = 200_000 if kind == "large sparse" else 300
    A, b = randn(d, 4, dtype=dtype) + 1, randn(d, 1, dtype=dtype)
    acc = ts.Accumulator(4, 1, dtype=dtype)
    acc.update(A.numpy() if kind == "numpy" else A.to_sparse() if "sparse" in kind else A, b)
    other = ts.Accumulator(4, 1, dtype=dtype)
    other.load_state_dict(acc.state_dict())
    assert error(other.solve().solution, gelsd(A, b)) < 1e-6
    assert error(other.covariance(), A.T.to(torch.complex128).cov()) < 1e-6


def test_it_keeps_no_reference_and_no_graph():
    A = torch.randn(20, 3, requires_grad=True) * 2
    expected, watcher, acc = A.detach().mean(0), weakref.ref(A), ts.Accumulator(3)
    assert acc.update(A) is None  # which a forward hook may therefore return
    A.detach().zero_()
    del A
    assert watcher() is None and not acc.mean().requires_grad
    torch.testing.assert_close(acc.mean(), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": torch.ones(5, 4)}, r"A must have shape \(..., 3\)"),
        ({"A": torch.ones(5, 3) * 1j}, "A is complex"),
        ({"A": torch.ones(5, 3, device="meta")}, "A is on meta"),
        ({"b": None}, "needs b"),
        ({"b": torch.ones(4, 2)}, r"b must have shape \(5, 2\)"),
        ({"weights": torch.ones(4)}, "weights must be dense, with an entry for each row"),
        ({"group": None}, "needs group"),
        ({"group": torch.ones(5)}, "must hold integers"),
        ({"group": 2}, "group must be from 0 to 1"),
    ],
)
def test_a_wrong_update_raises_at_once_and_changes_nothing(change, message):
    acc = ts.Accumulator(3, 2, groups=2)
    good = {"A": torch.randn(5, 3), "b": torch.randn(5, 2), "group": [0, 1, 0, 1, 1]}
    acc.update(**good)
    with pytest.raises((ValueError, TypeError), match=message):
        acc.update(**(good | change))
    assert acc.count == 5


@each_dtype
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("A", torch.nan, "in group 1, A contains NaN or Inf in column 0"),
        ("b", torch.inf, "in group 1, b contains NaN or Inf"),
        ("weights", -1, "weights must be finite and not negative, and 1 were not"),
        ("weights", torch.nan, "weights must be finite"),
        ("group", 2, "a group must be from 0 to 1"),
        ("group", -100, "a group must be from 0 to 1"),
    ],
)
def test_a_bad_value_is_reported_by_the_solve(device, dtype, name, value, message):
    rows = {"A": randn(40, 3), "b": randn(40), "weights": torch.ones(40)}
    rows["group"] = torch.arange(40) % 2
    rows[name][7] = value
    acc, later = (ts.Accumulator(3, 1, groups=2, dtype=dtype, device=device) for _ in range(2))
    acc.update(**{key: t.to(device) for key, t in rows.items()})
    later.load_state_dict(acc.state_dict())
    with pytest.raises((ValueError, torch.linalg.LinAlgError), match=message):
        later.solve()

    rows["weights"][7] = 0
    acc.reset()
    acc.update(**{key: t.to(device) for key, t in rows.items()})
    assert acc.solve().rank.tolist() == [3, 3] and acc.count == 39


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_extreme_sizes_are_solved_or_refused(size):
    A, b, w = randn(50, 3), randn(50, 1), torch.full((50,), size, dtype=torch.float64)
    fit = filled(A * size, b * size, weights=w).solve()
    assert error(fit.solution, gelsd(A, b)) < 1e-13
    unweighted = filled(A * size, b * size).solve()
    assert error(unweighted.standard_errors[:, 0], torch.from_numpy(wls(A, b).bse)) < 1e-13
    with pytest.raises(torch.linalg.LinAlgError, match=r"rescale|Inf"):
        filled(1e30 * A.float(), b.float(), weights=w**1.5).solve()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Accumulator(10**7), "MiB of memory"),
        (lambda: ts.Accumulator(100, groups=10**9), "MiB of memory"),
        (lambda: ts.Accumulator(0), "n must be from 1"),
        (lambda: ts.Accumulator(3, dtype=torch.int64), "dtype must be"),
        (lambda: ts.Accumulator(3).solve(), "needs right-hand sides"),
        (lambda: ts.Accumulator(3, 1).solve(), "no row"),
        (lambda: ts.Accumulator(3).mean(), "needs a row"),
        (lambda: ts.Accumulator(3).pca(1), "at least 2 rows"),
        (lambda: ts.Accumulator(3, 1).ridge_cv(), "groups as its folds"),
        (lambda: ts.Accumulator(3).decay(1.5), "from 0 to 1"),
        (lambda: ts.Accumulator(3).merge(ts.Accumulator(4)), "cannot merge"),
        (lambda: ts.Accumulator(3).load_state_dict(ts.Accumulator(4).state_dict()), "cannot load"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@each_dtype
def test_a_parent_moves_it_and_does_not_cast_it(device, dtype):
    acc = filled(randn(300, 4, dtype=dtype) + 7, randn(300, 1, dtype=dtype))
    before = acc.state_dict()
    parent = nn.ModuleDict({"layer": nn.Linear(2, 2), "acc": acc})
    parent.half().bfloat16().to(device, torch.float16)
    assert acc.mean().device.type == device.type and acc.mean().dtype == dtype
    assert not list(acc.buffers()) and not list(acc.parameters())
    assert all(torch.equal(t.cpu(), before[key]) for key, t in acc.state_dict().items())


@each_dtype
def test_its_state_passes_through_safetensors(dtype):
    acc = filled(randn(300, 4, dtype=dtype), group=torch.arange(300) % 3, groups=3)
    saved = safetensors.torch.save(nn.Sequential(acc).state_dict())
    with torch.device("meta"):
        parent = nn.Sequential(ts.Accumulator(4, groups=3, dtype=dtype))
    parent.load_state_dict(safetensors.torch.load(saved), assign=True)
    assert torch.equal(parent[0].covariance(), acc.covariance())


def test_a_state_that_was_cast_or_is_newer_is_refused():
    acc = filled(torch.randn(9, 2))
    state = acc.state_dict()
    with pytest.raises(ValueError, match="was it cast"):
        acc.load_state_dict(state | {"scatter": state["scatter"].float()})
    with pytest.raises(ValueError, match="format version 2"):
        acc.load_state_dict({"format": torch.tensor([2])})
    with pytest.raises(RuntimeError, match="Missing key"):
        acc.load_state_dict({"format": state["format"]})
    assert acc.count == 9


def test_what_version_1_stored_still_opens(device):
    stored = torch.load(FIXTURE, weights_only=True)
    A, b, w, labels = (stored[name] for name in ("A", "b", "weights", "group"))
    for name, state in stored["states"].items():
        acc = ts.Accumulator(3, 2, groups=2, dtype=getattr(torch, name), device=device)
        acc.load_state_dict(state)
        assert all(torch.equal(t.cpu(), state[key]) for key, t in acc.state_dict().items())
        pickled = torch.load(io.BytesIO(stored["pickles"][name].numpy()), weights_only=False)
        for fit in (acc.solve(), pickled.solve()):
            reference = wls(A[labels == 1], b[labels == 1, 0], w[labels == 1].numpy())
            np.testing.assert_allclose(fit.solution[1, :, 0].cpu(), reference.params, rtol=1e-6)
            np.testing.assert_allclose(fit.standard_errors[1, :, 0].cpu(), reference.bse, rtol=1e-6)
