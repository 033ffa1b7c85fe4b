"""The CPU op for the rank and the x of least norm, against LAPACK and exact null spaces."""

import pytest
import torch

from torchsketch.ops import factorise

from ..support import error, randn

each_dtype = pytest.mark.parametrize(
    "dtype", [torch.float64, torch.float32, torch.complex128, torch.complex64], ids=str
)


def shortened(A, b, cutoff, rcond=0):
    T, _, x, _, flags = factorise.fold_solve(A, b, None, None, (0.0, torch.inf, 0, 0, 0))
    return factorise.shorten(T, flags, x, (cutoff, 64, 128, rcond)), x


@each_dtype
@pytest.mark.parametrize(
    ("members", "d", "n", "m"),
    [
        (1, 2, 2, 1),
        (7, 3, 6, 1),
        (901, 6, 8, 13),
        (5, 90, 32, 2),
        (4, 19, 57, 19),
        (3, 120, 111, 1),
    ],
)
@pytest.mark.parametrize("graded", [False, True])
def test_least_norm(cpu_path, dtype, members, d, n, m, graded):
    eps, k = torch.finfo(dtype).eps, min(d, n - 1)
    condition = eps**-0.6 if graded else 3
    wide = torch.promote_types(dtype, torch.float64)
    U, V = (torch.linalg.qr(randn(members, size, k, dtype=wide)).Q for size in (d, n))
    A = (U * condition ** -torch.linspace(0, 1, k).double() @ V.mH).to(dtype)
    A[0] = 0
    b = (A.to(wide) @ randn(members, n, m, dtype=wide)).to(dtype)
    rank, x = shortened(A, b, 24 * eps)
    assert rank.tolist() == [0] + [k] * (members - 1)
    expected = torch.linalg.lstsq(A.to(wide), b.to(wide), 24 * eps, driver="gelsd").solution
    assert (x - expected).norm() <= 20 * eps * condition * expected.norm()
    assert (A.to(wide) @ x.to(wide) - b).norm() <= 4 * eps * A.norm() * x.norm()


def test_least_norm_declines_a_member_out_of_range_and_leaves_the_others(cpu_path):
    A, b = randn(4, 20, 3), randn(4, 20, 1)
    A[:3, :, 2] = A[:3, :, 0] * torch.tensor([[1], [1e-3], [1e-200]], dtype=torch.float64)
    T, _, x, _, flags = factorise.fold_solve(A, b, None, None, (1e12, torch.inf, 0, 0, 0))
    before = x.clone()
    assert factorise.shorten(T, flags, x, (1e-14, 64, 1e4, 0)).tolist() == [2, 2, -1, 3]
    torch.testing.assert_close(x[2:], before[2:], rtol=0, atol=0, equal_nan=True)
    assert max(map(error, x[:2], torch.linalg.pinv(A[:2]) @ b[:2])) < 1e-14


@pytest.mark.parametrize("rcond", [0, 1e-3])
def test_least_norm_among_unlike_columns(cpu_path, rcond):
    A, b = (
        randn(99, 9 if rcond else 4, 6) * torch.logspace(0, -5, 6)[torch.randperm(6)],
        randn(9, 5),
    )
    b = b[: A.shape[1]].expand(99, -1, -1)
    T, _, x, _, flags = factorise.fold_solve(A, b, None, None, (1e12, torch.inf, 0, 0, 0))
    rank = factorise.shorten(T, flags, x, (1e-14, 64, 1e4, rcond))
    expected = torch.linalg.lstsq(A, b, rcond, driver="gelsd")
    assert torch.equal(rank, expected.rank) and rank.max() < 6
    assert max(map(error, x, expected.solution)) < 1e-11


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("as_given", [False, True])
def test_near_the_cut_off_the_rank_is_that_of_an_svd_or_none(cpu_path, dtype, as_given):
    U, V = (torch.linalg.qr(randn(60, size, 40, dtype=dtype)).Q for size in (50, 40))
    sigma = torch.ones(60, 1, 40).double()
    sigma[..., -3:] = torch.logspace(-13, -5, 60).view(60, 1, 1) * torch.tensor([1, 0.5, 0.2])
    A = U * sigma @ V.mH
    A = A / A.norm(dim=1, keepdim=True)
    limits = (1e-12, 1e-8) if as_given else (1e-9, 0)
    rank, _ = shortened(A, randn(60, 50, 1, dtype=dtype), *limits)
    expected = torch.linalg.matrix_rank(A, rtol=max(limits))
    assert ((rank == expected) | (rank == -1)).all()
    assert rank[0] == 37 and rank[-1] == 40 and (rank == -1).any()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("n", [9, 45])
@pytest.mark.parametrize("octaves", [10, 60])
def test_dummies_beside_columns_of_any_size(cpu_path, dtype, n, octaves):
    """The two factors have equal sums, so the shortest x has equal sums of their coefficients."""
    A, rows = randn(20, 90, n, dtype=dtype), torch.arange(90)
    A[..., :6] = torch.cat([torch.eye(3)[rows % 3], torch.eye(3)[rows // 30]], 1)
    b, sizes = randn(20, 90, 2, dtype=dtype), torch.ones(20, 1, n).double()
    sizes[..., 6:] = 2.0 ** torch.randint(-octaves, octaves, (20, 1, n - 6))
    rank, x = shortened(A * sizes, b, 1e-14)
    expected = torch.linalg.lstsq(A, b, 1e-12, driver="gelsd").solution
    assert (rank == n - 1).all() and max(map(error, x * sizes.mT, expected)) < 1e-12


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize(("d", "n"), [(0, 3), (1, 2), (5, 40), (30, 101)])
def test_rows_that_are_no_triangle(cpu_path, dtype, d, n):
    A, b = randn(3, d, n, dtype=dtype), randn(3, d, 9, dtype=dtype)
    A[1, :1], A[2, -1:] = 0, A[2, :1]
    T, x = torch.nn.functional.pad(torch.cat([A, b], -1), (0, 0, 0, 1)), A.new_ones(3, n, 9)
    flags = torch.full((3,), factorise.DOUBTFUL, dtype=torch.int32)
    rank = factorise.shorten(T, flags, x, (1e-14, 64, 1e4, 0))
    assert torch.equal(rank, torch.linalg.matrix_rank(A, rtol=1e-12))
    torch.testing.assert_close(x, torch.linalg.pinv(A, rtol=1e-12) @ b, rtol=0, atol=1e-13)
