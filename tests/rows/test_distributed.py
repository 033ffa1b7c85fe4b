"""Real processes on loopback. ranks.py holds the checks."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torchsketch as ts

from ..conftest import ON_STANDIN, needs_gpu
from .ranks import CASES

ROOT = Path(__file__).parents[2]
LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def python(*words):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(
        command, cwd=ROOT, env=LOOPBACK, capture_output=True, text=True, timeout=300
    )


@pytest.mark.parametrize("size", [2, 3])
def test_every_rank_passes_every_case(device, size, tmp_path):
    if device.type == "cuda" and (ON_STANDIN or torch.cuda.device_count() < size):
        pytest.skip(f"needs NCCL on {size} real GPUs")
    with ThreadPoolExecutor(size) as pool:
        arguments = size, tmp_path / "store", device.type
        results = list(
            pool.map(lambda rank: python("-m", "tests.rows.ranks", rank, *arguments), range(size))
        )
    for result in results:
        assert result.stdout.count("passed") == len(CASES), "".join(
            r.stderr[-1500:] for r in results
        )


def test_the_torchrun_example():
    rendezvous = "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"
    result = python(
        "-m", "torch.distributed.run", "--nproc-per-node=2", *rendezvous, "examples/distributed.py"
    )
    assert result.returncode == 0 and "2 ranks solved it" in result.stdout, result.stderr


@needs_gpu
def test_a_group_without_a_named_backend_sends_its_header_from_the_gpu():
    code = """
import torch, torch.distributed as dist
from torchsketch.rows.process_group import Group
dist.init_process_group(store=dist.HashStore(), rank=0, world_size=1)
like, mesh = torch.ones(1, device="cuda"), dist.device_mesh.init_device_mesh("cuda", (1,))
for group in (None, mesh.get_group()):
    has_cpu = torch.device("cpu") in (group or dist.group.WORLD)._device_types
    assert Group(group, like)._device.type == ("cpu" if has_cpu else "cuda")
"""
    result = python("-c", code)
    assert result.returncode == 0, result.stderr


def test_without_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        ts.distributed.lstsq(torch.ones(3, 1), torch.ones(3))
