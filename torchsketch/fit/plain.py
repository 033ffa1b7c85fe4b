"""A shortcut for plain tensors whose fold takes less time than the Python around it."""

import functools

import torch
from torch import Tensor

from ..factors.rank import doubtful_growth, rank_cutoff
from ..ops import factorise
from ..ops.costs import fold_beats_gram
from .by_fold import fold_rule
from .solved import Solved

_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
# Multiply-adds that take about twice as long as that Python. They are lost if A lacks rank.
_MOST_WORK = 2**22


@functools.lru_cache
def _rule(d: int, n: int, m: int, dtype: torch.dtype, device: torch.device) -> tuple[float, ...]:
    """For the native op, or nothing if the problem is not one for this shortcut."""
    if d < n or dtype not in _DTYPES or not factorise.can_fold(n, m, dtype, device):
        return ()
    small = d * n * (n + 2 * m) <= _MOST_WORK
    if not (small if device.type == "cpu" else fold_beats_gram(d, n, m, dtype, device)):
        return ()
    return doubtful_growth(n, rank_cutoff(n, dtype)), *fold_rule(d, n, dtype, False)


def solve_plain(A: Tensor, b: Tensor) -> Solved | None:
    """What the general path returns for a tall A of full rank and no options, or else None."""
    dense = A.layout == b.layout == torch.strided and A.ndim == 2 and 0 < b.ndim <= 2
    if not dense or A.dtype != b.dtype or A.device != b.device:
        return None
    (d, n), (height, m) = A.shape, (sides := b.unsqueeze(1) if b.ndim == 1 else b).shape
    if height != d or not (rule := _rule(d, n, m, A.dtype, A.device)):
        return None
    T, _, x, squares, flags = factorise.fold_solve(A, sides, None, None, rule)
    if int(flags) & ~(factorise.REFINED | factorise.BY_GRAM):
        return None
    return Solved(x, squares, T.as_strided((n, n), (n + m, 1)))
