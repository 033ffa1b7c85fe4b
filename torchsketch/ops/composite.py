"""Ops that are put together from the native ones, the same on every device.

Being ops, their loops are opaque to `torch.compile`, whatever the sizes.
"""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from . import entries
from .binaries import library
from .precision import acc_dtype, full_precision, product_dtype


def _gaussian_tiles(
    like: Tensor, k: int, rows: int, seed: int, offset: int
) -> Iterator[tuple[slice, Tensor]]:
    # On a CPU a tile stays in cache between the generator and the product.
    step = max((2**18 if like.is_cpu else 2**24) // k, 16)
    for start in range(0, rows, step):
        count = min(step, rows - start)
        tile = torch.ops.sketch._gaussian_tile(like, k, count, seed, offset + start)
        yield slice(start, start + count), tile


def gaussian(A: Tensor, k: int, seed: int, offset: int) -> Tensor:
    Y = A.new_zeros(k, A.shape[1], dtype=product_dtype(A))
    if not Y.numel():
        return Y.to(acc_dtype(A.dtype))
    with full_precision(A.device):
        for rows, tile in _gaussian_tiles(Y, k, len(A), seed, offset):
            Y.addmm_(tile, A[rows].to(Y.dtype), alpha=k**-0.5)
    return Y.to(acc_dtype(A.dtype))


def gaussian_adjoint(Y: Tensor, rows: int, seed: int, offset: int) -> Tensor:
    X = Y.new_empty(rows, Y.shape[1])
    if not X.numel():
        return X
    scaled = Y.to(product_dtype(Y)) * len(Y) ** -0.5
    with full_precision(Y.device):
        for part, tile in _gaussian_tiles(scaled, len(Y), rows, seed, offset):
            X[part] = tile.T @ scaled
    return X


def srht_adjoint(Y: Tensor, rows: int, bits: int, seed: int, offset: int) -> Tensor:
    k, n = Y.shape
    if not n:
        return Y.new_empty(rows, 0)
    block = 1 << (k - 1).bit_length()
    places, signs = entries.srht_blocks(offset, rows, block, k, bits, seed, Y.device)
    X = Y.new_zeros(len(signs), block, n).index_add_(1, places, signs[..., None] * Y)
    X = torch.ops.sketch.fwht(X, 1, k**-0.5).flatten(0, 1).narrow(0, offset % block, rows)
    return X * entries.srht_signs(offset, rows, k, seed, Y.device)[:, None]


def sparse_sign_coo(
    values: Tensor, rows: Tensor, columns: Tensor, n: int, k: int, nnz: int, seed: int, offset: int
) -> Tensor:
    Y = values.new_zeros(k, n)
    step = 2**16 if values.is_cpu else 2**24
    for v, i, j in zip(values.split(step), rows.split(step), columns.split(step), strict=True):
        for buckets, signs in entries.sparse_entries(i.long() + offset, k, nnz, seed):
            Y.view(-1).index_add_(0, buckets * n + j, v * signs, alpha=nnz**-0.5)
    return Y


def product(H: Tensor, Y: Tensor) -> Tensor:
    """H Y in the dtype of Y, whatever the caller allows its own products."""
    dtype = product_dtype(Y)
    with full_precision(Y.device):
        return (H.to(dtype) @ Y.to(dtype)).to(Y.dtype).contiguous()


def _of_rows(name: str, x: Tensor, *args: int) -> Tensor:
    """What a device without a kernel for the last axis does."""
    return getattr(torch.ops.sketch, name)(x.T, *args, 0).T.contiguous()


for _name in ("_sparse_sign", "_srht"):
    library.impl(
        f"{_name}_of_rows", functools.partial(_of_rows, _name), "CompositeExplicitAutograd"
    )

library.define("_product(Tensor H, Tensor Y) -> Tensor")
library.impl("_product", product, "CompositeExplicitAutograd")

for _kernel, _arguments in {
    gaussian: "Tensor A, SymInt k",
    gaussian_adjoint: "Tensor Y, SymInt rows",
    srht_adjoint: "Tensor Y, SymInt rows, int bits",
    sparse_sign_coo: "Tensor values, Tensor rows, Tensor columns, SymInt n, SymInt k, int nnz",
}.items():
    library.define(f"_{_kernel.__name__}({_arguments}, int seed, SymInt offset) -> Tensor")
    library.impl(f"_{_kernel.__name__}", _kernel, "CompositeExplicitAutograd")
