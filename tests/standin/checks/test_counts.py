"""What a solve asks of the device: ops, waits, decompositions and reads of A."""

import warnings

import pytest
import standin
import torch

import torchsketch as ts
from tests.support import backward_error, error, gelsd, realistic
from torchsketch import linalg
from torchsketch.factors.tsqr import triangle_of
from torchsketch.models.low_rank import by_gram
from torchsketch.ops import binaries, costs, cuda, tf32
from torchsketch.rows import Block, sparse
from torchsketch.rows.arrays import ArrayRows

pytestmark = pytest.mark.cuda


@pytest.fixture(autouse=True)
def _after_the_first_call():
    assert ts.ops.is_gram_trusted(torch.device("cuda", 0))


def problem(d, n, condition, dtype=torch.float64):
    V = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    A = torch.randn(d, n).double() @ (condition ** -torch.linspace(0, 1, n).double()[:, None] * V)
    b = A.sum(1) + 1e-3 * torch.randn(d)
    return A.to(dtype).cuda(), b.to(dtype).cuda()


def solution(A, b):
    return ts.lstsq(A, b).solution


def decompositions(seen):
    return sum(name in ("_linalg_svd", "_linalg_eigh") for name in seen.aten)


@pytest.mark.parametrize("d", [2**15, 2**20])
@pytest.mark.parametrize(
    ("solve", "condition", "ops", "waits", "reads", "by_blocks"),
    [
        (solution, 1e2, 50, 2, 3, False),
        (solution, 1e10, 110, 4, 5, True),
        (ts.sketch_and_solve, 1e10, 25, 1, 1, False),
        (ts.rand_cholqr_lstsq, 1e10, 100, 3, 5, True),
    ],
    ids=["lstsq", "ill-conditioned lstsq", "sketch_and_solve", "rand_cholqr_lstsq"],
)
def test_the_counts(d, solve, condition, ops, waits, reads, by_blocks):
    A, b = problem(d, 48, condition)  # too wide for the fold
    with standin.record() as seen:
        x = solve(A, b)
    assert seen.ops <= ops + 4 * 16 * (by_blocks and d > 2**15)
    assert len(seen.syncs) <= waits and not decompositions(seen)
    assert seen.reads_of(A) < reads + 0.01  # and a sample of 256 rows
    assert (b - A @ x).norm() < 1.1e-3 * d**0.5


@pytest.mark.parametrize("options", [{}, {"ridge": 1e-30}], ids=["shortcut", "with a ridge"])
def test_the_fold_launches_its_refinement_only_for_a_close_fit(options):
    A, noisy = problem(3000, 6, 1e8)
    waits = []
    for b, rounds in ((noisy, 1), (A.sum(1), 2)):
        with standin.record() as seen:
            x = ts.lstsq(A, b, **options).solution
        assert sum("fold_kernel" in launch["name"] for launch in seen.launches) == rounds
        assert backward_error(A, x, b) < 2**-52
        assert torch.equal(ts.lstsq_ex(A, b, **options)[0], x)
        waits.append(len(seen.syncs))
    assert waits[0] == waits[1]


def test_a_gram_matrix_that_fails_in_the_shortcut_is_not_tried_again():
    A, b = problem(9000, 50, 10, torch.float32)
    A[:, 1] = A[:, 0]
    with standin.record() as seen:
        fit = ts.lstsq(A, b)
    assert sum("cholesky_kernel" in launch["name"] for launch in seen.launches) == 1
    assert fit.rank == 49 and torch.equal(fit.solution, ts.lstsq(A, b, report=repr).solution)


def test_singular_values_wait_until_they_are_read():
    A, b = problem(4096, 100, 1e2)
    result = ts.lstsq(A, b)
    with standin.record() as seen:
        sigma = result.singular_values
        assert result.singular_values is sigma
    assert seen.svd_drivers == ["gesvd"] and seen.reads_of(A) == 0
    torch.testing.assert_close(sigma.cpu(), torch.linalg.svdvals(A.cpu()))


def test_every_svd_uses_the_accurate_driver():
    A, b = problem(3000, 70, 1e17)
    with standin.record() as seen:
        tuple(ts.lstsq(A, b)), ts.lstsq(A, b, report=repr), ts.lstsq(A, b, 1e-3)
        ts.svd(A), ts.leverage_scores(A)
    assert set(seen.svd_drivers) == {"gesvd"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_float32_and_half_data_is_read_once_and_never_copied(dtype):
    A, b = problem(24_000, 64, 2000 if dtype == torch.float32 else 10, dtype)
    x, counts = counted(solution, A, b)
    # A warp's 32 half values straddle three sectors, which counts as 1.5 reads and rounds to 2.
    reads = 1 if dtype == torch.float32 else 2
    assert at_most(counts, 20, 1, reads) and backward_error(A.float(), x, b.float()) < 2**-23
    with standin.record() as seen:
        (again, info), _ = ts.lstsq_ex(A, b), ts.lstsq_ex(A, b, ridge=1.0, weights=b.abs())
    assert not seen.syncs and info == 0 and torch.equal(again, x)
    assert sum("gram_kernel" in launch["name"] for launch in seen.launches) == 2
    assert all(size < A.nbytes for e in seen.events for _, size in e.get("operands", ()))


@pytest.mark.parametrize("ridges", [None, [1e-3, 0.1, 10.0]])
def test_five_folds_take_few_ops(ridges):
    A, b = problem(24_000, 64, 2000, torch.float32)
    with standin.record() as seen, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the end of the grid
        ts.ridge_cv(A, b, ridges, folds=5)
    assert seen.ops <= 150 and seen.reads_of(A) < 2.1, seen.aten


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_a_batch_costs_what_a_small_one_does(dtype):
    counts = []
    for members in (10, 1000):
        A, b = (torch.randn(members, 50, n, dtype=dtype, device="cuda") for n in (3, 1))
        with standin.record() as seen:
            x = solution(A, b)
        counts.append((seen.ops, len(seen.syncs)))
        torch.testing.assert_close(x.cpu(), torch.linalg.lstsq(A.cpu(), b.cpu()).solution)
    assert counts[0] == counts[1] and counts[0][1] == 1


def test_the_iteration_seldom_waits():
    A, b = problem(2**13, 32, 1e10)
    with standin.record() as seen:
        ts.sketch_and_precondition(A, b)
    passes = sum("residual_kernel" in launch["name"] for launch in seen.launches)
    assert len(seen.syncs) <= passes / 5 and not decompositions(seen)
    assert not {"bmm", "linalg_cholesky_ex"} & set(seen.aten)


def counted(f, A, *others):
    with standin.record() as seen:
        found = f(A, *others)
    return found, (seen.ops, len(seen.syncs), seen.reads_of(A))


def at_most(counts, *limits):
    return all(count <= limit for count, limit in zip(counts, limits, strict=False))


@pytest.mark.parametrize("condition", [1e2, 1e10])
@pytest.mark.parametrize(("n", "ops", "reads"), [(16, 10, 2), (128, 80, 5)])
@pytest.mark.parametrize("consistent", [False, True])
def test_narrow_solves_and_those_that_never_wait(n, ops, reads, condition, consistent):
    A, b = problem(2**15 if n == 16 else 2**14, n, condition)
    b = A.sum(1) if consistent else b
    (x, info), counts = counted(ts.lstsq_ex, A, b)
    assert at_most(counts, ops, 0, reads) and info == 0 and backward_error(A, x, b) < 10 * 2**-52
    if n == 16:
        again, counts = counted(solution, A, b)
        assert at_most(counts, 15, 1, 2) and torch.equal(again, x)


@pytest.mark.parametrize("deficient", [False, True])
def test_hard_batches_cost_what_a_small_one_does(deficient):
    seen = set()
    for members in (4, 256, 1024):
        A, b = problem(64 * members, 6, 10 if deficient else 1e10)
        A, b = A.view(members, 64, 6), b.view(members, 64)
        if deficient:
            A[::2, :, 0] = A[::2, :, 3]
        result, counts = counted(ts.lstsq, A, b)
        seen.add(counts[:2])
        assert at_most(counts, 40, 2) and result.rank[:2].tolist() == [6 - deficient, 6]
        assert backward_error(A[1], result.solution[1], b[1]) < 10 * 2**-52
        assert error(result.solution[0], gelsd(A[0], b[0])) < (1e-13 if deficient else 1e-4)
        with standin.record() as unpacking:
            sigma = result.singular_values
        assert not unpacking.svd_drivers and len(unpacking.launches) == 1
        assert error(sigma, torch.linalg.svdvals(A.cpu())) < 1e-14
    assert len(seen) == 1


def test_many_tiny_problems_fill_the_device():
    A, b = torch.randn(20_000, 8, 3, device="cuda"), torch.randn(20_000, 8, device="cuda")
    with standin.record() as seen:
        ts.lstsq_ex(A, b)
    assert all(launch["grid"] >= 2 * 132 for launch in seen.launches)
    assert seen.total("thread_instructions") > 16 * seen.total("warp_instructions")


@pytest.mark.parametrize("shape", [(25, 64), (5, 300)], ids=str)
def test_torch_never_loops_over_a_wide_batch(shape):
    A, b = torch.randn(40, *shape).double().cuda(), torch.randn(40, shape[0]).double().cuda()
    with standin.record() as seen:
        x, _ = ts.lstsq_ex(A, b)
    assert "ormqr" not in seen.aten and ("geqrf" in seen.aten) == (shape[1] <= 256)
    assert error(x[7], gelsd(A[7], b[7])) < 1e-13


def test_a_tall_block_of_many_columns_takes_few_factorisations(monkeypatch):
    A, b = problem(2**17, 66, 1e10)
    shapes, geqrf = [], torch.geqrf
    monkeypatch.setattr(torch, "geqrf", lambda M: shapes.append(M.shape) or geqrf(M))
    x = triangle_of(Block(A, b[:, None])).solution()[:, 0]
    assert 0 < sum(shape[:-2].numel() for shape in shapes) <= 5
    assert backward_error(A, x, b) < 10 * 2**-52


def test_pca_at_a_low_rank_takes_a_gram_matrix():
    A = realistic(4000, 400).cuda()
    with standin.record() as seen:
        variances = ts.pca(A, 10).variances
    assert "linalg_qr" not in seen.aten and decompositions(seen) <= 2
    expected = torch.linalg.eigvalsh(A.cpu().double().T.cov()).flip(0)[:10]
    torch.testing.assert_close(variances.cpu().double(), expected, rtol=2e-3, atol=0)


def test_the_stand_in_knows_that_a_batched_lu_may_wait():
    for shape, waits in [((3, 17, 17), 1), ((3, 16, 16), 0), ((17, 17), 0)]:
        K = torch.randn(shape, device="cuda")
        for factorise in (torch.linalg.inv_ex, torch.linalg.lu_factor_ex):
            assert counted(factorise, K)[1][1] == waits


def test_a_batch_of_any_height_is_not_copied():
    A, b = torch.randn(3, 1300, 50, device="cuda").double(), torch.randn(3, 1300).double().cuda()
    x, counts = counted(solution, A, b)
    with standin.record() as seen:
        solution(A, b)
    copies = [e for e in seen.events if e.get("name") == "copy_"]
    assert all(size < A.nbytes / 4 for event in copies for _, size in event["operands"])
    assert counts[1] <= 2 and error(x[2], gelsd(A[2], b[2])) < 1e-13


def test_sparse_passes_neither_sort_nor_wait(monkeypatch):
    A = torch.randn(3000, 30).double() * (torch.rand(3000, 30) < 0.2)
    rows = ArrayRows(A.to_sparse_csr().cuda(), A.sum(1).cuda(), A.dtype, torch.device("cuda", 0))
    with standin.record() as seen:
        sums = rows.residuals(rows.zeros(30, 1) + 2)
    assert not seen.syncs and not {"sort", "_coalesce"} & set(seen.aten)
    assert error(sums.gradient[:, 0], -A.T @ A.sum(1)) < 1e-14
    monkeypatch.setattr(sparse, "_TERMS", 20_000)  # of some 120,000
    with standin.record() as seen:
        G = rows.gram()[0]
    assert seen.aten.count("_sparse_sparse_matmul") > 4 and error(G, A.T @ A) < 1e-14


def test_a_weighted_stream_does_not_wait_for_each_batch():
    A, b = problem(4000, 4, 10.0)
    waits = set()
    for size in (50, 1000):
        batches = zip(*(t.split(size) for t in (A, b, b.abs())), strict=True)
        waits.add(counted(lambda _, batches=batches: ts.streaming.lstsq(batches), A)[1][1])
    assert len(waits) == 1
    with pytest.raises(ValueError, match="not negative"):
        ts.streaming.lstsq([(A, b, b)])


def test_very_many_right_hand_sides_go_in_pieces():
    A, b = torch.randn(5, 2).double().cuda(), torch.randn(5, 524_289).double().cuda()
    with standin.record() as seen:
        x = solution(A, b)
    solves = [e for e in seen.events if e.get("name") == "linalg_solve_triangular"]
    assert max(size for e in solves for _, size in e["operands"]) < 2 * 8 * 524_289
    assert error(x, gelsd(A, b)) < 1e-13


@pytest.fixture
def matmul():
    settings = torch.backends.cuda.matmul
    before = settings.fp32_precision
    yield settings
    settings.fp32_precision = before


def test_the_stand_in_rounds_products_to_tf32(matmul):
    M = torch.full((8, 8), 1 + 2.0**-20, device="cuda")
    matmul.fp32_precision = "tf32"
    assert (M @ torch.eye(8, device="cuda") == 1).all()


TAKE_PRODUCTS = {
    "qr": lambda A: ts.qr(A).Q,
    "svd": lambda A: ts.svd(A).U.abs(),
    "rand_cholqr": lambda A: ts.rand_cholqr(A)[0],
    "normal_equations": lambda A: ts.normal_equations(A, A[:, :20] + 1),
    "lstsq": lambda A: ts.lstsq(A, A[:, :20].square()).solution,
    "leverage_scores": ts.leverage_scores,
    "GaussianSketch": lambda A: ts.GaussianSketch(len(A), 30)(A),
    "fwht": lambda A: ts.fwht(A),
    "gradient of fwht": lambda A: torch.func.grad(lambda X: ts.fwht(X).square().sum())(A),
    "transform": lambda A: ts.pca(A, 3).transform(A),
    "truncated_svd": lambda A: ts.truncated_svd(A.T, 2).S,
    "leave-one-out": lambda A: ts.ridge_cv(A[:, 1:], A[:, 0]).errors,
}


@pytest.mark.parametrize("work", TAKE_PRODUCTS.values(), ids=TAKE_PRODUCTS)
def test_tf32_costs_nothing_and_changes_nothing(matmul, deterministic, small_is_tall, work):
    A = torch.randn(3000, 24, device="cuda")
    found, traffic = [], []
    for precision in ("ieee", "tf32", "tf32"):  # the second tries the guard
        matmul.fp32_precision = precision
        with standin.record() as seen:
            found.append(work(A))
        products = (e for e in seen.events if e["kind"] == "aten" and "mm" in e["name"])
        traffic.append(sum(size for e in products for _, size in e["operands"]))
        assert matmul.fp32_precision == precision
    assert torch.equal(found[0], found[2]) and traffic[0] == traffic[2]


def test_without_a_guard_tf32_sends_products_to_float64(monkeypatch, matmul):
    monkeypatch.setattr(tf32, "_guard_functions", lambda: None)
    monkeypatch.setattr(tf32, "_verdicts", {})
    matmul.fp32_precision = "tf32"
    A, S = torch.randn(500, 9), ts.GaussianSketch(500, 20)
    assert error(S(A.cuda()), S(A.double())) < 1e-6


@pytest.mark.parametrize(("rates", "by_bytes"), [(costs.H100, False), (costs.RTX_4090, True)])
def test_slow_float64_changes_the_choice(monkeypatch, rates, by_bytes):
    A, b = torch.randn(4096, 64, device="cuda"), torch.randn(4096, 4, device="cuda")
    monkeypatch.setattr(costs, "rates_of", lambda _: rates)
    with standin.record() as seen:
        x = ts.lstsq(A, b, ridge=1e-9).solution
    assert any("Bytes" in launch["name"] for launch in seen.launches) == by_bytes
    assert backward_error(A, x[:, 0], b[:, 0]) < 10 * 2**-23


def test_the_stand_in_knows_the_limits_of_products_of_bytes():
    M = torch.ones(32, 64, dtype=torch.int8, device="cuda")
    assert (torch._int_mm(M, M.T) == 64).all()
    for left, right in [(M[:16], M.T), (M, M[:20].T), (M.T, M), (M[:, 8:], M[:, 8:].T)]:
        with pytest.raises(RuntimeError, match=r"needs to be|NOT_SUPPORTED"):
            torch._int_mm(left, right)


def test_a_newer_gpu_needs_ptx(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (99, 0))
    assert not cuda.obstacle.__wrapped__(torch.device("cuda"))
    monkeypatch.setattr(binaries.cuda, "torchsketch_oldest_ptx", lambda: 0)
    assert "+PTX" in cuda.obstacle.__wrapped__(torch.device("cuda"))


def test_a_binary_that_learns_only_which_call_failed(monkeypatch):
    def fail(*_):
        raise RuntimeError('torch_call_dispatcher("aten::new_empty", ...) API call failed at ops.h')

    monkeypatch.setattr(torch.ops.sketch, "_fwht_cuda", fail)
    with pytest.raises(torch.OutOfMemoryError):
        ts.fwht(torch.ones(4, device="cuda"))


def test_small_pieces_share_their_launches():
    pieces = [torch.randn(4, 50 + i).cuda() for i in range(300)]
    S = ts.CountSketch(sum(piece.shape[1] for piece in pieces), 64)
    with standin.record() as seen:
        Y = S(pieces, dim=-1)
    assert seen.ops <= 6 and not seen.syncs
    assert error(Y, S(torch.cat(pieces, 1).cpu(), dim=-1)) < 1e-5


def test_an_iteration_for_singular_values_waits_once_at_most(monkeypatch):
    monkeypatch.setattr(by_gram, "gram_beats_iteration", lambda *_: False)
    A = (torch.randn(900, 800) / torch.arange(1, 801) ** 0.5).cuda()
    with standin.record() as seen:
        ts.truncated_svd(A, 10)
    iterations = (seen.reads_of(A) - 1) / 2
    assert iterations >= 3 and len(seen.syncs) <= iterations + 3  # the last SVD and its checks


def test_the_qr_of_a_batch_is_one_launch():
    A = torch.randn(300, 20, 6, device="cuda")
    for qr, waits in ((ts.qr, 1), (linalg.qr, 0)):
        with standin.record() as seen:
            qr(A)
        assert len(seen.launches) == 1 and len(seen.syncs) == waits
        assert seen.aten == ["copy_"] * waits  # of the flags, to the host
