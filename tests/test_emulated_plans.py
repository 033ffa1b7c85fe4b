"""Launch plans, index arithmetic past 2^31 elements, and counted traffic."""

import numpy as np
import pytest
import torch

from torchsketch.ops import entries
from torchsketch.ops.binaries import KERNELS

from . import emulator
from .emulator import H100, T4, TINY, traffic
from .support import FLOATS, assert_product, randn

each_width = pytest.mark.parametrize("n", traffic.WIDTHS)
each_wide_float = pytest.mark.parametrize("dtype", FLOATS[:2], ids=str)


@pytest.fixture
def plan(tmp_path):
    """The launches of an op, checked against the device's limits and not run."""
    path = tmp_path / "unused"
    path.write_bytes(bytes(64))
    return lambda op, **sizes: emulator.execute(
        op, a=path, out=path, last_blocks=0, scale=1, **sizes
    )


@pytest.fixture
def mapped(tmp_path):
    """float32 files with holes, which take no space where they are not written."""

    def make(name, *shape):
        return tmp_path / name, torch.from_numpy(
            np.memmap(tmp_path / name, np.float32, "w+", shape=shape)
        )

    return make


def matrix(d, n, by_columns=False):
    strides = (1, d) if by_columns else (n, 1)
    return {"rows": d, "cols": n, "row_stride": strides[0], "col_stride": strides[1]}


@pytest.mark.parametrize(
    ("sizes", "kernel"),
    [
        ({**matrix(2**23, 256), "k": 2**17, "nnz": 1}, "gather"),
        ({**matrix(2**21, 32), "k": 2**11, "nnz": 1}, "gather"),
        ({**matrix(2**23, 256), "k": 2304, "nnz": 4}, "scatter_shared"),
        ({**matrix(2**23, 256), "k": 2**17, "nnz": 4}, "gather"),
        ({**matrix(2**33, 1), "k": 2, "nnz": 1}, "scatter_shared"),
        ({**matrix(2**21, 64, True), "k": 512, "nnz": 1}, "scatter_shared"),
        ({**matrix(2**23, 256, True), "k": 2**17, "nnz": 1}, "scatter"),
        ({**matrix(1000, 32), "k": 2048, "nnz": 1}, "scatter"),
        ({**matrix(2**33, 1), "k": 2, "nnz": 1, "deterministic": 1}, "gather"),
        ({**matrix(2**21, 8), "k": 2**20, "nnz": 1, "kernel": KERNELS.index("shared")}, "scatter"),
    ],
)
def test_the_choice_of_kernel(plan, sizes, kernel):
    assert kernel in [launch.name for launch in plan("countsketch", **sizes)]


def test_less_shared_memory_gives_a_smaller_plan(plan):
    sizes = {**matrix(2**21, 64), "k": 768, "nnz": 4}
    large, small = (plan("countsketch", device=device, **sizes)[-1] for device in (H100, T4))
    assert large.name == small.name == "scatter_shared"
    assert small.shared_bytes <= T4["shared_bytes"] < large.shared_bytes
    sizes = {"outer": 1, "length": 2**14, "inner": 1}
    devices = T4, {**T4, "shared_bytes": 48 * 1024}
    assert [len(plan("fwht", device=device, **sizes)) for device in devices] == [1, 2]


@pytest.mark.parametrize("dtype", range(4))
def test_fwht_passes(plan, dtype):
    def passes(bits, outer=1, inner=1):
        return len(plan("fwht", dtype=dtype, outer=outer, length=2**bits, inner=inner, device=T4))

    assert passes(14 if dtype == 0 else 15, outer=2**18) == 1
    assert passes(23) <= 3 and passes(23, inner=256) <= 3 and passes(26, outer=64) <= 3


@pytest.mark.parametrize("dtype", range(4))
def test_plans_keep_within_a_small_device(plan, dtype):
    for d, n, k in [(2**23, 256, 512), (2**33, 1, 2**16), (64, 2**26, 33), (2**21, 5, 1)]:
        assert plan("srht", dtype=dtype, k=k, bits=33, device=TINY, **matrix(d, n))
        assert plan("countsketch", dtype=dtype, k=k, nnz=min(k, 64), device=T4, **matrix(d, n))


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("kernel", ["scatter", "shared", "gather", "srht"])
def test_a_past_2_32_elements(mapped, kernel, by_columns):
    (a, whole), (out, Y) = mapped("a", 40, 2**27), mapped("out", 16, 40)
    A = whole[:, :40].T if by_columns else whole[:, :40]
    A.copy_(randn(40, 40))
    options = {"a": a, "out": out, "k": 16, "offset": 2**33, **emulator.layout_of(A)}
    if kernel == "srht":
        emulator.execute("srht", bits=34, **options)
        assert_product(Y, torch.ops.sketch._srht(A.double(), 16, 34, 0, 2**33))
    else:
        emulator.execute("countsketch", kernel=KERNELS.index(kernel), nnz=2, **options)
        assert_product(Y, torch.ops.sketch._sparse_sign(A.double(), 16, 2, 0, 2**33))


def test_y_past_2_32_elements(mapped):
    (a, A), (out, Y) = mapped("a", 50, 64), mapped("out", 2**27, 64)
    A.copy_(randn(50, 64))
    sizes = {"k": 2**27, "nnz": 1, **emulator.layout_of(A)}
    emulator.execute("countsketch", a=a, out=out, skip="sum_parts", **sizes)
    ((buckets, signs),) = entries.sparse_entries(torch.arange(50), 2**27, 1, 0)
    assert buckets.max() * 64 > 2**32 and torch.equal(Y[buckets], A * signs[:, None])


@pytest.mark.parametrize("shape", [(2**23, 1024, 1), (1, 16, 2**29)])
def test_fwht_past_2_32_elements(mapped, shape):
    (a, x), (out, y) = mapped("a", *shape), mapped("out", *shape)
    x, y = x[-2:, :, -40:], y[-2:, :, -40:]
    x.copy_(randn(*x.shape))
    sizes = dict(zip(("outer", "length", "inner"), shape, strict=True))
    emulator.execute("fwht", a=a, out=out, dtype=1, scale=1, last_blocks=2, **sizes)
    assert_product(y, torch.ops.sketch.fwht(x.double(), 1))


@each_width
def test_gather_traffic(n):
    kernel, _, atomics = traffic.countsketch_traffic(n, torch.float64, "gather")
    assert atomics == 0
    assert 1 <= kernel <= kernel + traffic.sort_traffic(n) / (8 * n) <= 1.15
    assert 1 <= traffic.countsketch_traffic(n, torch.float32, "gather")[0] <= 1.15


def test_the_papers_kernel_makes_an_atomic_for_each_element():
    _, everything, atomics = traffic.countsketch_traffic(64, torch.float64, "scatter")
    assert atomics == 1 and 1.9 < everything < 2.1


@each_width
@each_wide_float
def test_srht_traffic(n, dtype):
    assert 1 <= traffic.srht_traffic(n, dtype) <= 1.15


@each_wide_float
@pytest.mark.parametrize("shape", [(1, 2**16, 1), (1, 2**11, 32), (1, 2**10, 256), (99, 256, 1)])
def test_fwht_traffic(shape, dtype):
    assert all(1 <= ratio <= 1.15 for ratio in traffic.fwht_traffic(shape, dtype))
