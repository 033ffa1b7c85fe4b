"""Refits the few folds that a factor of all rows cannot serve.

Such a factor rounds each column as a whole. If a large column varies in one fold alone, that
rounding passes for data in the others, and the fit to it is then multiplied by the large entries.
"""

import torch
from torch import Tensor

from ...factors.mean import centred
from ...rows import Block
from .bands import squared
from .grid import Penalties
from .primal import solution_by_lstsq

# A column varies in one fold alone if its range elsewhere is below this share of its largest entry.
_LONE_SHARE = 1e-6


def lone_folds(columns: Tensor, labels: Tensor) -> Tensor:
    """For each centred column: the only fold in which it varies, or else -1."""
    largest, row = columns.abs().max(0)
    is_elsewhere = labels.unsqueeze(1) != labels[row]
    one_elsewhere = columns.take_along_dim(is_elsewhere.byte().argmax(0, keepdim=True), 0)
    range_elsewhere = ((columns - one_elsewhere).abs() * is_elsewhere).amax(0)
    return labels[row].where(range_elsewhere < _LONE_SHARE * largest, -1)


def refitted_squares(
    block: Block, is_held_out: Tensor, penalties: Penalties, intercept: bool
) -> Tensor:
    """Of the weighted residuals of one fold, as (penalties, m). The block is dense, in float64."""
    n, m = block.A.shape[1], block.b.shape[1]
    trained, held_out = (
        block.select(chosen.nonzero().squeeze(1)) for chosen in (~is_held_out, is_held_out)
    )
    M, M_out = (torch.cat([part.A, part.b], 1) for part in (trained, held_out))
    if intercept:
        mean, M = centred(M, trained.weights, M.dtype)
        M_out = mean.centre(M_out, M.dtype)
    M = Block.of_matrix(M, trained.weights).weighted(M.dtype).A
    M_out = Block.of_matrix(M_out, held_out.weights).weighted(M.dtype).A

    squares = []
    for penalty in zip(*penalties, strict=True):
        x = solution_by_lstsq(M[:, :n], M[:, n:], Penalties._make(t.expand(m) for t in penalty))
        squares.append(squared(M_out[:, :n] @ x - M_out[:, n:]).sum(0))
    return torch.stack(squares)
