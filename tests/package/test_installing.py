"""The decisions of setup.py and of the loader. .ci/wheel builds and installs for real."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import setuptools
import torch
from torch.utils import cpp_extension

from torchsketch.ops import binaries

ROOT = Path(__file__).parents[2]


@pytest.fixture
def configure(tmp_path, monkeypatch):
    """Runs setup.py under a given torch and nvcc, and returns the binaries that it would build."""

    def run(torch_cuda, nvcc_release, gpus=(), **variables):
        nvcc, made = tmp_path / "bin" / "nvcc", {}
        if nvcc_release:
            nvcc.parent.mkdir()
            nvcc.write_text(
                f"#!/bin/sh\necho release {nvcc_release}, compute_75 compute_87 compute_90\n"
            )
            nvcc.chmod(0o755)
        monkeypatch.chdir(ROOT)
        monkeypatch.setattr(
            os, "environ", {"CUDA_HOME": str(tmp_path), "PATH": os.environ["PATH"], **variables}
        )
        monkeypatch.setattr(torch.version, "cuda", torch_cuda)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(gpus))
        monkeypatch.setattr(torch.cuda, "get_device_capability", gpus.__getitem__)
        monkeypatch.setattr(cpp_extension, "CUDAExtension", cpp_extension.CppExtension)
        monkeypatch.setattr(setuptools, "setup", made.update)
        runpy.run_path("setup.py")
        return [extension.name for extension in made["ext_modules"]]

    return run


@pytest.mark.parametrize(
    ("torch_cuda", "nvcc", "reason"),
    [
        (None, "13.0", "not a CUDA build"),
        ("13.0", None, "nvcc was not found"),
        ("13.0", "12.8", "nvcc is of CUDA 12"),
    ],
)
def test_a_cpu_build_says_how_to_get_the_cuda_one(configure, capsys, torch_cuda, nvcc, reason):
    assert configure(torch_cuda, nvcc) == ["torchsketch._cpu"]
    notice = capsys.readouterr().err
    assert reason in notice and "--no-build-isolation" in notice


def test_nvcc_without_a_gpu_builds_the_defaults_that_it_knows(configure):
    assert configure("12.6", "12.8") == ["torchsketch._cpu", "torchsketch._cuda"]
    assert os.environ["TORCH_CUDA_ARCH_LIST"] == "7.5;9.0+PTX"


@pytest.mark.parametrize(
    ("gpus", "wanted", "built"),
    [
        ([(8, 7), (8, 7)], "", "8.7+PTX"),
        ([(12, 0), (7, 5)], "", "7.5;9.0+PTX"),
        ([(8, 7)], "all", "7.5;9.0+PTX"),
        ([(8, 7)], "9.0", "9.0"),
    ],
)
def test_a_visible_gpu_is_built_for_alone_unless_all_are_wanted(configure, gpus, wanted, built):
    configure("12.6", "12.8", gpus, TORCH_CUDA_ARCH_LIST=wanted)
    assert os.environ["TORCH_CUDA_ARCH_LIST"] == built


def test_a_cuda_build_can_be_demanded(configure):
    with pytest.raises(SystemExit, match="nvcc was not found"):
        configure("13.0", None, TORCHSKETCH_CUDA="1")


@pytest.mark.parametrize(
    "variables",
    [{"CXX": "no-such-compiler"}, {"CXX": "false"}, {"TORCHSKETCH_NATIVE": "0"}],
    ids=str,
)
def test_without_a_compiler_the_plain_kernels_are_installed(configure, capsys, variables):
    assert configure("13.0", "13.0", **variables) == []
    assert "plain torch" in capsys.readouterr().err


def test_a_native_build_can_be_demanded(configure):
    with pytest.raises(SystemExit, match="compiler was found"):
        configure(None, None, TORCHSKETCH_NATIVE="1", CXX="no-such-compiler")


def test_rocm_is_not_told_to_install_nvcc(configure, capsys, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert configure(None, None) == ["torchsketch._cpu"]
    notice = capsys.readouterr().err
    assert "ROCm" in notice and "nvcc" not in notice and "ROCm" in binaries._load_cuda()[1]


def test_nvcc_from_pypi_is_found_and_its_runtime_linked(tmp_path, monkeypatch):
    home = tmp_path / "nvidia" / "cu13"
    for name in ("bin/nvcc", "lib/libcudart.so.13"):
        (home / name).parent.mkdir(parents=True)
        (home / name).write_text("#!/bin/sh\necho release 13.0,\n")
        (home / name).chmod(0o755)
    monkeypatch.setattr(setuptools, "setup", lambda **_: None)
    monkeypatch.setattr(os, "environ", {"PATH": "", "TORCHSKETCH_NATIVE": "0"})
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.syspath_prepend(tmp_path)
    names = runpy.run_path(str(ROOT / "setup.py"))
    assert names["find_nvcc"]() == str(home / "bin/nvcc")
    os.environ["CUDA_HOME"] = str(home)
    extension = names["link_cuda_runtime"](setuptools.Extension("x", [], libraries=["cudart"]))
    assert extension.libraries == [":libcudart.so.13"]


@pytest.mark.parametrize(
    ("version", "reason"), [(None, "not a CUDA build"), ("11.8", "another CUDA")]
)
def test_a_cuda_binary_for_another_torch_is_not_loaded(monkeypatch, version, reason):
    if binaries.cuda is None:
        pytest.skip(binaries.cuda_obstacle)
    monkeypatch.setattr(torch.version, "cuda", version)
    binary, obstacle = binaries._load_cuda()
    assert binary is None and reason in obstacle


def test_without_a_binary_the_readme_runs_with_one_warning(tmp_path):
    shutil.copytree(
        ROOT / "torchsketch", tmp_path / "torchsketch", ignore=shutil.ignore_patterns("*.so")
    )
    code = (ROOT / "README.md").read_text().split("```python")[1].split("```")[0]
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0 and result.stderr.count("Warning: torchsketch") == 1
    assert "start Python in another directory" in result.stderr and "GCC" in result.stderr


def test_an_unknown_cpu_path_is_refused():
    with pytest.raises(ValueError, match="portable, not 'sse'"):
        binaries.choose_cpu_path("sse")
