"""The self-check, the examples, the code in the docs and the benchmark all run."""

import json
import math
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchsketch as ts
from bench import __main__ as bench
from bench.run import Run
from torchsketch import __main__ as self_check
from torchsketch.ops import binaries

from ..optional import needs

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_self_check_passes(capsys):
    assert self_check.main() == 0
    output = capsys.readouterr().out
    assert torch.__version__ in output and "CUDA binary" in output
    assert all(
        re.search(rf"cpu \({path}\): (\d+) of \1 checks", output) for path in binaries.CPU_PATHS
    )


def test_the_self_check_fails_on_a_wrong_kernel(capsys, monkeypatch):
    fwht = ts.fwht
    monkeypatch.setattr(self_check, "_targets", lambda: [("cpu", "portable")])
    monkeypatch.setattr(
        ts, "fwht", lambda x, **options: fwht(x, **options) + (x.itemsize == 4) * 1e-3
    )
    assert self_check.main() == 1
    assert "MISMATCH fwht, torch.float32" in capsys.readouterr().out


def test_the_demo(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["demo.py", "8192"])
    runpy.run_path(str(ROOT / "examples/demo.py"))
    whole, part = (
        [float(line.split()[-1]) for line in table.splitlines()[2:]]
        for table in capsys.readouterr().out.split("\n\n")
    )
    best = whole[0]
    assert whole[:3] == [best] * 3 and best < whole[3] < 1.1 * best and best < whole[4] < 2 * best
    assert len(part) == 2 and part[0] == part[1]


@needs("statsmodels")
def test_the_regression_example_agrees_with_statsmodels():
    names = runpy.run_path(str(ROOT / "examples/randhie.py"))
    assert abs(names["ours"] / names["theirs"] - 1).max() < 1e-10


@needs("sklearn", "matplotlib")
def test_the_examples_on_digits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spectrum, probe = (
        runpy.run_path(str(ROOT / f"examples/{name}.py")) for name in ("spectrum", "linear_probe")
    )
    assert spectrum["needed"] == 21 and 0.09 < spectrum["lost"] < 0.1 and probe["accuracy"] > 0.97
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_attribution_finds_the_cluster():
    assert runpy.run_path(str(ROOT / "examples/attribution.py"))["same"] > 0.9


def test_maps_from_hooks_resume_from_a_checkpoint():
    names = runpy.run_path(str(ROOT / "examples/hooks.py"))
    tokens, mask = map(torch.cat, zip(*names["batches"], strict=True))
    with torch.no_grad():
        b = names["network"](tokens)[mask].double()
    for fit, block in zip(names["fits"], names["blocks"], strict=False):
        A = names["outputs"][block][mask].double()
        A_and_ones = torch.cat([A, torch.ones_like(A[:, :1])], 1)
        x = torch.linalg.lstsq(A_and_ones, b, rcond=1e-5, driver="gelsd").solution
        torch.testing.assert_close(fit.predict(A), A_and_ones @ x, rtol=0, atol=1e-4)


def test_compressing_and_rotating_a_layer():
    names = runpy.run_path(str(ROOT / "examples/compress.py"))
    assert 0.09 < names["compressed"] ** 2 < 0.11 and names["share"] < 0.2
    assert names["rotated"] < names["plain"] / 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_docs_run_and_their_links_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)), {})
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target


def run_bench(monkeypatch, folder, device, *words):
    monkeypatch.setattr(
        sys, "argv", ["bench", "--preset=tiny", f"--device={device}", f"--output={folder}", *words]
    )
    bench.main()
    return json.loads((folder / "results.json").read_text())


@needs("matplotlib")
def test_the_tiny_benchmark(device, tmp_path, monkeypatch):
    results = run_bench(monkeypatch, tmp_path, device)
    assert results["machine"]["versions"]["torch"] == torch.__version__
    assert all(0 < r["seconds"] < math.inf for r in results["records"] if "seconds" in r)
    assert len(list(tmp_path.glob("*.png"))) == 10
    assert "speed over SpMM" in (tmp_path / "tables.md").read_text(encoding="utf-8")


def test_the_benchmark_skips_what_is_not_installed(tmp_path):
    code = """
import runpy, sys
sys.modules.update(dict.fromkeys(["scipy", "sklearn", "matplotlib", "tqdm"]))
runpy.run_module("bench", run_name="__main__")
"""
    options = ["--preset=tiny", "--device=cpu", "--dtype=float32", f"--output={tmp_path}"]
    command = [sys.executable, "-c", code, *options, "--only", "sketches", "low-rank", "ridge-cv"]
    variables = os.environ | {"TORCHSKETCH_ALL_PACKAGES": "0"}
    subprocess.run(command, cwd=ROOT, env=variables, check=True, capture_output=True)
    records = json.loads((tmp_path / "results.json").read_text())["records"]
    reasons = {record["reason"] for record in records if record["section"] == "skipped"}
    assert reasons == {"scipy is not installed", "sklearn is not installed"}
    assert {"sketch", "low rank", "ridge_cv"} <= {r["section"] for r in records if "seconds" in r}


def test_the_benchmark_reports_what_does_not_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Run, "free_bytes", lambda self: 400_000)
    records = run_bench(monkeypatch, tmp_path, "cpu", "--only", "peaks", "sketches")["records"]
    assert [r["n"] for r in records if r["section"] == "skipped"] == [16]
    assert "Skipped sketch" in capsys.readouterr().out
