"""A shortcut for small plain tensors, whose solve takes less time than the Python around it."""

import torch
from torch import Tensor

from ..factors.rank import doubtful_growth, rank_cutoff
from ..ops import factorise
from .by_fold import refinement_rule
from .result import LstsqResult, lazy_result
from .solved import Solved

_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
# Multiply-adds that take about twice as long as that Python. They are lost if A lacks rank.
_MOST_WORK = 2**22


def solve_plain(A: Tensor, b: Tensor) -> LstsqResult | None:
    """What the general path returns for a tall A of full rank and no options, or else None."""
    dense = A.layout == b.layout == torch.strided and A.ndim == 2 and 0 < b.ndim <= 2
    if not dense or A.dtype != b.dtype or A.dtype not in _DTYPES or A.device != b.device:
        return None
    (d, n), (height, m) = A.shape, (sides := b.unsqueeze(1) if b.ndim == 1 else b).shape
    small = height == d >= n and d * n * (n + 2 * m) <= _MOST_WORK
    if not small or not factorise.can_fold(n, m, A.dtype, A.device):
        return None
    rule = doubtful_growth(n, rank_cutoff(n, A.dtype)), *refinement_rule(d, n, A.dtype)
    T, _, x, squares, flags = factorise.fold_solve(A, sides, None, None, rule)
    if int(flags) & ~factorise.REFINED:
        return None
    solved = Solved(x, squares, T.as_strided((n, n), (n + m, 1)))
    return lazy_result(solved.fields(d), solved.singular_values(d), b.ndim == 1)
