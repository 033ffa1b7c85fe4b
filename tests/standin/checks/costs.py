"""Counts what each kernel does for an element of A, and models its time on an H100 SXM.

    tests/standin/run python tests/standin/checks/costs.py

Times are in reads of A. The model takes each limit alone and at its peak, with no latency, so they
are lower bounds. Instructions are PTX's, of which ptxas removes some.

By default it gives the cost of further rows, from two short matrices on one multiprocessor.
`--whole` runs 2^21 rows on all of them, and so adds the cost of the result, in minutes.
"""

import argparse
import itertools
import os
import sys
from collections.abc import Callable
from typing import NamedTuple

os.environ.setdefault("STANDIN_SMS", "132" if "--whole" in sys.argv else "1")

import standin
import torch

import torchsketch as ts
from torchsketch.ops import cuda
from torchsketch.ops.binaries import forced_kernel

MULTIPROCESSORS = 132
BYTES_A_SECOND = 3.35e12
CYCLES_A_SECOND = MULTIPROCESSORS * 1.98e9  # at the boost clock
ISSUES_A_CYCLE = 4


class Cost(NamedTuple):
    memory: float  # sectors loaded and stored
    issue: float
    shared: float  # wavefronts of shared memory, and shuffles
    atomics: float  # sectors added to, which the L2 cache serves while Y fits it


def _residual(A: torch.Tensor) -> torch.Tensor:
    x = A.new_ones(A.shape[1], 1, dtype=torch.float64)
    return cuda.residual_sums(A, A.new_ones(len(A), 1), x, None)


def cases(n: int, whole: bool) -> dict[str, tuple[str, Callable[[torch.Tensor], torch.Tensor]]]:
    """Each with the kernel that it takes at 2^21 rows."""

    def of(S: ts.Sketch) -> Callable[[torch.Tensor], torch.Tensor]:
        return lambda A: S(A, offset=0)

    d = 2**21
    count = ts.CountSketch(d, 2 * n * n if whole else 64)
    return {
        "default sketch": ("shared", of(ts.SparseSign(d, 8 * n + 256, nnz=4))),
        "shared": ("shared", of(ts.CountSketch(d, 8 * n + 256))),
        "scatter": ("scatter", of(count)),
        "gather": ("gather", of(count)),
        "srht": ("auto", of(ts.SRHT(d, 2 * n))),
        "residual": ("auto", _residual),
    }


def cost(name: str, n: int, dtype: torch.dtype, by_columns: bool, whole: bool) -> Cost:
    kernel, apply = cases(n, whole)[name]

    def run(d: int) -> standin.Recording:
        A = torch.ones((n, d) if by_columns else (d, n), dtype=dtype, device="cuda")
        with forced_kernel(kernel), standin.record() as seen:
            apply(A.T if by_columns else A)
        return seen

    d = 2**21 if whole else 2**12
    longer, shorter = (run(d), standin.Recording()) if whole else (run(2 * d), run(d))

    def total(*counts: str) -> int:
        return sum(longer.total(count) - shorter.total(count) for count in counts)

    size = d * n * dtype.itemsize
    cycles = size / BYTES_A_SECOND * CYCLES_A_SECOND
    return Cost(
        32 * total("load_sectors", "store_sectors") / size,
        total("warp_instructions") / ISSUES_A_CYCLE / cycles,
        total("shared_wavefronts", "shuffles") / cycles,
        32 * total("atomic_sectors") / size,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--columns", type=int, nargs="+", default=[32, 128, 256])
    parser.add_argument("--only", nargs="+", default=list(cases(32, False)))
    parser.add_argument("--whole", action="store_true")
    options = parser.parse_args()
    print(
        "| kernel | n | dtype | layout | memory | issue | shared | atomics |\n" + "|---" * 8 + "|"
    )
    dtypes = torch.float32, torch.float64
    for name, n, dtype, flag in itertools.product(options.only, options.columns, dtypes, (0, 1)):
        figures = (f"{value:.2f}" for value in cost(name, n, dtype, bool(flag), options.whole))
        layout = "column-major" if flag else "row-major"
        print("|", " | ".join([name, str(n), str(dtype)[6:], layout, *figures]), "|", flush=True)


if __name__ == "__main__":
    main()
