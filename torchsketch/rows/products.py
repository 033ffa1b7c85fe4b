"""The sums over one block of rows, by whichever kernel suits it. All results are in float64."""

import torch
from torch import Tensor

from ..inputs import is_sparse
from ..ops import Method, cuda, has_vector_kernels, on_native_cpu, product_dtype, wide_dtype
from ..ops.costs import most_residual_sides
from . import blas, sparse, tensor_gram
from .blocks import Block
from .sums import RightFactor, Sums

# With more right-hand sides, BLAS does better than a native kernel's vector products. In float32
# the native ones stay longer, because theirs are in float64.
_NATIVE_RIGHT_HAND_SIDES = {torch.float64: 4, torch.float32: 16}
# The CPU's Gram kernel takes b as further columns of A while m <= n, and from this n on m <= 2 n.
_MANY_COLUMNS = 128


def product(A: Tensor, x: Tensor) -> Tensor:
    """A x in the dtype of x, for a dense or CSR matrix."""
    if is_sparse(A):
        return sparse.product(A, x)
    return A.to(x.dtype) @ x


def block_sums(block: Block, x: Tensor, dtype: torch.dtype, *, use_b: bool = True) -> Sums:
    """At x. BLAS makes its products in `dtype`. Without `use_b`, b counts as zero."""
    b = block.b if use_b else None
    if is_sparse(block.A):
        return _sparse_sums(block.A, b, x, block.weights)
    sums = _native_sums(block.A, b, x, block.weights, dtype)
    return sums or blas.sums(block, x, dtype, use_b)


def block_gram(
    block: Block, dtype: torch.dtype, x: Tensor | None = None, P: RightFactor | None = None
) -> tuple[Tensor, Sums]:
    """The upper triangle of (A P)^H W (A P) from products in `dtype`, and the sums at x or zero."""
    A, b, weights, _ = block
    if x is None and P is None and dtype == wide_dtype(dtype) and tensor_gram.takes(block):
        return tensor_gram.gram(block, Method.DOUBLES)
    point = _zero_solution(block, dtype) if x is None else x
    if is_sparse(A):
        return _sparse_gram(block, point, P)
    if A.ndim != 2 or not has_vector_kernels(A):
        sums = _native_sums(A, b, point, weights, dtype)
        if sums is None:
            return blas.gram_and_sums(block, dtype, x, P)
        return blas.gram(block, dtype, P), sums

    kernel = torch.ops.sketch._normal_sums.default
    matrix = None if P is None else P.matrix
    widen = dtype != A.dtype
    n, m = point.shape
    joins_A = x is None and P is None and dtype == torch.float64
    if _are_few(m, A.dtype) or (joins_A and m <= (n if n < _MANY_COLUMNS else 2 * n)):
        G, stacked = kernel(A, b, point, weights, matrix, True, widen)
        return G, Sums.of_kernel(stacked)
    G, _ = kernel(A, None, point[:, :0], weights, matrix, True, widen)
    return G, blas.sums(block, x, dtype, use_b=True)


def _zero_solution(block: Block, dtype: torch.dtype) -> Tensor:
    shape = (*block.A.shape[:-2], block.A.shape[-1], block.b.shape[-1])
    make = torch.zeros if shape[-1] else torch.empty  # which saves a GPU a launch
    return make(shape, dtype=wide_dtype(dtype), device=block.A.device)


def _are_few(m: int, dtype: torch.dtype) -> bool:
    return m <= _NATIVE_RIGHT_HAND_SIDES.get(dtype, -1)


def _native_sums(
    A: Tensor, b: Tensor | None, x: Tensor, weights: Tensor | None, dtype: torch.dtype
) -> Sums | None:
    """None where there is no kernel, or BLAS is the faster."""
    m = x.shape[-1]
    if not _are_few(m, A.dtype):
        return None
    if on_native_cpu(A) and A.ndim == 2:
        _, stacked = torch.ops.sketch._normal_sums.default(A, b, x, weights, None, False, False)
        return Sums.of_kernel(stacked)
    if not cuda.has_residual_kernel(A):
        return None
    blas_needs_float64 = torch.float64 in (dtype, product_dtype(A))
    if blas_needs_float64 or m <= most_residual_sides(A.device):
        return Sums.of_kernel(cuda.residual_sums(A, b, x, weights))
    return None


def _has_sparse_kernel(A: Tensor) -> bool:
    return on_native_cpu(A) and not A.is_complex()


def _sparse_kernel(
    A: Tensor, b: Tensor | None, x: Tensor, weights: Tensor | None, *, wants_gram: bool
) -> tuple[Tensor, Sums]:
    G, stacked = torch.ops.sketch._sparse_sums.default(
        A.values(), A.crow_indices(), A.col_indices(), b, x, weights, wants_gram
    )
    return G, Sums.of_kernel(stacked)


def _sparse_sums(A: Tensor, b: Tensor | None, x: Tensor, weights: Tensor | None) -> Sums:
    if _has_sparse_kernel(A):
        return _sparse_kernel(A, b, x, weights, wants_gram=False)[1]
    if b is None:
        b = x.new_zeros(1, 1).expand(A.shape[0], x.shape[1])
    weighted = Block(A, b, weights).weighted(x.dtype)
    r = weighted.b - sparse.product(weighted.A, x)
    return Sums(sparse.adjoint_product(weighted.A, r), blas.column_squares(r))


def _sparse_gram(block: Block, x: Tensor, P: RightFactor | None) -> tuple[Tensor, Sums]:
    A, b, weights, _ = block
    if P is None and _has_sparse_kernel(A):
        return _sparse_kernel(A, b, x, weights, wants_gram=True)
    if P is None:
        G = sparse.gram(block.weighted(x.dtype).A)
    else:
        matrix = P.matrix.to(x.dtype)
        negated = matrix.mH @ _sparse_sums(A, None, matrix, weights).gradient
        G = (negated + negated.mH) / -2
    return G, _sparse_sums(A, b, x, weights)
