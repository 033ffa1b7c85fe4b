"""The portable kernels, compiled for 64-bit ARM and run under qemu-user."""

import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from ..emulator import CSRC
from ..support import assert_product, error, gelsd

HERE, COMPILER, QEMU = Path(__file__).parent, "aarch64-linux-gnu-g++", "qemu-aarch64"


@pytest.mark.skipif(
    not (shutil.which(COMPILER) and shutil.which(QEMU)),
    reason="needs qemu-user and a cross-compiler",
)
def test_the_pinned_sketches_and_a_fit(tmp_path):
    sources, flags = (
        (HERE / "portable.cpp", CSRC / "cpu/path_portable.cpp"),
        ("-std=c++17", "-O3", "-ffp-contract=off", "-static"),
    )
    subprocess.run([COMPILER, *flags, f"-I{CSRC}", *sources, "-o", tmp_path / "run"], check=True)
    saved = torch.load(HERE.parent / "data/format_1.pt", weights_only=True)
    for line, kind in enumerate(("CountSketch", "SparseSign", "SRHT", "GaussianSketch")):
        output = subprocess.check_output(
            [QEMU, tmp_path / "run", str(saved[kind]["seed"])], text=True
        )
        rows = [
            torch.tensor(list(map(float, row.split())), dtype=torch.float64)
            for row in output.splitlines()
        ]
        found = rows[line].view(10, 150)
        assert_product(
            found / (10**0.5 if kind == "GaussianSketch" else 1), saved[kind]["matrix"], terms=16
        )
    assert error(rows[-1], gelsd(found[:-1].T, found[-1])) < 1e-14
