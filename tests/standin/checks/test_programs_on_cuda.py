"""Whole programs on the stand-in, some of which need a device of their own."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

pytestmark = pytest.mark.cuda
HERE = Path(__file__).parent
ROOT = HERE.parents[2]


def output_of(*command, **settings):
    result = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_stand_in_catches_planted_faults(tmp_path):
    flags = "-cudart", "shared", "-arch=sm_90", "-o", tmp_path / "faults"
    output_of("nvcc", *flags, HERE / "faults.cu", LD_PRELOAD="")
    runtime = re.search(r"/\S+libcudart\S+", Path("/proc/self/maps").read_text())[0]
    found = output_of(tmp_path / "faults", LD_LIBRARY_PATH=str(Path(runtime).parent))
    assert found.count("ok ") == 19


def test_the_demo_and_the_readme_agree_with_lapack(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["demo.py", "8192"])
    demo = runpy.run_path(str(ROOT / "examples/demo.py"))
    assert "on cuda" in capsys.readouterr().out
    readme = {}
    exec(
        re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)[1],
        readme,
    )
    solvers = [
        solve for name, solve in demo["solvers"].items() if "lstsq" in name or "normal" in name
    ]
    for names, x in [(readme, readme["x"]), *((demo, f(demo["A"], demo["b"])) for f in solvers)]:
        expected = np.linalg.lstsq(*(names[name].cpu().numpy() for name in "Ab"), None)[0]
        assert x.is_cuda
        torch.testing.assert_close(x.cpu(), torch.from_numpy(expected), rtol=1e-9, atol=1e-9)


def test_the_self_check_reports_bandwidth():
    command = sys.executable, "-m", "torchsketch", "--speed-only", "--rows=2048"
    found = output_of(*command, STANDIN_DEVICES="1")
    assert len(re.findall(r"GB/s: default sketch \d+%.*residual \d+%\n +lstsq .* ms", found)) == 4
    assert len(re.findall(r"lstsq_ex [\d.]+, torch.linalg.lstsq [\d.]+", found)) == 5


def test_a_lack_of_memory_is_torchs_error():
    code = """
import pytest, torch, torchsketch as ts
A = torch.ones(2**20, 8, device="cuda")
for call in (ts.CountSketch(2**20, 2**24), ts.fwht, ts.SRHT(2**20, 2**20)):
    with pytest.raises(torch.OutOfMemoryError, match="^CUDA out of memory") as caught:
        call(A)
    assert "frame #" not in str(caught.value)
assert ts.fwht(A[:2]).sum() == 16
"""
    output_of(
        sys.executable,
        "-c",
        code,
        STANDIN_MEMORY_MIB="60",
        STANDIN_CACHING="1",
        PYTORCH_NO_CUDA_MEMORY_CACHING="0",
    )


def test_a_gpu_older_than_the_binary_gets_plain_torch_and_one_warning():
    code = """
import warnings, torch, torchsketch as ts
A = torch.randn(4096, 5, dtype=torch.float64)
B = A.cuda()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    solve = lambda A: ts.rand_cholqr_lstsq(A, A[:, 0] ** 2)
    for f in (ts.SparseSign(4096, 64), lambda A: ts.fwht(A, 0), solve):
        torch.testing.assert_close(f(B).cpu(), f(A))
(message,) = [str(w.message) for w in caught if "torchsketch" in str(w.message)]
assert "sm_60" in message and "plain torch" in message
"""
    output_of(sys.executable, "-c", code, STANDIN_MODEL="p100")


def test_the_gpu_check_runs_to_its_end(tmp_path):
    report = tmp_path / "report.md"
    options = f"ARGS=--small --no-build --minutes=30 --report={report}"
    output_of("make", "-C", ROOT, "gpu-check", f"PYTHON={sys.executable}", options)
    text = report.read_text(encoding="utf-8")
    assert len(re.findall(r"^\d+ passed", text, re.M)) == 2 and "Cut short" not in text
    assert re.search(r"^\| lstsq, float32 2\^21 x 32( \| [\d.e+]+ \([\d.]+\)){4} \|$", text, re.M)
    assert text.endswith("Nothing failed.\n")
