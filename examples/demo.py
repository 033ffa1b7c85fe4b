"""Solves a 2^21 x 128 problem with each solver, and a 16th of it beside torch.linalg.lstsq."""

import sys
from collections.abc import Callable

import torch
from torch.utils.benchmark import timer

import torchsketch as ts

d, n = int(sys.argv[1]) if len(sys.argv) > 1 else 2**21, 128
device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)
A = torch.rand(d, n, dtype=torch.float64, device=device)
b = A.sum(1, keepdim=True) + torch.randn(d, 1, dtype=A.dtype, device=device)

Solver = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
solvers: dict[str, Solver] = {
    "ts.lstsq": lambda A, b: ts.lstsq(A, b).solution,
    "ts.normal_equations": ts.normal_equations,
    "ts.rand_cholqr_lstsq": ts.rand_cholqr_lstsq,
    "ts.sketch_and_solve": ts.sketch_and_solve,
    "  with count_gauss": lambda A, b: ts.sketch_and_solve(
        A, b, ts.MultiSketch.count_gauss(len(A), n)
    ),
}
beside_torch: dict[str, Solver] = {
    "ts.lstsq": solvers["ts.lstsq"],
    "torch.linalg.lstsq": lambda A, b: torch.linalg.lstsq(A, b).solution,
}


def compare(chosen: dict[str, Solver], A: torch.Tensor, b: torch.Tensor) -> None:
    print(f"{len(A)} x {n}, float64, on {device}")
    print(f"{'solver':22}{'seconds':>9}{'|b - Ax| / |b|':>17}")
    for name, solve in chosen.items():
        solve(A[:4096], b[:4096])  # loads the libraries
        start = timer()
        x = solve(A, b)
        seconds = timer() - start
        print(f"{name:22}{seconds:9.3f}{(b - A @ x).norm() / b.norm():17.10f}", flush=True)


compare(solvers, A, b)
print()
compare(beside_torch, A[: d // 16], b[: d // 16])
