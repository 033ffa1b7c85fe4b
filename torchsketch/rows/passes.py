"""The passes over the rows. None of them waits for a GPU inside its loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import is_sparse
from ..sketches import Sketch
from .base import Block, Rows
from .products import Preconditioner, block_sums


def sketch_rows(rows: Rows, S: Sketch) -> tuple[Tensor, Tensor]:
    """S A and S b, weighted. Later stages run once."""
    first, *rest = S._chain()
    parts: list[Tensor] = []
    for block in rows.blocks() if first._takes_sparse else rows.small_blocks(dense=True):
        ready = is_sparse(block.A) or (block.weights is None and block.A.dtype == rows.products)
        for part in [block] if ready else block.split(rows.height()):
            offset, A, b, _ = part.weighted(rows.products)
            terms = [first(A, offset=offset), first(b, offset=offset)]
            parts = [p.add_(t) for p, t in zip(parts, terms, strict=True)] if parts else terms
    if not parts:
        parts = [rows.zeros(first.shape[0], size).to(rows.products) for size in (rows.n, rows.m)]
    for stage in rest:
        parts = [stage(part) for part in parts]
    return parts[0].to(rows.wide), parts[1].to(rows.wide)


class Sums(NamedTuple):
    """With r = b - A x and the weights W, in float64."""

    gradient: Tensor  # A^H W r
    squares: Tensor  # r^H W r, for each right-hand side


def penalised(rows: Rows, x: Tensor, sums: Sums) -> Sums:
    """The sums at x with the ridge's share: the gradient of the whole objective, and its value."""
    if rows.ridge is None:
        return sums
    pull = rows.ridge.unsqueeze(-1) * x
    return Sums(sums.gradient - pull, sums.squares + (pull * x.conj()).real.sum(-2))


def _sums(
    rows: Rows, x: Tensor | None, P: Preconditioner | None, gram: bool, use_b: bool
) -> tuple[Tensor | None, Sums]:
    G = total = None
    for block in rows.blocks():
        G_i, term = block_sums(block, x, P, gram, rows.products, use_b)
        total = term if total is None else total.add_(term)
        G = G_i if G is None or G_i is None else G.add_(G_i)
    if total is None:
        empty = rows.zeros(0, rows.n + rows.m).to(rows.products)
        block = Block(0, empty[:, : rows.n], empty[:, rows.n :])
        G, total = block_sums(block, x, P, gram, rows.products, use_b)
    if G is None:
        (total,) = rows.combine(total)
    else:
        G, total = rows.combine(G, total)
    return G, Sums(total[..., :-1, :], total[..., -1, :].real)


def residual_sums(rows: Rows, x: Tensor, *, use_b: bool = True) -> Sums:
    """One pass. x must come from `passable`. Without `use_b`, b is zero."""
    return _sums(rows, x, None, False, use_b)[1]


def gram_sums(
    rows: Rows, x: Tensor | None = None, P: Preconditioner | None = None
) -> tuple[Tensor, Sums]:
    """One pass for the upper triangle of P^H (A^H W A + ridge) P, and the sums at x or at zero."""
    G, sums = _sums(rows, x, P, True, True)
    assert G is not None
    if rows.ridge is not None and P is None:
        G.diagonal(0, -2, -1).add_(rows.ridge)
    elif rows.ridge is not None and P is not None:
        G += P.matrix.mH.to(rows.wide) @ (rows.ridge.unsqueeze(-1) * P.matrix)
    return G, sums


def passable(rows: Rows, x: Tensor) -> Tensor:
    """x as a pass needs it: exact in the dtype of the products."""
    return x.to(rows.products).to(rows.wide)


def largest_entries(t: Tensor) -> Tensor:
    """The largest real or imaginary part in each column. Inf stands for NaN too."""
    sizes = torch.zeros(t.shape[1], dtype=torch.float64, device=t.device)
    if is_sparse(t):
        values = largest_entries(t.values().clone().unsqueeze(0))
        return sizes.scatter_reduce_(0, t.col_indices().long(), values, "amax")
    if t.numel() == 0:
        return sizes
    if t.is_complex():
        return torch.maximum(largest_entries(t.real), largest_entries(t.imag))
    return t.abs().amax(0).double().nan_to_num(nan=torch.inf, posinf=torch.inf)
