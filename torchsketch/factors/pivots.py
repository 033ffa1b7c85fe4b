"""The pivots of Businger and Golub: always the column with most left outside those before it.

They depend on A^H A alone, so a factor R has those of its A.
"""

import numpy as np
import torch
from torch import Tensor

from ..ops import torch_qr, wide_dtype

# Up to this many pivots, or so many in a batch, a step for each is the faster way.
_FEW, _FEW_IN_A_BATCH = 8, 128
# A Gram matrix gives what is left of a column's square to within the first of these shares of it.
# Once a pivot has less than the second left, the rest is measured anew.
_GRAM_NOISE, _LEAST_LEFT = 1e-11, 1e-4
# Pivots between two updates of the Gram matrix.
_PANEL = 96


def pivots(A: Tensor, *, may_look: bool = True) -> Tensor:
    """The order of the columns, for each member of a batch."""
    A, count = A.detach().to(wide_dtype(A.dtype)), min(A.shape[-2:])
    if not may_look or not A.numel() or count <= (_FEW if A.ndim == 2 else _FEW_IN_A_BATCH):
        return _by_steps(A)
    orders = [_by_stages(member) for member in A.cpu().reshape(-1, *A.shape[-2:])]
    return torch.stack(orders).view(*A.shape[:-2], -1).to(A.device)


def _unit_columns(A: Tensor) -> tuple[Tensor, Tensor]:
    """And their norms, with no square that could underflow."""
    largest = A.abs().amax(-2, keepdim=True)
    A = A / largest.where(largest > 0, 1)
    lengths = (A * A.conj()).real.sum(-2, keepdim=True).sqrt()
    return A / lengths.clamp(min=1), (largest * lengths).squeeze(-2)


def _by_steps(rest: Tensor) -> Tensor:
    """Gram-Schmidt on all members at once."""
    count = min(rest.shape[-2:])
    turns = torch.full_like(rest.real.sum(-2), count)
    for turn in range(count):
        unit, sizes = _unit_columns(rest)
        best = sizes.where(turns == count, -1).argmax(-1, keepdim=True)
        turns, q = turns.scatter(-1, best, turn), unit.take_along_dim(best.unsqueeze(-2), -1)
        rest = rest - q * (q.conj() * rest).sum(-2, keepdim=True)
    return turns.argsort(dim=-1, stable=True)


def _by_stages(rest: Tensor) -> Tensor:
    """A stage takes the pivots that a Gram matrix can tell, and reflects them out of the rest."""
    order, done = torch.arange(rest.shape[1]), 0
    while min(rest.shape) > 1:
        unit, sizes = _unit_columns(rest)
        if not sizes.max() > 0:
            return order
        own, count = _pivoted_cholesky(unit, sizes.numpy())
        order[done:], done = order[done:][own], done + count
        if count >= min(rest.shape):
            return order
        reflectors, tau = torch.geqrf(rest[:, own[:count]])
        rest = torch.ormqr(reflectors, tau, rest[:, own[count:]], transpose=True)[count:]
    order[done:] = order[done:][_by_steps(rest)]
    return order


def _pivoted_cholesky(unit: Tensor, sizes: np.ndarray) -> tuple[Tensor, int]:
    """An order of all columns, and how many are sure. A wide A takes no n x n matrix."""
    (d, n), chosen = unit.shape, list[int]()
    G = unit.mH @ unit if 2 * d >= n else None
    alive, left = np.arange(n), np.ones(n)
    while True:
        panel = unit.new_zeros(min(_PANEL, min(d, n) - len(chosen)), len(alive))
        rows, places = panel.numpy(), list[int]()
        weights = sizes[alive]
        for j in range(len(rows)):
            best = int((weights * np.sqrt(np.maximum(left, _GRAM_NOISE))).argmax())
            if left[best] < _LEAST_LEFT or not weights[best] > 0:
                break
            row = (unit[:, best].conj() @ unit if G is None else G[best]).numpy()
            along = np.einsum("i,ij->j", rows[:j, best].conj(), rows[:j])
            rows[j] = (row - along) / left[best] ** 0.5
            left -= np.abs(rows[j]) ** 2
            weights[best] = -1
            places.append(best)
        chosen += alive[places].tolist()
        keep = np.flatnonzero(weights >= 0)
        alive, left, kept = alive[keep], left[keep], torch.from_numpy(keep)
        if len(places) < _PANEL or len(chosen) == min(d, n):
            return torch.tensor([*chosen, *alive.tolist()]), len(chosen)
        panel = panel.index_select(1, kept)
        if G is None:
            Q, unit = torch_qr(unit[:, places]).Q, unit.index_select(1, kept)
            unit = unit.addmm_(Q, Q.mH @ unit, alpha=-1)
        else:
            G = G.index_select(0, kept).index_select(1, kept).addmm_(panel.mH, panel, alpha=-1)
