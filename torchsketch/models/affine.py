"""Applies a fitted model to new rows, a block at a time."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..inputs import as_tensor, is_dense_tensor, is_sparse
from ..ops import full_precision, inputs_needing_grad, product_dtype, raise_on_backward, wide_dtype
from ..rows import Problem, block_height, product

_NAME = "a model's map of a sparse matrix"


def affine(A: Any, M: Tensor, before: Tensor | None, after: Tensor | None) -> Tensor:
    """(A - before) M + after, for A of shape (..., n). A dense tensor keeps its gradient."""
    if is_dense_tensor(A) and torch.compiler.is_compiling():  # blocks would fix its size
        _check_tensor(A, M)
        with full_precision(M.device):
            return _mapped(A.to(M.device), M, before, after, torch.promote_types(A.dtype, M.dtype))
    needing_grad = inputs_needing_grad(_NAME, [A]) if is_sparse(A) else []
    if is_dense_tensor(A) or len(getattr(A, "shape", ())) != 2:
        A = A if is_dense_tensor(A) else as_tensor("A", A)
        parts, dtype = _parts_of_tensor(A, M)
    else:
        parts, dtype = _parts_of_matrix(A, M)
    with full_precision(M.device):
        mapped = [_mapped(part.to(M.device), M, before, after, dtype) for part in parts]
        Y = torch.cat([*mapped, M.new_empty(0, M.shape[1], dtype=dtype)])
    return raise_on_backward(_NAME, Y.reshape(*A.shape[:-1], M.shape[1]).clone(), needing_grad)


def _check_tensor(A: Tensor, M: Tensor) -> None:
    check_columns(tuple(A.shape), M)
    if A.device != M.device and A.device.type != "cpu":
        raise ValueError(f"the model is on device {M.device}, but A is on {A.device}")


def _parts_of_tensor(A: Tensor, M: Tensor) -> tuple[Iterable[Tensor], torch.dtype]:
    _check_tensor(A, M)
    dtype = torch.promote_types(A.dtype, M.dtype)
    flat = A.reshape(A.shape[:-1].numel(), len(M))
    return flat.split(block_height(len(M), dtype, M.device, len(flat))), dtype


def _parts_of_matrix(A: Any, M: Tensor) -> tuple[Iterable[Tensor], torch.dtype]:
    problem = Problem.of_matrix(A)._replace(device=M.device)
    check_columns(tuple(problem.A.shape), M)
    rows = problem.rows()
    return (block.A for block in rows.small_blocks()), torch.promote_types(rows.dtype, M.dtype)


def _mapped(
    part: Tensor, M: Tensor, before: Tensor | None, after: Tensor | None, dtype: torch.dtype
) -> Tensor:
    if before is not None and not is_sparse(part):
        products = product_dtype(M.new_empty(0, dtype=dtype))
        Y = (part.to(products) - before) @ M.to(products)
    else:  # a large mean is not taken out first, so its terms cancel, and need float64
        M = M.to(wide_dtype(dtype))
        Y = product(part, M)
        if before is not None:
            Y = Y - before.to(M.dtype) @ M
    return (Y if after is None else Y + after).to(dtype)


def check_columns(shape: tuple[int, ...], M: Tensor) -> None:
    if shape[-1:] != (len(M),):
        raise ValueError(f"the model was fitted to {len(M)} columns, but A has shape {shape}")
