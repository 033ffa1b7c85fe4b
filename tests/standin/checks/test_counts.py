"""What a solve asks of the device: ops, waits, decompositions and reads of A."""

import pytest
import standin
import torch

import torchsketch as ts

pytestmark = pytest.mark.cuda


def problem(d, n, condition, dtype=torch.float64):
    V = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    A = torch.randn(d, n).double() @ (condition ** -torch.linspace(0, 1, n).double()[:, None] * V)
    b = A.sum(1) + 1e-3 * torch.randn(d)
    return A.to(dtype).cuda(), b.to(dtype).cuda()


def solution(A, b):
    return ts.lstsq(A, b).solution


def decompositions(seen):
    return sum(name in ("_linalg_svd", "_linalg_eigh") for name in seen.aten)


@pytest.mark.parametrize("d", [2**15, 2**21])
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
    A, b = problem(d, 32, condition)
    with standin.record() as seen:
        x = solve(A, b)
    assert seen.ops <= ops + 4 * 16 * (by_blocks and d > 2**15)
    assert len(seen.syncs) <= waits and not decompositions(seen)
    assert seen.reads_of(A) < reads + 0.01  # and a sample of 193 rows
    assert (b - A @ x).norm() < 1.1e-3 * d**0.5


def test_singular_values_wait_until_they_are_read():
    A, b = problem(4096, 100, 1e2)
    result = ts.lstsq(A, b)
    with standin.record() as seen:
        sigma = result.singular_values
        assert result.singular_values is sigma
    assert seen.svd_drivers == ["gesvd"] and seen.reads_of(A) == 0
    torch.testing.assert_close(sigma.cpu(), torch.linalg.svdvals(A.cpu()))


def test_every_svd_uses_the_accurate_driver():
    A, b = problem(3000, 6, 1e17)
    with standin.record() as seen:
        tuple(ts.lstsq(A, b, report=repr)), ts.lstsq(A, b, 1e-3), ts.svd(A), ts.leverage_scores(A)
    assert set(seen.svd_drivers) == {"gesvd"}


def test_a_float32_gram_matrix_stays_in_float32():
    A, b = problem(2**15, 32, 10.0, torch.float32)
    with standin.record() as seen:
        solution(A, b)
    largest = max(size for event in seen.events for _, size in event.get("operands", ()))
    assert largest == A.nbytes and seen.reads_of(A) < 3.01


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


def test_a_transform_of_a_model_size_waits_only_once():
    x = torch.randn(4, 1536, device="cuda")
    ts.fwht(x)
    with standin.record() as seen:
        ts.fwht(x)
    assert not seen.syncs


def test_the_iteration_seldom_waits():
    A, b = problem(2**13, 32, 1e10)
    with standin.record() as seen:
        ts.sketch_and_precondition(A, b)
    passes = sum("residual_kernel" in launch["name"] for launch in seen.launches)
    assert len(seen.syncs) <= passes / 5 and not decompositions(seen)
    assert not {"bmm", "linalg_cholesky_ex"} & set(seen.aten)
