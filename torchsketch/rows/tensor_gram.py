"""The Gram matrix of a dense block by a GPU's tensor cores, real or complex."""

import torch
from torch import Tensor

from ..inputs import is_sparse
from ..ops import Method, gram_sums, has_gram_kernel, is_gram_trusted, method_for
from .blocks import Block, block_height
from .sums import Sums


def takes(block: Block) -> bool:
    A = block.A
    if is_sparse(A) or not has_gram_kernel(A.shape[-1], A.dtype, A.device):
        return False
    return is_gram_trusted(A.device)


def fastest_method(block: Block) -> Method:
    A = block.A
    return method_for(block.height, A.shape[-1], block.b.shape[-1], A.dtype, A.device)


def gram(block: Block, method: Method) -> tuple[Tensor, Sums]:
    """The upper triangle of A^H W A, and the sums at zero."""
    A, b, weights, _ = block
    n = A.shape[-1]
    sums = (
        _complex_sums(block, method) if A.is_complex() else gram_sums(A, b, weights, None, method)
    )
    return sums[..., :n, :n], Sums(sums[..., :n, n:], sums[..., n, n:].real)


def _complex_sums(block: Block, method: Method) -> Tensor:
    """From those of the real and the imaginary parts, as columns of their own."""
    A = block.A
    is_ready = all(t.stride(-1) == 1 and not t.is_conj() for t in (A, block.b))
    columns = A.shape[-1] + block.b.shape[-1]
    height = block.height if is_ready else block_height(columns, A.dtype, A.device, block.height)
    first, *others = (
        gram_sums(_as_real(part.A), _as_real(part.b), part.weights, None, method)
        for part in block.split(height)
    )
    real = sum(others, first)
    of_real, of_imaginary = real[..., :-1:2, :], real[..., 1:-1:2, :]
    products = torch.complex(
        of_real[..., ::2] + of_imaginary[..., 1::2], of_real[..., 1::2] - of_imaginary[..., ::2]
    )
    products.diagonal(0, -2, -1).imag.zero_()  # of whose two terms one lay below the diagonal
    return torch.cat([products, real[..., -1:, ::2] + real[..., -1:, 1::2]], -2)


def _as_real(t: Tensor) -> Tensor:
    return torch.view_as_real(t.resolve_conj()).flatten(-2)
