"""How often a call waits for the device, by torch's own count and by the stand-in's."""

import contextlib
import warnings

import pytest
import torch

import torchsketch as ts

from ..conftest import ON_STANDIN
from ..support import each_sketch, randn

pytestmark = pytest.mark.cuda
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
# The fold, a Gram matrix or Householder's method, a sketch, the dual, and batches of them.
SHAPES = [
    (300, 5),
    (200, 70),
    (3400, 70),
    (6, 40),
    (9, 50, 4),
    (9, 80, 50),
    (32, 25, 64),
    (32, 5, 300),
]


def _recording():
    if not ON_STANDIN:
        return contextlib.nullcontext()
    import standin

    return standin.record()


def waits(work):
    """Of a second call, since the first may load libraries."""
    work()
    with warnings.catch_warnings(record=True) as caught, _recording() as seen:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            work()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    by_torch = sum("called a synchronizing" in str(warning.message) for warning in caught)
    return max(by_torch, len(seen.syncs)) if ON_STANDIN else by_torch


def test_torch_reports_a_wait():
    x = torch.ones(1, device="cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        with pytest.raises(RuntimeError, match="synchronizing"):
            x.item()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert waits(x.item) == 1


@each_sketch
def test_a_sketch_never_waits(make):
    S, A = make(4096, 32), torch.randn(4096, 8, device="cuda", requires_grad=True)
    assert waits(lambda: S.adjoint(S(A)).sum().backward()) == 0


@pytest.mark.parametrize("length", [128, 768, 1536, 2**16])
def test_a_transform_never_waits(length):
    x = torch.randn(2, length, device="cuda", requires_grad=True)
    assert waits(lambda: ts.fwht(x).sum().backward()) == 0


@each_dtype
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("option", ["plain", "ridge", "weights"])
def test_lstsq_ex_and_its_gradient_never_wait(dtype, shape, option):
    A = randn(shape, dtype=dtype, device="cuda").requires_grad_()
    b = randn(*shape[:-1], 2, dtype=dtype, device="cuda")
    options = {"plain": {}, "ridge": {"ridge": 0.1}, "weights": {"weights": b[..., 0].abs()}}
    assert waits(lambda: ts.lstsq_ex(A, b, **options[option])[0].sum().backward()) == 0


@pytest.mark.parametrize(
    ("solve", "shape", "most"),
    [
        (ts.lstsq, (4096, 16), 1),
        (ts.lstsq, (100, 50, 3), 1),
        (ts.lstsq, (8192, 64), 2),
        (ts.sketch_and_solve, (8192, 64), 1),
        (ts.rand_cholqr_lstsq, (8192, 64), 3),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_the_other_solvers_seldom_wait(solve, shape, most):
    A, b = randn(shape, device="cuda"), randn(*shape[:-1], 1, device="cuda")
    assert 1 <= waits(lambda: solve(A, b)) <= most


@each_dtype
@pytest.mark.parametrize("groups", [None, 3])
@pytest.mark.parametrize("n", [6, 70])
def test_an_accumulator_never_waits_for_its_rows(dtype, groups, n):
    A, b = randn(4, 90, n, dtype=torch.bfloat16, device="cuda"), randn(4, 90, 2, device="cuda")
    mask = b[..., 0] > 0
    labels = (b[..., 1] > 0).long() if groups else None
    acc, other = (ts.Accumulator(n, 2, groups=groups, dtype=dtype, device="cuda") for _ in range(2))

    def work():
        for each in (acc, other):
            each.update(A, b, weights=mask, group=labels)
        acc.decay(0.5)
        acc.merge(other)

    assert waits(work) == 0
