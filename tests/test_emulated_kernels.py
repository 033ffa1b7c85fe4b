"""The shipped CUDA source, run on the host, against the CPU ops."""

import itertools

import pytest
import torch

from . import emulator
from .emulator import H100, T4, TINY
from .support import FLOATS, LAYOUTS, assert_product, each_float, randn

ops = torch.ops.sketch
each_kernel = pytest.mark.parametrize("kernel", ["scatter", "shared", "gather"])
LAUNCHED = {"scatter": "scatter", "shared": "scatter_shared", "gather": "gather"}
SEED = -(2**62) - 5


def names(launches):
    return [launch.name for launch in launches]


def varied():
    """Another device and another order of threads for each case."""
    devices = itertools.cycle([H100, TINY, T4, TINY])
    return ({"device": device, "order": order % 5} for order, device in enumerate(devices))


@each_float
@each_kernel
def test_countsketch_in_every_layout(kernel, dtype):
    shapes = [(989, 1), (989, 2), (333, 19), (257, 32), (111, 111), (1, 8), (40, 300)]
    cases = zip(itertools.product(LAYOUTS.values(), shapes), varied(), strict=False)
    for i, ((layout, shape), options) in enumerate(cases):
        A, k, nnz = layout(randn(*shape, dtype=dtype)), (37, 5, 64)[i % 3], (1, 5)[i % 2]
        Y, launches = emulator.countsketch(A, k, kernel, nnz=nnz, seed=SEED, offset=i, **options)
        assert LAUNCHED[kernel] in names(launches)
        assert_product(Y, ops._sparse_sign(A.double(), k, nnz, SEED, i), terms=2000)


@each_kernel
@pytest.mark.parametrize("index", [torch.int32, torch.int64], ids=str)
def test_listed_rows_that_are_out_of_range_are_skipped(kernel, index):
    A, k = randn(5000, 6), 256
    rows, signs = torch.randint(k, (5000,), dtype=index), torch.rand(5000) < 0.5
    rows[:4] = torch.tensor([k, -1, 2**31 - 1, torch.iinfo(index).min])
    Y, _ = emulator.countsketch(A, k, kernel, indices=rows, signs=signs, order=2)
    assert_product(Y, ops.countsketch(A[4:], rows[4:], signs[4:], k))


@each_kernel
@pytest.mark.parametrize(("k", "nnz"), [(1, 1), (64, 64)])
def test_contention(kernel, k, nnz):
    A = randn(3000, 3)
    Y, _ = emulator.countsketch(A, k, kernel, nnz=nnz, order=3)
    assert_product(Y, ops._sparse_sign(A, k, nnz, 0, 0), terms=3000)


@pytest.mark.parametrize(("k", "passes"), [(200, 1), (2048, 2), (70_001, 3)])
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


def test_only_the_gather_gives_the_same_bits_in_any_order():
    A = randn(5000, 8, dtype=torch.float32)

    def results(**options):
        return [emulator.countsketch(A, 7, nnz=1, order=i, **options)[0] for i in range(3)]

    first, *others = results(deterministic=1)
    assert all(torch.equal(first, other) for other in others)
    first, *others = results(kernel="scatter")
    assert not any(torch.equal(first, other) for other in others)


@pytest.mark.parametrize("dtype", FLOATS[:2], ids=str)
def test_adjoint(dtype):
    for n, nnz, options in zip((1, 4, 19, 64), (1, 4, 7, 9), varied(), strict=False):
        Y = randn(23, n, dtype=dtype)
        X, _ = emulator.adjoint(Y, 301, nnz=nnz, seed=SEED, offset=2**32 - 9, **options)
        assert_product(X, ops._sparse_sign_adjoint(Y.double(), 301, nnz, SEED, 2**32 - 9))


@each_float
def test_fwht_of_every_length(dtype):
    for bits, options in zip(range(17), varied(), strict=False):
        x = randn(3 if bits < 13 else 1, 2**bits, 1, dtype=dtype)
        y, _ = emulator.fwht(x, scale=0.25, **options)
        assert_product(y, ops.fwht(x.double(), 1, 0.25))


@each_float
def test_fwht_along_an_inner_axis(dtype):
    shapes = [
        (2, 4, 2),
        (5, 8, 3),
        (1, 512, 19),
        (3, 64, 32),
        (1, 2, 9000),
        (1, 1, 7),
        (1, 2048, 24),
    ]
    for shape, options in zip(shapes, varied(), strict=False):
        x = LAYOUTS["misaligned" if shape[1] == 64 else "row-major"](randn(*shape, dtype=dtype))
        assert_product(emulator.fwht(x, **options)[0], ops.fwht(x.double(), 1))


@pytest.mark.parametrize(("dtype", "bits"), [(torch.float64, 17), (torch.float16, 17)], ids=str)
def test_fwht_in_three_passes(dtype, bits):
    x = randn(1, 2**bits, 17 if dtype == torch.float16 else 9, dtype=dtype) / 64
    y, launches = emulator.fwht(x, order=2)
    assert len(launches) == 3
    assert_product(y, ops.fwht(x.double(), 1))


@each_float
def test_srht_in_every_layout(dtype):
    shapes = [(989, 1, 16), (1500, 19, 38), (700, 32, 300), (1, 3, 1), (300, 2, 1500), (111, 40, 3)]
    for i, (layout, options) in enumerate(zip(list(LAYOUTS.values()) * 2, varied(), strict=False)):
        d, n, k = shapes[i % len(shapes)]
        A, offset = layout(randn(d, n, dtype=dtype)), (0, 77, 2**40 - 100)[i % 3]
        Y, _ = emulator.srht(A, k, bits=41, seed=SEED, offset=offset, **options)
        assert_product(Y, ops._srht(A.double(), k, 41, SEED, offset))


def test_srht_in_parts_gives_the_same_bits_in_any_order():
    A = randn(3000, 20, dtype=torch.float32)
    (Y, launches), (again, _) = (emulator.srht(A, 8, bits=12, order=order) for order in (0, 2))
    assert names(launches) == ["srht", "sum_parts"] and torch.equal(Y, again)
    assert_product(Y, ops._srht(A.double(), 8, 12, 0, 0))


def test_srht_of_less_than_a_tile():
    A = randn(3, 2)
    assert_product(emulator.srht(A, 4, bits=2)[0], ops._srht(A, 4, 2, 0, 0))


@pytest.mark.parametrize("dtype", FLOATS[:2], ids=str)
def test_gaussian_tiles_have_the_bits_of_the_cpu(dtype):
    out = torch.zeros(19, 111, dtype=dtype)
    sizes = {"k": 19, "length": 111, "offset": 2**32 - 50, "dtype": FLOATS.index(dtype)}
    tile, _ = emulator.run("gaussian", out, seed=SEED, device=TINY, **sizes)
    assert torch.equal(tile, ops._gaussian_tile(out, 19, 111, SEED, 2**32 - 50))


def test_draw():
    indices, out = torch.randint(2**62, (989,)), torch.zeros(989, 4, dtype=torch.int64)
    words, _ = emulator.run("draw", out, indices=indices, length=989, k=5, channel=7, device=TINY)
    assert torch.equal(words, ops._draw(indices, 7, 5, 0))
