"""Launch plans, and index arithmetic past 2^31 elements."""

import numpy as np
import pytest
import torch

from torchsketch.ops import entries
from torchsketch.ops.binaries import KERNELS

from .. import emulator
from ..emulator import A100, H100, RTX4090, T4, TINY
from ..support import assert_product, randn


@pytest.fixture
def plan(tmp_path):
    """The launches of an op, checked against the device's limits and not run."""
    path = tmp_path / "unused"
    path.write_bytes(bytes(64))

    def launches(op, **sizes):
        return emulator.execute(op, a=path, out=path, last_blocks=0, scale=1, **sizes)

    launches.path = path
    return launches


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
        ({**matrix(2**21, 32), "k": 2**11, "nnz": 1}, "owners"),
        ({**matrix(2**21, 64), "k": 2**13, "nnz": 1}, "gather"),
        ({**matrix(2**23, 256), "k": 2304, "nnz": 4}, "owners"),
        ({**matrix(2**23, 256), "k": 2**17, "nnz": 4}, "gather"),
        ({**matrix(2**33, 1), "k": 2, "nnz": 1}, "owners"),
        ({**matrix(2**21, 64, True), "k": 512, "nnz": 1}, "owners"),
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
    assert large.name == small.name == "owners"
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


@pytest.mark.parametrize("device", [A100, H100, RTX4090], ids=["A100", "H100", "RTX 4090"])
@pytest.mark.parametrize("n", [32, 128, 256])
@pytest.mark.parametrize("dtype", range(2))
def test_every_kernel_that_reads_a_fills_the_device(plan, device, n, dtype):
    sizes, unused = {"device": device, "dtype": dtype, **matrix(2**21, n)}, plan.path
    sparse = {"k": 2 * n * n, "nnz": 1, **sizes}
    launches = {
        "owners": plan("countsketch", k=8 * n + 256, nnz=4, **sizes),
        "scatter": plan("countsketch", kernel=KERNELS.index("scatter"), **sparse),
        "gather": plan("countsketch", kernel=KERNELS.index("gather"), **sparse),
        "srht": plan("srht", k=2 * n, bits=21, **sizes),
        "residual": plan("residual", k=1, b=unused, x=unused, **sizes),
        "fwht": plan("fwht", outer=1, length=2**21, inner=n, **sizes),
    }
    for name, found in launches.items():
        grids = [launch.grid for launch in found if launch.name == name]
        assert grids and min(grids) >= device["multiprocessors"], name
