"""The CUDA source on the host, with lanes out of step and under the sanitizers.

Each kernel takes each of its branches once. The stand-in GPU goes through the shapes and dtypes.
"""

import itertools

import pytest
import torch

from .. import emulator
from ..emulator import H100, RTX4090, T4, TINY
from ..support import FLOATS, LAYOUTS, assert_product, error, randn

ops = torch.ops.sketch
each_kernel = pytest.mark.parametrize("kernel", ["scatter", "shared", "gather"])
LAUNCHED = {"scatter": "scatter", "shared": "owners", "gather": "gather"}
SEED = -(2**62) - 5


def names(launches):
    return [launch.name for launch in launches]


def varied(*lists):
    """Another device, dtype and order of threads for each case, with the next of each list."""
    devices, dtypes = itertools.cycle([H100, TINY, T4]), itertools.cycle(FLOATS)
    cycles = zip(*map(itertools.cycle, lists), strict=False)
    for order in range(max(map(len, lists))):
        yield {"device": next(devices), "order": order % 5}, next(dtypes), *next(cycles)


@each_kernel
def test_countsketch(kernel):
    shapes = [(989, 1), (1400, 32), (333, 19), (257, 2), (111, 111), (1, 8), (40, 300)]
    for options, dtype, layout, shape, k, nnz in varied(
        LAYOUTS.values(), shapes, (37, 5, 64), (1, 5)
    ):
        A = layout(randn(*shape, dtype=dtype))
        Y, launches = emulator.countsketch(A, k, kernel, nnz=nnz, seed=SEED, offset=k, **options)
        assert LAUNCHED[kernel] in names(launches)
        assert_product(Y, ops._sparse_sign(A.double(), k, nnz, SEED, k), terms=2000)


@pytest.mark.parametrize(("n", "k"), [(32, 512), (18, 7), (60, 100), (64, 600)])
def test_a_consumer_card_takes_wider_panels_of_float64(n, k):
    A = randn(1501, n)
    Y, launches = emulator.countsketch(A, k, "shared", nnz=4, order=2, device=RTX4090)
    assert names(launches)[-1] == "owners"
    assert_product(Y, ops._sparse_sign(A, k, 4, 0, 0), terms=2000)


@each_kernel
def test_listed_rows_that_are_out_of_range_are_skipped(kernel):
    A, k = randn(5000, 6), 256
    rows, signs = torch.randint(k, (5000,)), torch.rand(5000) < 0.5
    rows[:4] = torch.tensor([k, -1, 2**31 - 1, -(2**63)])
    Y, _ = emulator.countsketch(A, k, kernel, indices=rows, signs=signs, order=2, device=TINY)
    assert_product(Y, ops.countsketch(A[4:], rows[4:], signs[4:], k))


@pytest.mark.parametrize(("k", "passes"), [(200, 1), (70_001, 3)])
def test_the_sort_takes_several_passes(k, passes):
    A = randn(9001, 2)
    Y, launches = emulator.countsketch(A, k, "gather", nnz=1, order=2, device=TINY)
    assert names(launches).count("sort_place") == passes
    assert_product(Y, ops._sparse_sign(A, k, 1, 0, 0))


def test_the_gather_takes_several_slabs_and_parts():
    A = randn(2**16 + 77, 1)
    Y, launches = emulator.countsketch(A, 8, "gather", nnz=4, device=TINY)
    assert names(launches).count("gather") == 2 and names(launches)[-1] == "sum_parts"
    assert_product(Y, ops._sparse_sign(A, 8, 4, 0, 0), terms=2**15)


def test_the_sort_scans_more_chunks_than_a_block_has_threads():
    A = torch.randint(-9, 9, (2**14 + 70, 1)).double()
    Y, launches = emulator.countsketch(A, 64, "gather", nnz=64)
    assert launches[0].grid > 256
    assert torch.equal(Y, ops._sparse_sign(A, 64, 64, 0, 0))


def test_what_repeats_bit_for_bit_does_so_in_any_order():
    A, b, x = randn(5000, 8, dtype=torch.float32), torch.randn(5000, 1), randn(8, 1)
    for run in (
        lambda order: emulator.countsketch(A, 7, nnz=1, order=order, deterministic=1),
        lambda order: emulator.srht(A, 8, bits=13, order=order),
        lambda order: emulator.residual_sums(A, b, x, order=order),
    ):
        assert torch.equal(run(0)[0], run(2)[0])


def test_adjoint():
    for options, _, n, nnz in varied((1, 4, 19, 64), (1, 4, 7, 9)):
        Y = randn(23, n)
        X, _ = emulator.adjoint(Y, 301, nnz=nnz, seed=SEED, offset=2**32 - 9, **options)
        assert_product(X, ops._sparse_sign_adjoint(Y, 301, nnz, SEED, 2**32 - 9))


def test_fwht():
    shapes = [(3, 2**bits, 1) for bits in (0, 3, 9, 12)] + [
        (1, 2**bits, 1) for bits in (14, 15, 16)
    ]
    shapes += [(5, 8, 3), (1, 512, 19), (3, 64, 32), (1, 2, 9000), (1, 2048, 24)]
    for options, dtype, shape in varied(shapes):
        x = LAYOUTS["misaligned" if shape[1] == 64 else "row-major"](randn(*shape, dtype=dtype))
        assert_product(emulator.fwht(x, scale=0.25, **options)[0], ops.fwht(x.double(), 1, 0.25))


def test_srht():
    shapes = [
        (1500, 2, 1500),
        (2500, 20, 38),
        (700, 32, 300),
        (1, 3, 1),
        (989, 1, 16),
        (111, 40, 3),
    ]
    for options, dtype, layout, (d, n, k), at in varied(
        LAYOUTS.values(), shapes, (0, 77, 2**40 - 9)
    ):
        A = layout(randn(d, n, dtype=dtype))
        Y, _ = emulator.srht(A, k, bits=41, seed=SEED, offset=at, **options)
        assert_product(Y, ops._srht(A.double(), k, 41, SEED, at))


def test_residual_sums():
    shapes = [(5000, 3, 1), (700, 32, 2), (333, 130, 5), (77, 1100, 1), (1, 1, 1)]
    for options, _, layout, (d, n, m), dtype in varied(LAYOUTS.values(), shapes, FLOATS[:2]):
        options["device"] = T4 if n > 1000 else options["device"]
        A, b, x, w = (
            layout(randn(d, n, dtype=dtype)),
            randn(d, m, dtype=dtype),
            randn(n, m),
            randn(d),
        )
        sums, _ = emulator.residual_sums(A, b, x, weights=w.clamp_(min=0), **options)
        r = b - A.double() @ x
        assert_product(sums[:-1], A.double().T @ (w[:, None] * r), terms=d * n)
        assert_product(sums[-1], w @ r.square(), terms=d * n)


def test_the_fold():
    shapes = [
        (1, 3000, 8, 1),
        (70, 9, 1, 1),
        (3, 300, 17, 3),
        (1, 700, 45, 3),
        (2, 40, 2, 9),
        (1, 5, 5, 1),
    ]
    for options, _, (count, d, n, m), dtype, extras in varied(shapes, FLOATS[:2], (0, 1, 1)):
        A, b = (randn(count, d, size, dtype=dtype) for size in (n, m))
        A = A.mT.contiguous().mT if n % 2 else A
        w, ridge = randn(count, d).abs() ** extras, randn(count, n).abs() * extras
        options |= {"weights": w, "ridge": ridge} if extras else {}
        x, _, launches = emulator.fold(A, b, **options)
        Ah = A.double().mT * w[:, None]
        expected = torch.linalg.solve(Ah @ A.double() + ridge.diag_embed(), Ah @ b.double())
        assert error(x, expected) < 1000 * torch.finfo(dtype).eps
        assert names(launches).count("fold") == 1 + (dtype == torch.float64)


def test_the_fold_rescales_as_it_reads_and_joins_in_several_launches():
    A, b = randn(1, 1200, 40), randn(1, 1200, 1)
    A[0, :300] *= 2.0**-300
    scales = 2.0 ** (600 * (torch.arange(40.0).double() % 3 - 1))
    x, _, launches = emulator.fold(A * scales, b, device=H100 | {"shared_bytes": 30_000})
    assert error(x * scales[:, None], torch.linalg.lstsq(A, b).solution) < 1e-13
    assert names(launches)[:3] == ["fold", "join", "join"]


def test_members_whose_gram_matrix_fails_are_folded():
    shapes = [(40, 64, 8, 1), (5, 50, 3, 4), (3, 100, 30, 2)]
    for options, _, (count, d, n, m), extras in varied(shapes, (0, 1)):
        A, b = (randn(count, d, size, dtype=torch.float32) for size in (n, m))
        A[1, :, 0] = A[1, :, 1] + 1e-5 * A[1, :, 0]
        w, ridge = randn(count, d).abs() ** extras, 1e-9 * randn(count, n).abs() * extras
        options |= {"weights": w, "ridge": ridge} if extras else {}
        x, _, launches = emulator.fold(A, b, gram_inverse_norm=2000, **options)
        stacked = torch.cat([A * w.sqrt().unsqueeze(-1), ridge.sqrt().diag_embed()], 1)
        sides = torch.cat([b * w.sqrt().unsqueeze(-1), torch.zeros(count, n, m)], 1)
        assert max(map(error, x, torch.linalg.lstsq(stacked, sides).solution)) < 2**-23
        assert "member_gram" in names(launches)


def test_the_batched_qr():
    shapes = [(5, 64, 8), (3, 3, 7), (2, 200, 19), (2, 700, 32), (9, 1, 1), (2, 1500, 3)]
    for options, _, shape, dtype in varied(shapes, FLOATS[:2]):
        A = randn(*shape, dtype=dtype)
        found = emulator.batched_qr(A, **options | {"device": T4})
        for factor, expected in zip(found, torch.linalg.qr(A.double()), strict=True):
            assert error(factor, expected) < 10 * torch.finfo(dtype).eps


def test_the_small_svd_and_the_least_norm():
    for options, _, (count, d, n) in varied([(40, 5, 2), (7, 9, 7), (2, 64, 31), (33, 1, 1)]):
        A, b = randn(count, d, n), randn(count, d, 2)
        A[::2, :, 0] = A[::2, :, -1] * (n > 1)
        U, sigma, V = emulator.small_svd(A, **options)
        torch.testing.assert_close(
            [U * sigma[:, None] @ V.mT, sigma], [A, torch.linalg.svdvals(A)], rtol=0, atol=1e-13
        )
        x, rank, _ = emulator.fold(A, b, shorten=1, **options)
        assert torch.equal(rank.view(torch.int64), torch.linalg.matrix_rank(A))
        assert error(x, torch.linalg.pinv(A) @ b) < 1e-12


@pytest.mark.parametrize("by_bytes", [0, 1])
def test_gram(by_bytes):
    shapes = [(300, 1), (200, 20), (90, 45), (70, 90), (20, 170), (33, 7), (150, 3)]
    for options, dtype, layout, (d, n) in varied(LAYOUTS.values(), shapes):
        A, b = layout(randn(d, n, dtype=dtype)), randn(d, 2, dtype=dtype)
        M = torch.cat([A, b], 1).double()
        if n % 2:
            options |= {
                "weights": torch.arange(d).double() % 3,
                "shift": torch.ones(n + 2).double(),
            }
            M = torch.cat([M[:, :n] - 1, torch.ones(d, 1), M[:, n:] - 1], 1)
            M *= options["weights"].unsqueeze(1)
        if by_bytes and dtype != torch.float64 and n < 30:
            options["run"] = 128
        sums, _ = emulator.gram(A, b, by_bytes=by_bytes, **options)
        G = M.T @ M
        tolerance = 2**-22 if by_bytes else 1e-14
        assert error(sums[:-1], G.triu()[:-2]) < tolerance
        assert error(sums[-1, -2:], G.diagonal()[-2:]) < tolerance


@pytest.mark.parametrize(("n", "m", "order"), [(1, 1, 0), (19, 18, 2), (50, 1, 3)])
def test_the_solve_from_a_gram_matrix(n, m, order):
    A, b = randn(2 * n + 9, n), randn(2 * n + 9, m)
    x, _ = emulator.gram(A, b, solve=1, order=order)
    assert error(x, torch.linalg.lstsq(A, b).solution) < 1e-13
