"""Each rank holds some rows. Run it with `torchrun --nproc-per-node 2 examples/distributed.py`."""

import os

import torch
import torch.distributed as dist

import torchsketch as ts

on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
if on_gpus:
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if on_gpus else "gloo")

torch.manual_seed(dist.get_rank())
A = torch.randn(50_000 * (1 + dist.get_rank()), 32, dtype=torch.float64, device=device)
b = A.sum(1)

x = ts.distributed.lstsq(A, b).solution
torch.testing.assert_close(x, torch.ones_like(x), rtol=0, atol=1e-14)
if dist.get_rank() == 0:
    print(f"{dist.get_world_size()} ranks solved it, with an error of {(x - 1).abs().max():.1e}")
dist.destroy_process_group()
