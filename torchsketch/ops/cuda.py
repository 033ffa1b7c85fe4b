"""The CUDA entry points that need Python: torch's determinism flag is not in the stable ABI."""

import torch
from torch import Tensor

from . import binaries
from .checks import check_countsketch, check_range


def countsketch(A: Tensor, rows: Tensor, signs: Tensor, k: int) -> Tensor:
    check_countsketch(A, rows, signs, k)
    deterministic = torch.are_deterministic_algorithms_enabled()
    Y = torch.ops.sketch._countsketch_cuda(A, rows, signs, k, deterministic)
    # An assertion in the kernel would ruin the caller's CUDA context, so it skips bad rows.
    check_range(rows, k)
    return Y


def sparse_sign(A: Tensor, k: int, nnz: int, seed: int, offset: int) -> Tensor:
    deterministic = torch.are_deterministic_algorithms_enabled()
    return torch.ops.sketch._sparse_sign_cuda(A, k, nnz, seed, offset, deterministic)


if binaries.cuda is not None:
    binaries.library.impl("countsketch", countsketch, "CUDA")
    binaries.library.impl("_sparse_sign", sparse_sign, "CUDA")
