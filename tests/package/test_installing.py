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
        monkeypatch.setattr(os, "environ", {"CUDA_HOME": str(tmp_path), **variables})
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
    ("version", "reason"), [(None, "not a CUDA build"), ("11.8", "another CUDA")]
)
def test_a_cuda_binary_for_another_torch_is_not_loaded(monkeypatch, version, reason):
    if binaries.cuda is None:
        pytest.skip(binaries.cuda_obstacle)
    monkeypatch.setattr(torch.version, "cuda", version)
    binary, obstacle = binaries._load_cuda()
    assert binary is None and reason in obstacle


def test_an_import_from_an_unbuilt_checkout_says_what_is_wrong(tmp_path):
    shutil.copytree(
        ROOT / "torchsketch", tmp_path / "torchsketch", ignore=shutil.ignore_patterns("*.so")
    )
    result = subprocess.run(
        [sys.executable, "-c", "import torchsketch"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "start Python in another directory" in result.stderr


def test_an_unknown_cpu_path_is_refused():
    with pytest.raises(ValueError, match="portable, not 'sse'"):
        binaries.choose_cpu_path("sse")
