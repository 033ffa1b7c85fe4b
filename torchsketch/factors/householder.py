"""R by Householder reflections in float64: one slow pass, for any A."""

import torch
from torch import Tensor

from ..rows.base import Rows
from ..rows.derived import widened
from ..rows.passes import largest_entries
from ..rows.scaling import require_in_range, without_zeros
from .factor import Factor, Start, growth_of, norms, stable_contraction

# The most rows that CUDA factorises as a batch.
_LEAF = 256

Pair = tuple[Tensor, Tensor]


def reflect(Y: Tensor, z: Tensor) -> Pair:
    """R and Q^H z for the thin Y = Q R."""
    reflectors, tau = torch.geqrf(Y)
    size = len(tau)
    if z.numel():
        z = torch.ormqr(reflectors[:, :size], tau, z, transpose=True)
    return reflectors[:size].triu(), z[:size]


def with_ridge(rows: Rows, Y: Tensor, z: Tensor) -> Pair:
    if rows.ridge is None:
        return Y, z
    return torch.cat([Y, rows.ridge.sqrt().diag()]), torch.cat([z, rows.zeros(rows.n, rows.m)])


def _merged(pairs: list[Pair]) -> Pair:
    """R and Q^H z of the stacked rows. LAPACK's rounding grows with the height of what it is given,
    so that is cut into short leaves, whose factors are stacked in turn."""
    Y, z = torch.cat([R for R, _ in pairs]), torch.cat([z for _, z in pairs])
    n, m = Y.shape[1], z.shape[1]
    leaf = max(_LEAF, 16 * n) if Y.is_cpu or n > _LEAF // 4 else _LEAF
    while len(Y) >= 2 * leaf and m <= leaf // 4 and (Y.is_cpu or leaf == _LEAF):
        joined, whole = torch.cat([Y, z], dim=1), len(Y) // leaf * leaf
        tops = torch.geqrf(joined[:whole].unflatten(0, (-1, leaf)))[0][:, :n].triu()
        Y, z = torch.cat([tops.flatten(0, 1), joined[whole:]]).split([n, m], dim=1)
    return reflect(Y, z)


def by_householder(rows: Rows) -> Start:
    """R has fewer than n rows if A has, and may be singular: `revealed` comes next."""
    rows, n = widened(rows), rows.n
    sizes = rows.zeros(n + rows.m).real
    # Factors are merged in a tree, so that rounding grows only with the log of their number.
    tree: list[tuple[int, Pair]] = []
    waiting: list[Pair] = []
    for block in rows.small_blocks(dense=True):
        _, A, b, _ = block.weighted(rows.wide)
        sizes = sizes.maximum(torch.cat([largest_entries(A), largest_entries(b)]))
        waiting.append((A.clone(), b.clone()))
        if sum(len(part) for part, _ in waiting) < 16 * n:
            continue
        level, pair, waiting = 0, _merged(waiting), []
        while tree and tree[-1][0] == level:
            level, pair = level + 1, _merged([tree.pop()[1], pair])
        tree.append((level, pair))
    require_in_range(rows, *rows.verdict(rows.combine(sizes, maximum=True)), exact_zeros=True)

    pairs = [pair for _, pair in tree] + waiting + [(rows.zeros(0, n), rows.zeros(0, rows.m))]
    R, z = _merged(pairs)
    R, z = reflect(*with_ridge(rows, rows.stack(R), rows.stack(z)))
    largest = without_zeros(largest_entries(R))
    scale = without_zeros(norms(R / largest) * largest)
    growth = growth_of(R, scale) if len(R) == n else scale.new_full((), torch.inf)
    factor = Factor(R, scale, growth, stable_contraction(rows, growth))
    return Start("householder", rows, factor, projection=z)
