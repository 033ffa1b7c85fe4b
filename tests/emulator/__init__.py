"""Builds the host emulator of the CUDA kernels, and runs ops in it.

It is for what the stand-in GPU cannot do: lanes that run out of step, the sanitizers, and launch
plans and indices for sizes that no memory here holds.
"""

import functools
import hashlib
import math
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch

from torchsketch.ops.binaries import KERNELS
from torchsketch.ops.checks import FLOATS
from torchsketch.ops.precision import acc_dtype

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
CSRC = ROOT / "torchsketch" / "csrc"
KERNEL_SOURCES = [path for path in sorted(CSRC.glob("cuda/*.cu")) if path.stem != "build_info"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

H100 = {"multiprocessors": 132, "shared_bytes": 227 * 1024, "max_grid": 2**31 - 1}
A100 = {"multiprocessors": 108, "shared_bytes": 163 * 1024, "max_grid": 2**31 - 1}
RTX4090 = {"multiprocessors": 128, "shared_bytes": 99 * 1024, "max_grid": 2**31 - 1}
T4 = {"multiprocessors": 40, "shared_bytes": 64 * 1024, "max_grid": 2**31 - 1}
# No such GPU exists. It makes small inputs take the branches that large ones take on a real one.
TINY = {"multiprocessors": 1, "shared_bytes": 50 * 1024, "max_grid": 3}


class EmulatorError(Exception):
    pass


class Launch(NamedTuple):
    name: str
    grid: int
    shared_bytes: int


def cached_folder(name, *paths):
    """A build folder whose name changes with the files that go into it."""
    inputs = [*CSRC.glob("common/*"), *CSRC.glob("cuda/*"), *paths]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(inputs)))
    folder = ROOT / "build" / name / digest.hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@functools.cache
def program():
    folder = cached_folder("emulator", *HERE.glob("*.cpp"), *HERE.glob("*.h"), Path(__file__))
    target, compiler = folder / "emulator", os.environ.get("CXX", "g++")

    def compile_one(source):
        flags = SANITIZERS if source.stem != "fibers" else ["-fcf-protection=none"]
        output = folder / f"{source.name}.o"
        common = ["-std=c++17", "-O1", "-ffp-contract=off", "-fno-strict-aliasing", f"-I{CSRC}"]
        include = ["-include", HERE / "cuda.h", "-x", "c++"]
        subprocess.run(
            [compiler, *common, *flags, *include, "-c", source, "-o", output], check=True
        )
        return output

    if not target.exists():
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(compile_one, [*KERNEL_SOURCES, *HERE.glob("*.cpp")]))
        subprocess.run([compiler, *SANITIZERS, *objects, "-o", target], check=True)
    return target


def execute(op, device=H100, **arguments):
    """Runs the program on files, and returns its launches."""
    words = [f"{key}={value}" for key, value in {"op": op, **device, **arguments}.items()]
    options = "detect_leaks=0:detect_stack_use_after_return=0:symbolize=0"
    result = subprocess.run(
        [program(), *words],
        capture_output=True,
        text=True,
        env={**os.environ, "ASAN_OPTIONS": options},
    )
    if result.returncode:
        raise EmulatorError(result.stderr)
    lines = map(str.split, result.stdout.splitlines())
    return [Launch(name, *map(int, numbers)) for name, *numbers in lines]


def run(op, out, **arguments):
    """Passes tensors with their strides and alignment, and returns the output and the launches."""
    with tempfile.TemporaryDirectory() as folder:
        for key, t in {**arguments, "out": out}.items():
            if isinstance(t, torch.Tensor):
                last = sum(
                    (size - 1) * step for size, step in zip(t.shape, t.stride(), strict=True)
                )
                flat = t.as_strided([t.storage_offset() + last + 1], [1], 0)
                arguments[key] = Path(folder, key)
                flat.view(torch.uint8).numpy().tofile(arguments[key])
                arguments[f"{key}_skip"] = t.storage_offset() * t.itemsize
        launches = execute(op, **arguments)
        data = bytearray(arguments["out"].read_bytes())
    return torch.frombuffer(data, dtype=out.dtype).view(out.shape), launches


def layout_of(A):
    return {
        "dtype": FLOATS.index(A.dtype),
        "rows": A.shape[0],
        "cols": A.shape[1],
        "row_stride": A.stride(0),
        "col_stride": A.stride(1),
    }


def _unwritten(rows, A):
    return torch.full((rows, A.shape[1]), math.nan, dtype=acc_dtype(A.dtype))


def countsketch(A, k, kernel="auto", **options):
    """Takes nnz, seed and offset, or else indices and signs."""
    if "indices" in options:
        options["wide"] = int(options["indices"].dtype == torch.int64)
    kernel = KERNELS.index(kernel)
    return run("countsketch", _unwritten(k, A), a=A, k=k, kernel=kernel, **layout_of(A), **options)


def adjoint(Y, rows, **options):
    return run(
        "adjoint", _unwritten(rows, Y), a=Y, k=len(Y), length=rows, **layout_of(Y), **options
    )


def srht(A, k, **options):
    return run("srht", _unwritten(k, A), a=A, k=k, **layout_of(A), **options)


def residual_sums(A, b, x, **options):
    out = x.new_full((len(x) + 1, x.shape[1]), math.nan)
    return run("residual", out, a=A, b=b, x=x, k=x.shape[1], **layout_of(A), **options)


def fold(A, b, **options):
    """The x of each member, always refined in float64, and with `shorten` its rank."""
    count, size = len(A), len(A) * A.shape[2] * b.shape[2]
    out, launches = run(
        "fold",
        A.new_zeros(size + count),
        a=A,
        b=b,
        k=b.shape[2],
        members=count,
        step=A.stride(0),
        **layout_of(A[0]),
        **options,
    )
    return out[:size].view(count, A.shape[2], -1), out[size:], launches


def gram(A, b, **options):
    """The sums, or with `solve` x."""
    n, m = A.shape[1] + ("shift" in options), b.shape[1]
    shape = (n, m) if "solve" in options else (n + 1, n + m)
    out = torch.full(shape, math.nan, dtype=torch.float64)
    return run("gram", out, a=A, b=b, k=m, **layout_of(A), **options)


def small_svd(A, **options):
    count, d, n = A.shape
    out = A.new_full((count * n * (d + 1 + n),), math.nan)
    out, _ = run("svd", out, a=A, members=count, step=A.stride(0), **layout_of(A[0]), **options)
    U, sigma, V = out.split([count * d * n, count * n, count * n * n])
    return U.view(A.shape), sigma.view(count, n), V.view(count, n, n)


def batched_qr(A, **options):
    count, d, n = A.shape
    k = min(d, n)
    out = A.new_full((count * k * (d + n),), math.nan)
    out, _ = run("qr", out, a=A, members=count, step=A.stride(0), **layout_of(A[0]), **options)
    return out[: count * d * k].view(count, d, k), out[count * d * k :].view(count, k, n)


def fwht(x, scale=1.0, **options):
    """Along the middle axis of three."""
    sizes = dict(zip(("outer", "length", "inner"), x.shape, strict=True))
    out = torch.full_like(x, math.nan)
    return run("fwht", out, a=x, dtype=FLOATS.index(x.dtype), scale=scale, **sizes, **options)
