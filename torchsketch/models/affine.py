"""Applies a fitted model to new rows, a block at a time."""

from typing import Any

import torch
from torch import Tensor

from ..fit.problem import Problem
from ..inputs import as_tensor, is_dense_tensor, is_sparse
from ..ops.gradients import refusing, tracked
from ..ops.precision import no_autocast, product_dtype, wide_dtype
from ..rows import block_height, product


def affine(A: Any, M: Tensor, before: Tensor | None, after: Tensor | None) -> Tensor:
    """(A - before) M + after, for A of shape (..., n). A dense tensor keeps its gradient."""
    followed = tracked("a model's map of a sparse matrix", [A]) if is_sparse(A) else []
    if is_dense_tensor(A) or len(getattr(A, "shape", ())) != 2:
        A = as_tensor("A", A) if not is_dense_tensor(A) else A
        _check_columns(tuple(A.shape), M)
        dtype = torch.promote_types(A.dtype, M.dtype)
        flat = A.reshape(A.shape[:-1].numel(), len(M))
        parts: Any = flat.split(block_height(len(M), dtype, M.device, len(flat)))
        if A.device != M.device and A.device.type != "cpu":
            raise ValueError(f"the model is on device {M.device}, but A is on {A.device}")
    else:
        problem = Problem.of_matrix(A)._replace(device=M.device)
        _check_columns(tuple(problem.A.shape), M)
        rows = problem.rows()
        dtype, parts = (
            torch.promote_types(rows.dtype, M.dtype),
            (block.A for block in rows.small_blocks()),
        )

    def mapped(part: Tensor) -> Tensor:
        # Where a large mean is not taken out first, its terms cancel, and need float64.
        narrow = before is not None and not is_sparse(part)
        inner = product_dtype(M.new_empty(0, dtype=dtype)) if narrow else wide_dtype(dtype)
        own, part = M.to(inner), part.to(M.device)
        if narrow and before is not None:
            Y = (part.to(inner) - before) @ own
        else:
            Y = product(part, own) - (0 if before is None else before.to(inner) @ own)
        return (Y if after is None else Y + after).to(dtype)

    with no_autocast(M.device):
        Y = torch.cat([*map(mapped, parts), M.new_empty(0, M.shape[1], dtype=dtype)])
    return refusing(
        "a model's map of a sparse matrix", Y.reshape(*A.shape[:-1], M.shape[1]).clone(), followed
    )


def _check_columns(shape: tuple[int, ...], M: Tensor) -> None:
    if shape[-1:] != (len(M),):
        raise ValueError(f"the model was fitted to {len(M)} columns, but A has shape {shape}")
