"""Ops, modules and solvers inside a PyTorch program."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounter
from torch.autograd import forward_ad
from torch.utils.data import DataLoader

import torchsketch as ts
from torchsketch.ops.plain import KERNELS
from torchsketch.ops.rules import FAKES

from ..conftest import ON_STANDIN, needs_gpu
from ..optional import needs
from ..support import SKETCHES, SOLVERS, assert_product, each, each_sketch, error, randn

ops = torch.ops.sketch


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def samples(device):
    A = randn(32, 3, dtype=torch.float32, device=device)
    rows, signs = torch.randint(5, (32,), device=device), A[:, 0] > 0
    coo, csr = A.to_sparse(), A.to_sparse_csr()
    found = {
        "countsketch": (A.half(), rows, signs, 5),
        "fwht": (A.T, 1, 0.5),
        "_signed_fwht": (A.T, 0.5, 32, 7, True),
        "_sparse_sign": (A.bfloat16(), 5, 2, 7, 9),
        "_sparse_sign_adjoint": (A, 11, 2, 7, 9),
        "_sparse_sign_coo": (coo.values().clone(), *coo.indices().clone(), 3, 5, 2, 7, 9),
        "_srht": (A, 5, 6, 7, 9),
        "_srht_adjoint": (A, 11, 6, 7, 9),
        "_gaussian": (A.half(), 5, 7, 9),
        "_gaussian_adjoint": (A, 11, 7, 9),
        "_gaussian_tile": (A, 5, 11, 7, 9),
        "_draw": (rows, 1, 2, 3),
        "_product": (A[:4].T.double(), A.view(8, 4, 3)),
    }
    b, x, w = A[:, :2].clone(), randn(3, 2, device=device), randn(32, device=device).abs()
    suffix = "_cuda" * A.is_cuda
    found[f"_fold{suffix}"] = (A[None], b[None], w[None], None)
    found[f"_fold_solve{suffix}"] = (A, b, w, x[:, 0].abs(), 1e9, 2.0, 1e-15, 0.01, 0.0)
    found[f"_small_svd{suffix}"] = (x,)
    found["_solve"] = (A.double().requires_grad_(), b.double(), w, None)
    T, flags = randn(1, 4, 5, device=device).triu(), rows[:1].int() * 0 + 1
    found[f"_least_norm{suffix}"] = (T, flags, x[None].clone(), 0.1, 0.0, 64.0, 1e4, 8.0, 1e-15)
    if A.is_cuda:
        for name in KERNELS:
            flag = (True,) * (name in ("countsketch", "_sparse_sign"))
            found[f"_{name.lstrip('_')}_cuda"] = (*found[name], *flag)
        found["_residual_sums_cuda"] = (A[None], b[None], x[None], w[None])
        data = A.double(), b.double(), w, None
        found["_fold_refine_cuda"] = (*data, x, x[0].clone(), flags[0] * 16)
        found["_batched_qr_cuda"] = (A.view(2, 16, 3), True)
        data = A.half(), b, w, A[0, [0, 1, 2, 0, 1]].double()
        bounds, sums = rows[:6].int(), randn(5, 6, device=device)
        products = torch.ones(48, 48, dtype=torch.int32, device=device)
        found["_gram_cuda"] = (*data, True)
        found["_gram_survey_cuda"] = (*data, 16, 1e-6)
        found["_gram_join_cuda"] = (products, 0, bounds, sums)
        found["_gram_again_cuda"] = (*data, False, bounds[0] + 1, sums)
        found["_gram_solve_cuda"] = (A, b, w, None, False, 1e3, 1e6, 1e-10, 0.0)
    else:
        arrays = [t.clone() for t in (csr.values(), csr.crow_indices(), csr.col_indices())]
        found["_sparse_sign_csr"] = (*arrays, 3, 5, 2, 7, 9)
        found["_sparse_sums"] = (*arrays, b, x, w, True)
        found["_normal_sums"] = (A, b, x, w, A[:3].clone(), True, False)
        found["_shifted_gram"] = (A, b, w, A[0, [0, 1, 2, 0, 1]], False)
        found["_grouped_gram"] = (A, b, w, rows, 6)
        found["_sparse_sign_of_rows"] = (A.T, 5, 2, 7)
        found["_srht_of_rows"] = (A.T, 5, 5, 7)
        found["_sparse_sign_pieces"] = ([A, A[:7]], [3, 90], 5, 2, 7)
        found["_divide"] = found["_multiply"] = (A.clone(), A, A[:3].triu())
        found["_small_qr"] = (A, True)
        found["_kronecker"] = (randn(2, 256), A[:4, :1].expand(4, 4) > 0, 0.5)
        found["_paley"] = (12, A.device)
    return found


def test_every_op_has_its_rules():
    names = {
        name.removeprefix("sketch::")
        for name in torch._C._dispatch_get_all_op_names()
        if name.startswith("sketch::")
    }
    others = "residual_sums", "fold", "fold_solve", "small_svd", "least_norm", "batched_qr"
    others += ("fold_refine",)
    others += "gram", "gram_survey", "gram_slice", "gram_join", "gram_again", "gram_solve"
    on_cuda = {f"_{name.lstrip('_')}_cuda" for name in (*KERNELS, *others)}
    assert names == {*FAKES, "_paley", "_solve"} == {*samples("cpu"), *on_cuda, "_refuse"}
    assert {name for name in names if not name.startswith("_")} == {"countsketch", "fwht"}


@needs("expecttest")
def test_opcheck(device):
    for name, arguments in samples(device).items():
        assert set(torch.library.opcheck(getattr(ops, name), arguments).values()) == {"SUCCESS"}


class Everything(nn.Module):
    def __init__(self):
        super().__init__()
        self.sketches = nn.ModuleList(make(64, 8) for make in SKETCHES.values())

    def forward(self, X):
        parts = [S(X) + S(X.mT, dim=-1).mT + S.adjoint(S @ X)[..., :8, :] for S in self.sketches]
        return torch.cat([*parts, ts.fwht(X, -2, 0.125)], dim=-2)


@pytest.mark.parametrize("compiler", ["aot_eager", "inductor"])
def test_compile_with_gradients(device, compiler):
    if ON_STANDIN and compiler == "inductor":
        pytest.skip("the stand-in runs no Triton")
    model, X = Everything(), randn(64, 3, device=device).requires_grad_()
    compiled = torch.compile(model, fullgraph=True, backend=compiler)
    torch.testing.assert_close(compiled(X), model(X))
    gradients = [torch.autograd.grad(f(X).square().sum(), X) for f in (compiled, model)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("dtype", [torch.float16, torch.complex64], ids=str)
def test_compile_with_batches_and_other_dtypes(device, dtype):
    model, X = Everything(), randn(2, 64, 3, dtype=dtype, device=device)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager", dynamic=True)
    torch.testing.assert_close(compiled(X), model(X))


@pytest.mark.parametrize("base", [None, "given"])
def test_one_graph_for_a_length_that_is_no_power_of_two(device, base):
    x = randn(3, 768, dtype=torch.float32, device=device)
    H = None if base is None else ts.fwht(torch.eye(12, device=device))
    compiled = torch.compile(ts.fwht, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(x, base=H), ts.fwht(x, base=H))


def gradient_of(model):
    return torch.func.grad(lambda X: model(X).square().sum())


@pytest.mark.parametrize(
    ("wrap", "fullgraph"),
    [
        (torch.vmap, True),
        (gradient_of, torch.__version__ >= "2.13"),
        (lambda f: torch.vmap(gradient_of(f)), False),
    ],
    ids=["vmap", "grad", "both"],
)
def test_compile_around_torch_func(device, wrap, fullgraph):
    # In torch 2.10, compiled vmap fails on the repr of any module that has children.
    f, X = wrap(Everything().forward), randn(2, 64, 3, device=device)
    torch.testing.assert_close(torch.compile(f, fullgraph=fullgraph, backend="aot_eager")(X), f(X))


@each_sketch
def test_a_new_offset_does_not_recompile(device, make):
    S, A, counter = make(64, 8), randn(8, 3, device=device), CompileCounter()
    compiled = torch.compile(lambda A, i: S(A, offset=i), fullgraph=True, backend=counter)
    for offset in range(0, 57, 8):
        torch.testing.assert_close(compiled(A, offset), S(A, offset=offset))
    assert counter.frame_count <= 2
    with pytest.raises(torch._dynamo.exc.Unsupported):  # how a full graph reports any error
        compiled(A, 60)
    with pytest.raises(ValueError, match="past d = 64"):
        torch.compile(lambda A, i: S(A, offset=i), backend="eager", dynamic=True)(A, 60)


@pytest.mark.parametrize("strict", [False, True])
def test_export(device, strict):
    model, X = Everything(), randn(64, 3, device=device)
    program = torch.export.export(
        model, (X,), dynamic_shapes=({1: torch.export.Dim.DYNAMIC},), strict=strict
    )
    X = randn(64, 5, device=device)
    torch.testing.assert_close(program.module()(X), model(X))


def test_vmap(device):
    model, X = Everything(), randn(64, 4, 3, device=device)
    torch.testing.assert_close(torch.vmap(model, in_dims=1)(X), model(X.movedim(1, 0)))
    torch.testing.assert_close(torch.vmap(ts.fwht, in_dims=1)(X[..., 0]), ts.fwht(X[..., 0].T))
    rows, signs = torch.randint(5, (4, 64), device=device), X[:, 0, 0] > 0
    for dims, listed in [((1, None, None, None), rows[0]), ((1, 0, None, None), rows)]:
        expected = [ops.countsketch(X[:, i], listed.expand(4, 64)[i], signs, 5) for i in range(4)]
        torch.testing.assert_close(
            torch.vmap(ops.countsketch, dims)(X, listed, signs, 5), torch.stack(expected)
        )


def test_inference_mode_and_autocast(device):
    model, X = Everything(), torch.randn(64, 3, device=device)
    expected, solution = model(X), ts.lstsq(X, X[:, 0]).solution
    for context in (torch.inference_mode(), torch.autocast(device.type, dtype=torch.bfloat16)):
        with context:
            torch.testing.assert_close(model(X), expected)
            torch.testing.assert_close(ts.lstsq(X, X[:, 0]).solution, solution)


@needs_gpu
def test_a_cuda_graph_captures_every_sketch():
    model, X = Everything(), randn(64, 3, device="cuda")
    model(X)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        Y = model(X)
    X.normal_()
    graph.replay()
    torch.testing.assert_close(Y, model(X))


@each(SOLVERS)
def test_solvers_in_compiled_code(device, solve):
    A, b = randn(900, 4, device=device), randn(900, device=device)
    compiled = torch.compile(lambda A, b: solve(2 * A, b) + 1, backend="aot_eager")
    assert error(compiled(A, b), solve(2 * A, b) + 1) < 1e-14
    with pytest.raises(torch.linalg.LinAlgError, match="A contains NaN"):
        compiled(A * torch.nan, b)


@each_sketch
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_gradcheck(device, make, dtype):
    S, X = make(20, 4), randn(2, 8, 2, dtype=dtype, device=device).requires_grad_()
    options = {"fast_mode": True, "nondet_tol": 1e-12}
    for f in (
        lambda X: S(X, offset=5),
        lambda X: S.adjoint(X[:, :4]),
        lambda X: ts.fwht(X, 1, 0.3),
    ):
        assert torch.autograd.gradcheck(f, X, check_forward_ad=True, **options)
        assert torch.autograd.gradgradcheck(f, X, **options)


@each_sketch
def test_torch_func(device, make):
    S, X = make(20, 4), randn(3, 20, device=device)
    dense = S.to_dense(device=device)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(jacobian(S)(X[0]), dense)
    expected = dense.sum(0).expand(3, 20)
    torch.testing.assert_close(torch.func.grad(lambda X: torch.vmap(S)(X).sum())(X), expected)
    torch.vmap(S)(X.requires_grad_()).sum().backward()
    torch.testing.assert_close(X.grad, expected)


@each_sketch
def test_nothing_is_saved_and_half_gradients_flow(device, make):
    S, A, saved = make(20, 4), randn(20, 2, dtype=torch.float16, device=device), []
    assert S(A).grad_fn is None
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda t: t):
        Y = S(A.requires_grad_())
        ops.fwht(A)
    Y.sum().backward()
    assert not saved
    assert_product(A.grad, S.to_dense().sum(0)[:, None].expand(20, 2))


WITHOUT_GRADIENT = {
    "fwht": lambda A: ops.fwht(A),
    "countsketch": lambda A: ops.countsketch(A, (A[:, 0] > 0).long(), A[:, 1] > 0, 2),
    "sparse A": lambda A: ts.lstsq(torch.eye(30, 4).to(A.device).to_sparse(), A[:, 0]).residuals,
    "rand_cholqr": lambda A: ts.rand_cholqr(A)[1],
    "leverage_scores": ts.leverage_scores,
    "streaming": lambda A: (
        ts.streaming.lstsq([(A.detach(), A[:, 0].detach()), (A, A[:, 0])]).solution
    ),
}


@pytest.mark.parametrize("f", WITHOUT_GRADIENT.values(), ids=WITHOUT_GRADIENT)
def test_a_gradient_is_refused_and_never_dropped(device, f):
    A = randn(30, 4, device=device)
    assert not f(A).requires_grad
    for transform in (torch.func.grad, torch.func.jacfwd):
        with pytest.raises(RuntimeError, match="has no gradient"):
            transform(lambda A: f(A).sum())(A)
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="has no gradient"):
        f(forward_ad.make_dual(A, A))
    A.requires_grad_()
    for call in (f, torch.compile(f, backend="aot_eager")):
        loss = call(A).mul_(2).sum() + A.sum()
        with pytest.raises(RuntimeError, match="has no gradient"):
            loss.backward()


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=str)
def test_a_gradient_of_sparse_input_is_refused(device, layout):
    A = randn(9, 2, device=device).to_sparse(layout=layout).requires_grad_()
    with pytest.raises(RuntimeError, match="has no gradient"):
        ts.CountSketch(9, 4)(A).sum().backward()


def test_calls_from_several_threads(device):
    model, A = Everything(), randn(64, 5000, device=device)

    def work(seed):
        return (
            model(A),
            ts.sketch_and_solve(A.T, A[0] ** 2, seed=seed),
            ts.lstsq(A.T, A[1] ** 2).solution,
        )

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(
            list(pool.map(work, range(8))), [work(seed) for seed in range(8)]
        )


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_dataloader_workers(start):
    S, data = SKETCHES["count_srht"](20_000, 8), randn(3, 20_000, 16)
    expected = S(data)  # the parent has used its threads before it forks
    loader = DataLoader(
        data, None, num_workers=1, collate_fn=S, multiprocessing_context=start, timeout=120
    )
    torch.testing.assert_close(torch.stack(list(loader)), expected)


def test_matmul_is_never_taken_the_wrong_way_round():
    S, A = ts.SRHT(16, 4), randn(16, 4)
    torch.testing.assert_close(torch.compile(lambda A: S @ A, backend="eager")(A), S(A))
    for f in (lambda A: A @ S, torch.compile(lambda A: A @ S, backend="eager")):
        with pytest.raises(TypeError):
            f(A)
