"""The solve that never waits."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchsketch as ts

from ..conftest import ON_STANDIN, needs_gpu
from ..support import backward_error, conditioned, error, gelsd, randn, scaled_gelsd

# The fold, Householder's method, a sketch, and the dual.
SHAPES = [(300, 5), (7, 7), (200, 130), (5400, 130), (6, 40)]
each_shape = pytest.mark.parametrize(("d", "n"), SHAPES)


@each_shape
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("digits", [0.1, 0.5, 0.7])
def test_backward_stable_at_any_condition(device, d, n, dtype, digits):
    eps = torch.finfo(dtype).eps
    condition = eps**-digits / (30 if n > 100 and dtype == torch.float32 else 1)
    A = conditioned(max(d, n), min(d, n), max(condition, 1), dtype)[0]
    A = (A if d >= n else A.T).to(device)
    b = torch.stack([A.sum(1), randn(d, dtype=dtype, device=device)], 1)
    x, info = ts.lstsq_ex(A, b)
    assert x.dtype == dtype and info.dtype == torch.int32 and info.shape == () and info == 0
    assert all(backward_error(A, x[:, j], b[:, j]) < 10 * eps for j in (0, 1))
    assert error(x[:, 0], gelsd(A, b[:, 0], 1e-17)) < 100 * eps * max(condition, 1)


@each_shape
@pytest.mark.parametrize("per_column", [False, True])
def test_weights_ridge_and_scale(device, d, n, per_column):
    A, b, w = randn(d, n), randn(d, 2), randn(d).abs()
    ridge = torch.arange(n).double() if per_column else torch.tensor(0.5).double()
    w[1] = 0
    expected = scaled_gelsd(A, b, weights=w, ridge=ridge)
    A[1] = torch.nan
    for scale in (1, 1e-120):
        A_s, b_s, w_s = (t.to(device) for t in (A * scale, b * scale, w))
        x, info = ts.lstsq_ex(A_s, b_s, ridge=(ridge * scale**2).to(device), weights=w_s)
        assert info == 0 and error(x, expected) < 1e-12


@each_shape
def test_info_marks_each_member_that_failed_and_no_other(device, d, n):
    A, b, w = randn(2, 3, d, n), randn(2, 3, d), torch.ones(2, 3, d)
    A[0, 1] = randn(d, 2) @ randn(2, n)
    A[0, 2, 1, 1], b[1, 0, 2], w[1, 2, 0] = torch.nan, torch.inf, -1
    A[1, 1], b[1, 1] = 1e-200 * A[1, 1], 1e200 * b[1, 1]
    x, info = ts.lstsq_ex(A.to(device), b.to(device), weights=w.to(device))
    bits = torch.tensor([[0, 1, 2], [2, 4, 2]])
    assert torch.equal(info.cpu() & bits, bits) and info[0, 0] == 0
    assert error(x[0, 0], gelsd(A[0, 0], b[0, 0])) < 1e-12


@pytest.mark.parametrize("shape", [(0, 5, 2), (5, 0), (0, 3), (2, 1, 9, 2)], ids=str)
def test_empty_and_broadcast_shapes(device, shape):
    A, b = randn(shape, device=device), randn(*shape[:-1], 2, device=device)
    x, info = ts.lstsq_ex(A, b)
    torch.testing.assert_close(x, ts.lstsq(A, b).solution)
    assert info.shape == shape[:-2] and not info.any()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("ridge_shape", [(), (4,)], ids=str)
@pytest.mark.parametrize(
    "shapes",
    [((9, 4), (9,)), ((2, 4), (2, 3)), ((9, 4), (3, 9, 2)), ((2, 1, 9, 4), (3, 9, 2))],
    ids=str,
)
def test_gradients(device, dtype, ridge_shape, shapes):
    def f(A, b, weights, ridge):
        return ts.lstsq_ex(A, b, ridge=ridge, weights=weights)[0]

    inputs = [randn(shape, dtype=dtype) for shape in shapes]
    inputs += [1 + randn(shape).abs() for shape in (shapes[0][-2:-1], ridge_shape)]
    inputs = [t.to(device).requires_grad_() for t in inputs]
    assert gradcheck(f, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(f, inputs, check_fwd_over_rev=True, fast_mode=True)


@each_shape
@pytest.mark.parametrize("scale", [1, 1e200])
def test_the_gradients_are_those_of_lstsq(device, d, n, scale):
    A, b = ((scale * randn(d, k, device=device)).requires_grad_() for k in (n, 2))
    found = (torch.autograd.grad(f(A, b)[0].sum(), (A, b)) for f in (ts.lstsq_ex, ts.lstsq))
    for ours, theirs in zip(*found, strict=True):
        assert error(scale * ours, scale * theirs) < 1e-9


def loss(A, b):
    x, info = ts.lstsq_ex(2 * A, b, ridge=0.1)
    return x.square().sum() + info.sum()


@pytest.mark.parametrize("heights", [(20, 33, 900), (3, 4)], ids=["tall", "wide"])
@pytest.mark.parametrize("compiler", ["aot_eager", "inductor"])
def test_one_graph_for_any_height(device, heights, compiler):
    if compiler == "inductor" and (ON_STANDIN or heights[0] == 3):
        pytest.skip("the stand-in runs no Triton, and once is enough")
    torch._dynamo.reset()
    compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend=compiler)
    for i, d in enumerate(heights):
        A, b = (randn(d, k, device=device).requires_grad_() for k in (6, 2))
        with torch.compiler.set_stance("fail_on_recompile" if i else "default"):
            found = [torch.autograd.grad(f(A, b), (A, b)) for f in (compiled, loss)]
        torch.testing.assert_close(*found)


@pytest.mark.parametrize("dynamic", [None, True])
def test_one_graph_for_a_ridge_that_changes(device, dynamic):
    torch._dynamo.reset()
    compiled = torch.compile(ts.lstsq_ex, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    A, b = randn(30, 4, device=device), randn(30, device=device)
    for ridge in (0.5, 2.0, 7.0):
        expected = torch.linalg.solve(A.T @ A + ridge * torch.eye(4, device=device), A.T @ b)
        torch.testing.assert_close(compiled(A, b, ridge=ridge)[0], expected)


@pytest.mark.parametrize("d", [20, 3])
def test_torch_func(device, d):
    A, b = randn(4, d, 5, device=device), randn(d, device=device)
    for transform in (
        lambda f: torch.vmap(f, (0, None))(A, b),
        lambda f: torch.vmap(torch.func.grad(lambda *a: f(*a).sum()), (0, None))(A, b),
        lambda f: torch.func.jacfwd(torch.func.jacfwd(f))(A[0], b),
        lambda f: torch.autograd.grad(
            torch.vmap(f, (0, None))(M := A.clone().requires_grad_(), b).sum(), M
        ),
    ):
        torch.testing.assert_close(
            transform(lambda A, b: ts.lstsq_ex(A, b)[0]), transform(lambda A, b: A.pinverse() @ b)
        )


def test_export(device):
    class Head(torch.nn.Module):
        def forward(self, A, b):
            return ts.lstsq_ex(A, b, ridge=0.5)

    rows = {0: torch.export.Dim("d", min=8)}
    given = randn(20, 3, device=device), randn(20, device=device)
    program = torch.export.export(Head(), given, dynamic_shapes=(rows, rows)).module()
    A, b = randn(77, 3, device=device), randn(77, device=device)
    assert error(program(A, b)[0], scaled_gelsd(A, b, ridge=0.5)) < 1e-13


@needs_gpu
@each_shape
def test_in_a_cuda_graph(d, n):
    A, b, graph = randn(d, n, device="cuda"), randn(d, device="cuda"), torch.cuda.CUDAGraph()
    ts.lstsq_ex(A, b, ridge=0.5)
    with torch.cuda.graph(graph):
        x, info = ts.lstsq_ex(A, b, ridge=0.5)
    A.copy_(randn(d, n))
    graph.replay()
    assert info == 0 and error(x, scaled_gelsd(A, b, ridge=0.5)) < 1e-12


def test_bad_arguments():
    A, b = randn(9, 2), randn(9)
    for arguments, options, kind, message in [
        ((A.numpy(), b), {}, TypeError, "dense tensor"),
        ((A.to_sparse(), b), {}, TypeError, "dense tensor"),
        ((A, b[1:]), {}, ValueError, "b must have shape"),
        ((A, b), {"ridge": -1}, ValueError, "negative"),
        ((A, b), {"weights": b[1:]}, ValueError, "weights must have shape"),
        ((A.expand(2, 9, 2), randn(3, 9, 1)), {}, ValueError, "broadcast"),
    ]:
        with pytest.raises(kind, match=message):
            ts.lstsq_ex(*arguments, **options)
