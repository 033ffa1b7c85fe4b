"""Compiles the kernels with nvcc, and reads what it made."""

import functools
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from . import KERNEL_SOURCES, cached_folder

ARCHITECTURES = (75, 80, 86, 90, 100, 120)


class Compiled(NamedTuple):
    registers: int
    local_bytes: int  # spills, and arrays that did not stay in registers
    widest_load: int  # from global memory, in bytes
    has_global_atomics: bool
    has_shared_float_atomics: bool


def _output(*command):
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    return result.stdout + result.stderr


def knows(architecture):
    return f"compute_{architecture}" in _output("nvcc", "--list-gpu-arch").split()


def _compile(architecture, source):
    stem = cached_folder("nvcc", Path(__file__)) / f"{source.stem}_{architecture}"
    ptx, log = stem.with_suffix(".ptx"), stem.with_suffix(".log")
    if not log.exists():
        flags = ["-std=c++17", "-O3", f"-arch=sm_{architecture}"]
        _output("nvcc", *flags, "-ptx", source, "-o", ptx)
        log.write_text(_output("nvcc", *flags, "-cubin", "-Xptxas=-v", ptx, "-o", f"{stem}.cubin"))
    return ptx.read_text(), log.read_text()


def _widest_load(body):
    loads = re.findall(r"ld\.global\S*?(?:\.v(\d))?\.[a-z](\d+)\s", body)
    return max((int(count or 1) * int(bits) // 8 for count, bits in loads), default=0)


@functools.cache
def compiled(architecture):
    """By the kernel's name, such as "gather_kernel<float>"."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        outputs = list(pool.map(functools.partial(_compile, architecture), KERNEL_SOURCES))
    kernels = {}
    for ptx, log in outputs:
        bodies = {body.partition("(")[0]: body for body in ptx.split(".entry ")[1:]}
        pattern = r"entry function '(\w+)'.*?(\d+) bytes stack frame.*?Used (\d+) registers"
        for symbol, stack, registers in re.findall(pattern, log, re.DOTALL):
            name = re.sub(r"void |sketch::|cuda::|\(.*", "", _output("c++filt", symbol).strip())
            atomics = re.search(r"(atom|red)\.(relaxed\.gpu\.)?global", bodies[symbol]) is not None
            kernels[name] = Compiled(
                int(registers),
                int(stack),
                _widest_load(bodies[symbol]),
                atomics,
                re.search(r"(atom|red)\S*shared\S*\.f(32|64)", bodies[symbol]) is not None,
            )
    return kernels
