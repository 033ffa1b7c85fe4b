"""The properties that all sketches share."""

import itertools
import math

import pytest
import torch

import torchsketch as ts
from torchsketch.ops import binaries

from ..support import LAYOUTS, SKETCHES, assert_product, each_float, each_sketch, randn


@each_sketch
@each_float
def test_equals_its_dense_matrix_in_every_layout(backend, make, dtype):
    S = make(989, 37)
    dense = S.to_dense()
    for n in (1, 2, 16, 19, 64, 111):
        for layout in LAYOUTS.values():
            A = layout(randn(989, n, dtype=dtype, device=backend))
            before = A.clone()
            Y = S(A)
            assert Y.dtype == dtype and Y.device == A.device and torch.equal(A, before)
            assert_product(Y, dense @ A.cpu().double(), terms=989)


@each_sketch
@pytest.mark.parametrize(("d", "k", "n"), [(20_011, 64, 32), (4099, 700, 128), (257, 9, 1100)])
def test_sizes_that_take_threads_and_panels(backend, make, d, k, n):
    S, A = make(d, k), randn(d, n, device=backend)
    expected = S.to_dense() @ A.cpu()
    for layout in ("row-major", "column-major"):
        assert_product(S(LAYOUTS[layout](A)), expected, terms=d)


@each_float
@pytest.mark.parametrize("kernel", binaries.KERNELS[1:])
def test_each_countsketch_kernel(backend, kernel, dtype):
    for nnz, n in ((1, 128), (4, 70), (64, 3)):
        S, A = ts.SparseSign(3001, 500, nnz), randn(3001, n, dtype=dtype, device=backend)
        with binaries.forced_kernel(kernel):
            assert_product(S(A), S.to_dense() @ A.cpu().double())


@each_sketch
@pytest.mark.parametrize("threads", [1, 3, 8])
def test_the_number_of_threads_does_not_change_the_operator(make, threads):
    S, A, before = make(20_011, 40), randn(20_011, 24), torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        assert_product(S(A), S.to_dense() @ A, terms=20_011)
    finally:
        torch.set_num_threads(before)


@each_sketch
def test_parts_add_up(backend, make):
    S, A = make(3000, 50), randn(3000, 7, device=backend)
    cuts = [0, 0, 1, 127, 129, 1024, 2999, 3000, 3000]
    parts = [S(A[i:j], offset=i) for i, j in itertools.pairwise(cuts)]
    assert_product(sum(parts), S(A), terms=3000)
    assert_product(parts[4], S.to_dense()[:, 129:1024] @ A[129:1024].cpu(), terms=3000)


@each_sketch
@each_float
def test_adjoint(backend, make, dtype):
    S = make(989, 37)
    for shape in ((37,), (37, 19), (2, 37, 3)):
        Y = randn(*shape, dtype=dtype, device=backend)
        assert_product(S.adjoint(Y), S.to_dense().T @ Y.cpu().double())


@each_sketch
def test_adjoint_identity(device, make):
    S = make(100_003, 20)
    x, y = (randn(size, dtype=torch.complex128, device=device) for size in (100_003, 20))
    torch.testing.assert_close(torch.vdot(S(x), y), torch.vdot(x, S.adjoint(y)), rtol=1e-11, atol=0)


@each_sketch
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128, torch.complex64], ids=str)
def test_vectors_batches_and_other_axes(device, make, dtype):
    S, X = make(50, 9), randn(2, 3, 50, 4, dtype=dtype, device=device)
    dense = S.to_dense(dtype, device)
    assert_product(S @ X, dense @ X)
    assert_product(S @ X[0, 0, :, 0], dense @ X[0, 0, :, 0])
    assert_product(S(X.mH, dim=-1), X.mH @ dense.T)  # lazily conjugated, if complex
    assert_product(S(X.movedim(2, 1), dim=1), (dense @ X).movedim(2, 1))
    assert_product(S.adjoint(S(X).mT, dim=-1), (dense.T @ dense @ X).mT)
    assert S(X[:0]).shape == (0, 3, 9, 4) and S(X[..., :0]).shape == (2, 3, 9, 0)


@each_sketch
def test_a_lazily_negated_view(device, make):
    S, X = make(50, 9), randn(50, 4, dtype=torch.complex128, device=device)
    assert X.conj().imag.is_neg()
    assert_product(S(X.conj().imag), -S(X.imag))


@each_sketch
def test_no_rows_and_one_row(device, make):
    assert make(0, 1)(torch.ones(0, 2, device=device)).tolist() == [[0, 0]]
    S = make(1, 1)
    assert_product(S(torch.ones(1, 1, device=device)), S.to_dense())


@each_sketch
def test_norms_are_kept_on_average(make):
    """|Sx|^2 has variance at most 2 / k a stage, and the mean may be five deviations off."""
    x, k, seeds = randn(200).abs(), 16, 400
    mean = sum(make(200, k, seed=seed)(x).square().sum() for seed in range(seeds)) / seeds
    assert abs(mean / x.square().sum() - 1) < 5 * math.sqrt(2 * (1 / k + 1 / (8 * k)) / seeds)


def _distortion_bounds(name, n, k):
    """Bounds on the singular values of S U that fail with probability under 1e-3."""
    gaussian = math.sqrt(n / k) + math.sqrt(2 * math.log(2e3) / k)  # Davidson and Szarek
    if name == "GaussianSketch":
        return 1 - gaussian, 1 + gaussian
    # The others have E|U^T S^T S U - I|_F^2 <= (n^2 + n) / k a stage. Markov's inequality.
    error = math.sqrt(1e3 * (n * n + n) / k * (1.125 if name.startswith("count_") else 1))
    return math.sqrt(1 - error), math.sqrt(1 + error)


@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.parametrize("coherent", [False, True])
def test_distortion_is_within_the_bounds_of_theory(device, name, coherent):
    d, (n, k) = 2**16, (16, 512) if name == "GaussianSketch" else (2, 2**14)
    if name == "count_gauss":  # the stages' bounds multiply
        S, n = ts.MultiSketch(ts.CountSketch(d, 2**15), ts.GaussianSketch(2**15, 512)), 2
        stages = (
            _distortion_bounds("CountSketch", n, 2**15),
            _distortion_bounds("GaussianSketch", n, 512),
        )
        low, high = (a * b for a, b in zip(*stages, strict=True))
    else:
        S, (low, high) = SKETCHES[name](d, k), _distortion_bounds(name, n, k)
    U = torch.eye(d, n).double() if coherent else torch.linalg.qr(randn(d, n) + 3).Q
    sigma = torch.linalg.svdvals(S(U.to(device)))
    assert low < sigma.min() and sigma.max() < high


@each_sketch
def test_a_seed_is_all_that_matters(make):
    state = torch.get_rng_state()
    first = make(99, 9, seed=3).to_dense()
    assert torch.equal(torch.get_rng_state(), state)
    torch.rand(5)
    assert torch.equal(make(99, 9, seed=3).to_dense(), first)
    assert not torch.equal(make(99, 9, seed=4).to_dense(), first)


def test_no_seed_draws_one_from_torch():
    torch.manual_seed(1)
    S, other = (ts.MultiSketch.count_gauss(99, 3, seed=None) for _ in range(2))
    torch.manual_seed(1)
    assert ts.CountSketch(9, 3, seed=None).seed == S.seed != other.seed
    assert torch.equal(ts.MultiSketch.count_gauss(99, 3, seed=S.seed).to_dense(), S.to_dense())


@each_sketch
def test_deterministic_mode_repeats_bit_for_bit(device, make, deterministic):
    S, A = make(50_000, 16), randn(50_000, 8, dtype=torch.float32, device=device)
    Y = S(A)
    assert torch.equal(S(A), Y) and torch.equal(S.adjoint(Y), S.adjoint(Y))


@pytest.mark.parametrize("factory", [ts.MultiSketch.count_gauss, ts.MultiSketch.count_srht])
def test_the_papers_multisketches(factory):
    S = factory(5000, 20)
    assert [stage.shape for stage in S.stages] == [(800, 5000), (40, 800)]
    assert factory(5000, 1).shape == (16, 5000)
    first, second = S.stages
    assert_product(S.to_dense(), second.to_dense() @ first.to_dense())
    assert torch.equal(ts.MultiSketch(ts.MultiSketch(first), second).to_dense(), S.to_dense())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ts.CountSketch(-1, 4), ValueError, "d must be"),
        (lambda: ts.CountSketch(9, 0), ValueError, "k must be"),
        (lambda: ts.CountSketch(9, 2**31), ValueError, "2147483647"),
        (lambda: ts.CountSketch(9.0, 4), TypeError, "d must be an integer"),
        (lambda: ts.CountSketch(9, 4, seed=-1), ValueError, "seed"),
        (lambda: ts.SparseSign(9, 4), ValueError, "nnz, with k = 4"),
        (lambda: ts.SRHT(9, 17), ValueError, "at most 16"),
        (lambda: ts.MultiSketch(), ValueError, "at least one"),
        (lambda: ts.MultiSketch(torch.eye(3)), TypeError, "must be a sketch"),
        (lambda: ts.MultiSketch(ts.SRHT(9, 4), ts.SRHT(5, 2)), ValueError, "gives 4 rows"),
        (lambda: ts.MultiSketch.count_gauss(9, 10**5), ValueError, "32767"),
        (lambda: ts.SRHT(9, 4)(torch.ones(8, 2)), ValueError, "d = 9 rows"),
        (lambda: ts.SRHT(9, 4)(torch.ones(8), offset=2), ValueError, "past d = 9"),
        (lambda: ts.SRHT(9, 4)(torch.ones(8), offset=-1), ValueError, "offset"),
        (lambda: ts.SRHT(9, 4)(torch.ones(9), dim=1), ValueError, "dim"),
        (lambda: ts.SRHT(9, 4)(torch.ones(9).to(torch.float8_e5m2)), TypeError, "float8"),
        (lambda: ts.SRHT(9, 4)(["a"] * 9), TypeError, "must hold numbers"),
        (lambda: ts.SRHT(9, 4)(torch.tensor(1.0)), ValueError, "scalar"),
        (lambda: ts.SRHT(9, 4).adjoint(torch.ones(9)), ValueError, "k = 4 rows"),
        (lambda: ts.SRHT(2**40, 2**10).to_dense(), ValueError, "limit is"),
        (lambda: ts.SRHT(2**50, 4).adjoint(torch.ones(4)), ValueError, "limit is"),
        (lambda: ts.CountSketch(1, 2**30)(torch.ones(1, 2**20)), ValueError, "limit is"),
        (lambda: ts.GaussianSketch(1, 2**30)(torch.ones(1, 2**20)), ValueError, "limit is"),
    ],
)
def test_bad_input_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
