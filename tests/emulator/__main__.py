"""Prints the tables of docs/cuda.md: `python -m tests.emulator`."""

import torch

from . import H100, countsketch, fwht, nvcc, srht, traffic


def row(*cells):
    print("| " + " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in cells) + " |")


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


header("Traffic over compulsory bytes", *(f"n = {n}" for n in traffic.WIDTHS))
sort = [traffic.sort_traffic(n) for n in traffic.WIDTHS]
for dtype in (torch.float64, torch.float32):
    name = str(dtype).removeprefix("torch.")
    gather = [traffic.countsketch_traffic(n, dtype, "gather")[0] for n in traffic.WIDTHS]
    row(f"gather, {name}", *gather)
    cases = zip(gather, sort, traffic.WIDTHS, strict=True)
    row(f"gather and its sort, {name}", *(g + s / (n * dtype.itemsize) for g, s, n in cases))
    for kernel in ("scatter", "shared"):
        counts = [traffic.countsketch_traffic(n, dtype, kernel) for n in traffic.WIDTHS]
        row(f"{kernel}, {name}", *(c[1] for c in counts))
        row("the same: global atomics an element", *(c[2] for c in counts))
    row(f"SRHT, {name}", *(traffic.srht_traffic(n, dtype) for n in traffic.WIDTHS))
    passes = (traffic.fwht_traffic((1, 2**18 // n, n), dtype) for n in traffic.WIDTHS)
    row(f"FWHT along axis 0, worst pass, {name}", *map(max, passes))
row("sort, bytes a row", *(f"{s:.0f}" for s in sort))

header("Kernel", *(f"sm_{a}" for a in nvcc.ARCHITECTURES), "widest load")
for name, kernel in nvcc.compiled(90).items():
    if "BFloat16" not in name:
        row(
            f"`{name}`",
            *(nvcc.compiled(a)[name].registers for a in nvcc.ARCHITECTURES),
            kernel.widest_load,
        )

header("Kernel", "shared bytes: float64", "float32", "float16")
shared = {}
for dtype in (torch.float64, torch.float32, torch.float16):
    A, dry = torch.ones(2**14, 32, dtype=dtype), {"last_blocks": 0, "device": H100}
    runs = [countsketch(A, 512, kernel, nnz=4, **dry) for kernel in ("scatter", "shared", "gather")]
    runs += [srht(A, 64, bits=21, **dry), fwht(A.view(-1, 4096, 1), **dry)]
    for name, size in {
        one.name: one.shared_bytes for _, launches in runs for one in launches
    }.items():
        shared.setdefault(name, []).append(size)
for name, sizes in shared.items():
    row(name, *sizes)
