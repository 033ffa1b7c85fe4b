"""Each route by itself on hard input. It either declines, or gives LAPACK's answer."""

import pytest
import torch

import torchsketch as ts
from torchsketch.least_squares import solve as dispatch
from torchsketch.least_squares.job import Options
from torchsketch.least_squares.small import solve_by_shortcut
from torchsketch.ops import binaries
from torchsketch.plan import Plan, Probe, Route
from torchsketch.rows import ArrayRows

from ..conftest import native_only
from ..support import (
    backward_error,
    conditioned,
    error,
    gelsd,
    objective,
    radial_basis,
    randn,
    realistic,
    scaled_gelsd,
    solved,
)

D, N = 3000, 30


def with_dummies(dtype):
    A = randn(D, N, dtype=dtype)
    A[:, :5] = torch.cat([torch.ones(D, 1), torch.eye(4)[torch.arange(D) % 4]], 1)
    return A


def with_heavy_row(dtype):
    A = randn(D, N, dtype=dtype)
    A[1] *= torch.finfo(dtype).eps ** -0.5
    return A


def at_digits(digits, **options):
    return lambda dtype: conditioned(D, N, torch.finfo(dtype).eps ** -digits, dtype, **options)[0]


TALL = {
    "benign": at_digits(0.15),
    "half the digits": at_digits(0.5),
    "most of the digits": at_digits(0.75),
    "coherent": at_digits(0.4, coherence=1e-6),
    "realistic": lambda dtype: realistic(D, N, dtype),
    "graded columns": lambda dtype: randn(D, N, dtype=dtype) * torch.logspace(-5, 5, N),
    "a heavy row": with_heavy_row,
    "dummies": with_dummies,
    "smooth": lambda dtype: radial_basis(D, N, 0.5, dtype),
    "tiny": lambda dtype: randn(D, N, dtype=dtype) * torch.finfo(dtype).tiny ** 0.7,
}
ALL = len(TALL)
# The routes to try, the dtype, and the fewest matrices that the last of those routes has to solve.
CASES = [
    *(
        case
        for dtype in (torch.float32, torch.float64)
        for case in [
            ((Route.TSQR,), dtype, ALL),
            pytest.param((Route.NATIVE_TSQR,), dtype, ALL, marks=native_only),
            pytest.param((Route.NATIVE_GRAM,), dtype, ALL, marks=native_only),
            ((Route.GRAM_64,), dtype, 3),
            ((Route.GRAM_64, Route.DEPENDENT_COLUMNS), dtype, 1),
            ((Route.SAMPLED_CHOLQR,), dtype, 4),
            ((Route.SKETCHED_CHOLQR_64,), dtype, 7),
        ]
    ),
    ((Route.GRAM_SUMMARY,), torch.float32, ALL),
    ((Route.GRAM_32,), torch.float32, 2),
    ((Route.TWO_PASS_GRAM,), torch.float64, 2),
]


@pytest.fixture
def by_routes(monkeypatch):
    """Solves by these routes and then TSQR, and returns the route that gave the answer too."""
    tried, try_route, usual_plan = [], dispatch._try_route, dispatch.plan
    monkeypatch.setattr(
        dispatch, "_try_route", lambda route, *a: (try_route(route, *a), tried.append(route))[0]
    )

    def run(routes, A, b, ridge=None):
        plans = [Plan((*routes, Route.TSQR), Probe.ROWS)]
        monkeypatch.setattr(
            dispatch, "plan", lambda task: plans.pop() if plans else usual_plan(task)
        )
        rows = ArrayRows(A, b, A.dtype, A.device, None, ridge)
        return dispatch.solve(rows, Options()), tried[-1]

    return run


@pytest.mark.parametrize(("routes", "dtype", "fewest"), CASES, ids=str)
def test_a_tall_route(device, by_routes, routes, dtype, fewest):
    eps, taken = torch.finfo(dtype).eps, 0
    for name, make in TALL.items():
        torch.manual_seed(0)
        A = make(dtype)
        exact = A @ randn(N, dtype=dtype)
        b = torch.stack([exact, exact + exact.abs().max() * randn(D, dtype=dtype)], 1)
        found, route = by_routes(routes, A.to(device), b.to(device))
        if route is not routes[-1]:
            continue
        taken += 1
        A, b = (t.double() / A.abs().max() for t in (A, b))
        norms, x = A.norm(dim=0), found.x.cpu().double()
        cutoff = 4 * N**0.5 * eps
        rank = N - 1 if name == "dummies" else torch.linalg.matrix_rank(A / norms, rtol=cutoff)
        assert found.ranks() == rank, name
        for j in (0, 1):
            if rank == N:
                assert backward_error(A / norms, x[:, j] * norms, b[:, j]) < 10 * eps, name
            elif name == "dummies":
                assert error(x[:, j], gelsd(A, b[:, j], 1e-6)) < 100 * eps
            else:
                reference = scaled_gelsd(A, b[:, j], cutoff)
                ours, theirs = (objective(A, own, b[:, j]) ** 0.5 for own in (x[:, j], reference))
                assert ours < 1.001 * theirs + 200 * eps * b[:, j].norm()
    assert taken >= fewest


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    ("route", "ridge"), [(Route.DUAL, 0), (Route.DUAL, 1e-3), (Route.COMPRESSED, 1e-3)]
)
def test_a_wide_route(device, by_routes, dtype, route, ridge):
    eps, taken = torch.finfo(dtype).eps, 0
    for name, make in TALL.items():
        A, b = make(dtype)[:200].T.to(device), randn(N, 1, dtype=dtype, device=device)
        if name == "tiny":
            continue  # for which the reference underflows
        penalties = A.new_full((1,), ridge, dtype=torch.float64).expand(200) if ridge else None
        found, last = by_routes((route,), A, b, penalties)
        if last is not route:
            continue
        taken += 1
        U, sigma, Vh = torch.linalg.svd(A.cpu().double(), full_matrices=False)
        expected = Vh.T * (sigma / (sigma**2 + ridge)) @ (U.T @ b.cpu().double())
        condition = sigma[0] / (sigma[-1] + ridge**0.5)
        assert error(found.x, expected) < 2 * eps + 100 * 2**-52 * condition ** (1 + (ridge > 0)), (
            name
        )
    assert taken >= 4


@native_only
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("make", TALL.values(), ids=TALL)
def test_the_shortcut_gives_the_bits_of_the_general_way(device, dtype, make):
    A, b = make(dtype).to(device), randn(D, 1, dtype=dtype, device=device) * make(dtype).max()
    short = solve_by_shortcut(A, b)
    general = dispatch.solve(ArrayRows(A, b, dtype, A.device), Options())
    assert torch.equal(short.x, general.x) and torch.equal(short.ranks(), general.ranks())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", ["dummies", "smooth"])
def test_the_kernel_for_the_least_norm_agrees_with_torch(device, monkeypatch, dtype, name):
    A = torch.stack([TALL[name](dtype)[:100] for _ in range(9)]).to(device)
    b = A @ randn(N, 2, dtype=dtype, device=device)
    by_kernel = ts.lstsq(A, b)
    monkeypatch.setattr("torchsketch.ops.has_minimum_norm_kernel", lambda *_: False)
    by_torch = ts.lstsq(A, b)
    assert torch.equal(by_kernel.rank, by_torch.rank)
    # In float64, the last direction of a smooth spectrum is known to a digit or two.
    allowed = 1e-2 if (dtype, name) == (torch.float64, "smooth") else 10 * torch.finfo(dtype).eps
    assert error(by_kernel.solution, by_torch.solution) < allowed


@pytest.mark.skipif(not binaries.HAS_CPU, reason="is about a compiled kernel")
@pytest.mark.parametrize(
    ("dtype", "condition", "noise", "route", "passes"),
    [
        (torch.float32, 10, 1, "normal equations", 1),
        (torch.float32, 1e5, 1, "direct", 2),  # the Gram matrix was tried first
        (torch.float64, 10, 1, "normal equations", 2),  # and refined
        (torch.float64, 1e8, 1, "direct", 2),
        (torch.float64, 1e8, 0, "direct", 3),
    ],
)
def test_the_report_says_what_the_native_kernel_did(dtype, condition, noise, route, passes):
    A = conditioned(900, N, condition, dtype)[0]
    report = solved(A, A.sum(1) + noise * randn(900, dtype=dtype))[1]
    assert (report.route, report.passes) == (route, passes)


@pytest.mark.parametrize(
    ("ridge", "route"), [(1.0, "normal equations"), (1e-7, "householder"), (1e-10, "householder")]
)
def test_a_ridge_below_the_rounding_of_a_gram_matrix(device, monkeypatch, ridge, route):
    """The first blocks are faint, so the Gram matrix is given up only after it was begun."""
    monkeypatch.setattr("torchsketch.rows.base.block_height", lambda *_: 500)
    A, b, reports = radial_basis(3000, 50, 0.5), torch.randn(3000), []
    A[:1400] *= 1e-4
    stream = zip(A.split(700), b.split(700), strict=True)
    result = ts.streaming.lstsq(stream, ridge=ridge, device=device, report=reports.append)
    assert reports[0].route == route and result.rank == 50
    assert error(result.solution, ts.lstsq(A, b, ridge=ridge).solution) < 1e-4
