"""`lstsq` on batches, many columns, wide and sparse matrices, and its result as a tuple."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.linalg import LinAlgError
from torch.utils import _pytree as pytree

import torchsketch as ts
from torchsketch.least_squares import batches
from torchsketch.rows import sparse

from ..optional import needs
from ..support import backward_error, conditioned, error, gelsd, randn, solved


@pytest.mark.parametrize(("d", "n"), [(50, 3), (300, 100)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex128], ids=str)
def test_each_member_gets_the_answer_that_it_would_alone(device, d, n, dtype):
    A, b = (
        randn(2, 4, d, n, dtype=dtype, device=device),
        randn(2, 4, d, 2, dtype=dtype, device=device),
    )
    A[0, 1, :, 0] = A[0, 1, :, 1]
    A[0, 2] *= torch.finfo(dtype).tiny ** 0.6
    A[1, 0], b[1, 1, :, 0] = 0, 0
    A[1, 2] = conditioned(d, n, torch.finfo(dtype).eps ** -0.6, dtype)[0]
    result = ts.lstsq(A, b)
    assert result.rank.tolist() == [[n, n - 1, n, n], [0, n, n, n]] and not result.residuals.numel()
    for i, j in torch.cartesian_prod(torch.arange(2), torch.arange(4)).tolist():
        alone = ts.lstsq(A[i, j], b[i, j])
        torch.testing.assert_close(result.solution[i, j], alone.solution)
        torch.testing.assert_close(result.singular_values[i, j], alone.singular_values)


def test_an_error_names_the_member(device):
    A, b = randn(2, 3, 50, 3, device=device), randn(2, 3, 50, 1, device=device)
    b[1, 2, 7] = torch.nan
    with pytest.raises(LinAlgError, match=r"member \(1, 2\) of the batch: b contains NaN"):
        ts.lstsq(A, b)
    with pytest.raises(LinAlgError, match="member 2 of the batch: b contains NaN"):
        ts.lstsq(A[0, 0], b[1])


def test_a_shared_matrix_is_one_problem(device, monkeypatch):
    A, b, calls = conditioned(3000, 5, 1e10)[0].to(device), randn(2, 3, 3000, 2, device=device), []
    solve = batches.solve
    monkeypatch.setattr(batches, "solve", lambda *a: calls.append(1) or solve(*a))
    x, residuals, rank, sigma = ts.lstsq(A, b)
    assert len(calls) == 1 and (residuals.shape, rank.shape, sigma.shape) == (
        (2, 3, 2),
        (2, 3),
        (2, 3, 5),
    )
    assert backward_error(A, x[1, 2, :, 0], b[1, 2, :, 0]) < 10 * 2**-52


@pytest.mark.parametrize(
    ("dtype", "condition"),
    [(torch.float64, c) for c in (1e2, 1e4, 1e7, 1e10, 1e12)]
    + [(torch.float32, c) for c in (1e1, 1e2, 1e3)],
    ids=str,
)
@pytest.mark.parametrize(("d", "n", "m"), [(600, 600, 1), (16_000, 300, 20), (20_000, 64, 1)])
@pytest.mark.parametrize("coherence", [None, 1e-3])
def test_many_columns(dtype, condition, d, n, m, coherence):
    A = conditioned(d, n, condition, dtype, coherence)[0]
    b = A @ randn(n, m, dtype=dtype) + 1e-5 * randn(d, m, dtype=dtype)
    x, _, rank, sigma = ts.lstsq(A, b)
    eps = torch.finfo(dtype).eps
    assert rank == n and backward_error(A, x[:, 0], b[:, 0]) < 10 * eps
    assert error(
        sigma, condition ** -torch.linspace(0, 1, n, dtype=torch.float64)
    ) < 100 * eps * min(condition, 1e4)


@pytest.mark.parametrize("condition", [1e1, 1e4, 1e9])
@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse_csr])
def test_wide(device, condition, layout):
    A, b = conditioned(3000, 20, condition)[0].T.to(device), randn(20, 2, device=device)
    result, report = solved(layout(A), b)
    assert result.rank == 20 and report.backward_error < 10 * 2**-52
    assert error(result.solution, gelsd(A, b)) < 100 * 2**-52 * condition
    torch.testing.assert_close(result.singular_values, torch.linalg.svdvals(A))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("closeness", [1, 1e-4, 1e-9, 0])
def test_no_sparse_block_is_made_dense(device, monkeypatch, dtype, closeness):
    A = randn(4000, 30, dtype=dtype) * (torch.rand(4000, 30) < 0.1)
    A[:, 0] = A[:, 1] + closeness * A[:, 0]
    b = A.sum(1) + randn(4000, dtype=dtype)
    monkeypatch.delattr(sparse, "dense")
    result = ts.lstsq(A.to_sparse_csr().to(device), b.to(device))
    assert result.rank == ts.lstsq(A, b).rank
    if result.rank == 30:
        assert backward_error(A, result.solution, b) < 10 * torch.finfo(dtype).eps
    else:
        assert error(result.solution, gelsd(A, b, 1e-6)) < 100 * torch.finfo(dtype).eps


@needs("scipy")
def test_too_many_sparse_columns_are_refused_at_once():
    code = """
import pytest, resource, scipy.sparse, torch, torchsketch as ts
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
for n, cap in ((10**6, resource.RLIM_INFINITY), (20_000, mapped + 2 * 2**30)):
    resource.setrlimit(resource.RLIMIT_AS, (cap, resource.RLIM_INFINITY))
    with pytest.raises(ValueError, match=rf"order {n}.*allow an order of \\d+.*lsmr"):
        ts.lstsq(scipy.sparse.eye_array(2 * n, n), torch.ones(2 * n))
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def saved_and_loaded(result):
    file = io.BytesIO()
    torch.save(result, file)
    return torch.load(io.BytesIO(file.getvalue()))


def matched(result):
    match result:
        case ts.LstsqResult(_, _, _, sigma):
            return sigma


WAYS_TO_THE_LAST_FIELD = {
    "name": lambda r: r.singular_values,
    "index": lambda r: r[-1],
    "slice": lambda r: r[2:][1],
    "unpack": lambda r: (lambda *fields: fields[3])(*r),
    "reversed": lambda r: next(reversed(r)),
    "added": lambda r: (() + r + ())[3],  # noqa: RUF005
    "match": matched,
    "pickle": lambda r: pickle.loads(pickle.dumps(r))[3],
    "old pickle": lambda r: pickle.loads(pickle.dumps(r, 0))[3],
    "save": lambda r: saved_and_loaded(r)[3],
    "copy": lambda r: copy.deepcopy(r)[3],
    "tree": lambda r: pytree.tree_map(torch.clone, r).singular_values,
    "_asdict": lambda r: r._asdict()["singular_values"],
    "_replace": lambda r: r._replace(rank=None)[3],
}


@pytest.mark.parametrize("way", WAYS_TO_THE_LAST_FIELD.values(), ids=WAYS_TO_THE_LAST_FIELD)
@pytest.mark.parametrize("shape", [(9, 3), (3, 9), (2, 9, 3), (900, 400)], ids=str)
def test_singular_values_are_late_but_never_from_a(way, shape):
    A = randn(shape)
    expected = torch.linalg.svdvals(A)
    with torch.inference_mode():
        result = ts.lstsq(A, A[..., 0])
    A.zero_()
    assert isinstance(result, tuple) and len(result) == 4 and result._pending is not None
    torch.testing.assert_close(way(result), expected)
    assert "nan" not in repr(ts.lstsq(A, A[..., 0])) and repr(result).startswith(
        "LstsqResult(solution="
    )


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_results_pickled_by_format_1_still_load(protocol):
    stored = pickle.loads((Path(__file__).parents[1] / "data/results_1.pickle").read_bytes())
    result, report = pickle.loads(stored[protocol])
    A = torch.arange(12.0).view(4, 3).double() ** 2
    assert type(result) is ts.LstsqResult and type(report) is ts.LstsqReport
    torch.testing.assert_close(result, ts.lstsq(A, torch.ones(4)))
    assert (report.route, report.passes) == ("direct", 1)
