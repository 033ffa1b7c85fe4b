"""The rank, and the x of least norm."""

import sys

import pytest
import torch

import torchsketch as ts

from ..support import conditioned, error, gelsd, randn, solved


@pytest.mark.parametrize("standardised", [False, True])
def test_centred_float32_data_loses_one_direction(device, standardised):
    for _ in range(10):
        X, b = torch.rand(10, 100), torch.rand(10)
        A = (X - X.mean(0)) / (X.std(0) if standardised else 1)
        result = ts.lstsq(A.to(device), b.to(device))
        assert result.rank == 9 and error(result.solution, gelsd(A, b, 1e-5)) < 1e-5


@pytest.mark.parametrize("options", [{}, {"ridge": 1e-12}, {"rcond": 1e-12}], ids=str)
def test_one_right_hand_side_has_no_say_in_another(device, options):
    t = torch.linspace(0, 1, 2000, device=device)
    A, b = torch.vander(t, 14), torch.stack([(8 * t).sin(), (40 * t).sin()], 1)
    alone, both = ts.lstsq(A, b[:, 0], **options), ts.lstsq(A, b, **options)
    assert alone.rank == both.rank and error(both.solution[:, 0], alone.solution) < 1e-5


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_one_quantity_in_two_units(device, order):
    u, b = torch.randn(100), torch.randn(100)
    A = torch.stack([u * 2**-30, u], 1)[:, order]
    x = ts.lstsq(A.to(device), b.to(device)).solution
    torch.testing.assert_close(x.cpu().double(), gelsd(A, b), rtol=1e-5, atol=0)


@pytest.mark.parametrize("exponent", [-30, -60, -200])
@pytest.mark.parametrize("place", [0, -1])
def test_two_units_among_many_columns(device, exponent, place):
    B, b = randn(12_000, 60), randn(12_000)
    tiny, y = B[:, 5:6] * 2.0**exponent, gelsd(B, b)
    A = torch.cat([tiny, B] if place == 0 else [B, tiny], 1)
    x = ts.lstsq(A.to(device), b.to(device)).solution.cpu()
    assert error(x[1:] if place == 0 else x[:-1], y) < 1e-13 and abs(x[place]) < 1e-8 * abs(y[5])


@pytest.mark.parametrize("seed", range(8))
def test_an_ill_conditioned_wide_matrix_with_any_b(device, seed):
    torch.manual_seed(seed)
    A, b = conditioned(3000, 20, 1e9)[0].T, randn(20, 8)
    assert error(ts.lstsq(A.to(device), b.to(device)).solution, gelsd(A, b)) < 1e-5


def test_a_total_that_was_rounded_to_15_digits(device):
    for _ in range(40):
        A = randn(6, 2)
        total = torch.tensor([float(f"{value:.14e}") for value in A.sum(1)], dtype=A.dtype)
        A = torch.column_stack([A, total]).to(device).requires_grad_()
        b = A.detach() @ randn(3, device=device) + 1e-7 * randn(6, device=device)
        result = ts.lstsq(A, b)
        assert result.rank == 2 and error(result.solution.detach(), gelsd(A.detach(), b)) < 1e-10
        assert torch.autograd.grad(result.solution.sum(), A)[0].isfinite().all()


HARD_BATCHES = {
    "ill-conditioned": lambda k: (conditioned(k * 50, 3, 1e10)[0].view(k, 50, 3), {}),
    "repeated": lambda k: (randn(k, 50, 3).repeat(1, 1, 2), {}),
    "uneven": lambda k: (randn(k, 50, 3).repeat(1, 1, 2) * torch.logspace(0, 9, 6), {}),
    "zero columns": lambda k: (randn(k, 30, 8) * (torch.arange(k * 8).view(k, 1, 8) % 3 > 0), {}),
    "wide": lambda k: (randn(k, 3, 6), {}),
    "very wide": lambda k: (randn(k, 3, 2) @ randn(2, 200), {}),
    "rcond": lambda k: (randn(k, 20, 4) * torch.logspace(0, -9, 4), {"rcond": 1e-5}),
    "complex": lambda k: (randn(k, 20, 2, dtype=torch.complex128).repeat(1, 1, 2), {}),
    "tiny": lambda k: (1e-250 * randn(k, 20, 2).repeat(1, 1, 2), {}),
}


def python_calls(f):
    events = []
    sys.setprofile(lambda *_: events.append(1))
    try:
        return f(), len(events)
    finally:
        sys.setprofile(None)


@pytest.mark.parametrize("make", HARD_BATCHES.values(), ids=HARD_BATCHES)
def test_no_python_loop_runs_over_a_batch(device, make):
    counts = []
    for members in (3, 30, 300):
        A, options = make(members)
        b = (A @ randn(A.shape[-1], 1, dtype=A.dtype)).to(device)
        result, count = python_calls(lambda: ts.lstsq(A.to(device), b, **options))  # noqa: B023
        counts.append(count)
        size, expected = float(A.abs().max()), gelsd(A[-1], b[-1], options.get("rcond", 1e-14))
        assert error(A[-1] / size @ result.solution[-1].cpu(), A[-1] / size @ expected) < 1e-9
    assert counts[2] < counts[1] + 200


@pytest.mark.parametrize("rare", [1, 40])
def test_sparse_dummies_with_uneven_counts_stay_sparse(rare):
    levels = (30 * torch.rand(40_000, 2) ** 3).long()
    levels[:rare] = 30
    A = torch.nn.functional.one_hot(levels).flatten(1).double()
    b = randn(40_000)
    result, report = solved(A.to_sparse_csr(), b)
    assert report.route == "normal equations"
    assert result.rank == 60 and error(result.solution, gelsd(A, b, 1e-12)) < 1e-12


def test_a_wide_fit_that_changes_its_way_reports_once():
    t, reports = torch.linspace(0, 1, 12).double(), []
    A = torch.vander(t, 40) * torch.logspace(-6, 6, 40).double()
    ts.lstsq(A[[0, *range(12)]], randn(13), ridge=1e-60, report=reports.append)
    assert len(reports) == 1


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("decades", [2, 5, 9, 14, 25])
def test_repeats_of_columns_at_any_scales(dtype, decades):
    """Each quantity is shared among its repeats in proportion to their sizes."""
    B, b = randn(300, 30, 3, dtype=dtype), randn(300, 30, 1, dtype=dtype)
    owners = torch.tensor([0, 0, 1, 2, 2, 2])
    sizes = 2.0 ** (-3.3 * decades * torch.rand(300, 1, 3)).round().double()[..., owners]
    sizes = sizes * torch.tensor([1, 2, 1, 1, -4, 0.5])
    totals = torch.zeros(300, 1, 3).double().index_add(2, owners, sizes**2)[..., owners]
    y = torch.linalg.lstsq(B.double(), b.double()).solution[:, owners]
    result = ts.lstsq(B[..., owners] * sizes.to(dtype), b)
    assert (result.rank == 3).all()
    found, expected = result.solution * sizes.mT, y * (sizes**2 / totals).mT
    assert max(map(error, found, expected)) < (1e-10 if dtype == torch.float64 else 1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize(
    ("d", "n", "rank"),
    [(1, 5, 1), (3, 8, 3), (9, 20, 4), (60, 32, 31), (5, 40, 5), (20, 70, 9), (90, 66, 40)],
)
def test_one_small_matrix_that_lacks_rank(device, dtype, d, n, rank):
    A = (torch.randint(-9, 10, (d, rank)) @ torch.randint(-9, 10, (rank, n))).to(dtype)
    b, eps = randn(d, 2, dtype=dtype), torch.finfo(dtype).eps
    expected = torch.linalg.lstsq(A.double(), b.double(), rcond=1e-12, driver="gelsd")
    result, sigma = ts.lstsq(A.to(device), b.to(device)), expected.singular_values
    assert result.rank == expected.rank and result.rank.dtype == torch.int64
    assert error(result.solution, expected.solution) < 20 * eps * sigma[0] / sigma[rank - 1]
    assert error(result.singular_values, sigma) < 20 * eps and not result.residuals.numel()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("d", [12, 70])
@pytest.mark.parametrize("rcond", [None, 1e-5])
def test_a_batch_of_many_columns_and_every_rank(dtype, d, rcond):
    ranks, eps = torch.tensor([0, 1, 7, 11, min(d, 50)]), torch.finfo(dtype).eps
    wide = torch.promote_types(dtype, torch.float64)
    U, V = (torch.linalg.qr(randn(5, size, min(d, 50), dtype=wide)).Q for size in (d, 50))
    A = (U * (torch.arange(min(d, 50)) < ranks.view(5, 1, 1)) @ V.mH).to(dtype)
    b = randn(5, d, 3, dtype=dtype)
    expected = torch.linalg.lstsq(A.to(wide), b.to(wide), 1e-4, driver="gelsd")
    result = ts.lstsq(A, b, rcond)
    assert torch.equal(result.rank, ranks) and not result.solution[0].any()
    assert max(map(error, result.solution[1:], expected.solution[1:])) < 100 * eps
    assert error(result.singular_values, expected.singular_values) < 20 * eps
    assert not ts.lstsq(A[0], b[0], rcond).singular_values.any()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("n", [9, 45])
@pytest.mark.parametrize("octaves", [10, 60])
def test_dummies_beside_columns_of_any_size(dtype, n, octaves):
    """The two factors have equal sums, so the shortest x has equal sums of their coefficients."""
    A, rows = randn(20, 90, n, dtype=dtype), torch.arange(90)
    A[..., :6] = torch.cat([torch.eye(3)[rows % 3], torch.eye(3)[rows // 30]], 1)
    b, sizes = randn(20, 90, 2, dtype=dtype), torch.ones(20, 1, n).double()
    sizes[..., 6:] = 2.0 ** torch.randint(-octaves, octaves, (20, 1, n - 6))
    x, _, rank, _ = ts.lstsq(A * sizes, b)
    expected = torch.linalg.lstsq(A, b, 1e-12, driver="gelsd").solution
    assert (rank == n - 1).all() and max(map(error, x * sizes.mT, expected)) < 1e-12


@pytest.mark.parametrize("levels", [[1100], [700, 400]], ids=str)
def test_sparse_dummies_of_many_levels_beside_an_intercept(device, levels):
    d = 4000
    tables = [torch.eye(count)[torch.randperm(d) % count] for count in levels]
    A, b = torch.cat([torch.ones(d, 1), *tables], 1).double(), randn(d, 2)
    squares, V = torch.linalg.eigh(A.T @ A)
    squares, V = squares[len(levels) :], V[:, len(levels) :]
    reports = []
    found = ts.lstsq(A.to_sparse_csr().to(device), b.to(device), report=reports.append)
    assert found.rank == len(squares) and reports[0].route == "normal equations"
    assert error(found.solution, V / squares @ (V.T @ (A.T @ b))) < 1e-11
    assert reports[0].backward_error < 10 * 2**-52
    assert error(found.singular_values[: len(squares)], squares.flip(0).sqrt()) < 1e-10
