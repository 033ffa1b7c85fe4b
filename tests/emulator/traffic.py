"""Counted traffic over the compulsory bytes, for row-major A with the paper's n and d / k."""

import torch

from . import H100, countsketch, fwht, srht

WIDTHS = (32, 64, 128, 256)


def _ratio(launches, *tensors):
    return sum(launch.bytes for launch in launches) / sum(t.nbytes for t in tensors)


def countsketch_traffic(n, dtype, kernel):
    """The ratio of the main kernel, that of all launches, and the atomics for each element of A.

    d = 2^21 and k = 2 n^2 are scaled down together, and the number of multiprocessors with them.
    The sort then has fewer passes than at full size: `sort_traffic` counts those.
    """
    d = 2**19 // n
    A, device = torch.ones(d, n, dtype=dtype), {**H100, "multiprocessors": 1}
    Y, launches = countsketch(A, d * 2 * n * n // 2**21, kernel, nnz=1, count=1, device=device)
    main = [launch for launch in launches if launch.name.startswith(("gather", "scatter"))]
    atomics = sum(launch.atomics for launch in launches)
    return _ratio(main, A, Y), _ratio(launches, A, Y), atomics / A.numel()


def sort_traffic(n):
    """Bytes for each row that the sort moves at the full k = 2 n^2, and d = 2^21.

    Its passes are counted at a smaller d, since they cost the same for every chunk. The search for
    the starts is bounded instead, by a sector for each of its 22 steps and each bucket.
    """
    d, k = 2**15, 2 * n * n
    A = torch.ones(d, 1)
    _, launches = countsketch(A, k, "gather", nnz=1, count=1, skip="gather")
    passes = [
        launch for launch in launches if launch.name in ("sort_count", "sort_scan", "sort_place")
    ]
    return sum(launch.bytes for launch in passes) / d + 32 * 22 * k / 2**21


def srht_traffic(n, dtype):
    """The sizes that make the partial sums as large a share as the plan ever lets them be."""
    A = torch.ones(128 * n, min(n, 32), dtype=dtype)  # panels are alike, so 32 columns will do
    Y, launches = srht(A, 2 * n, bits=21, count=1)
    return _ratio(launches, A, Y)


def fwht_traffic(shape, dtype):
    """One ratio for each pass."""
    x = torch.ones(shape, dtype=dtype)
    y, launches = fwht(x, count=1)
    return [_ratio([launch], x, y) for launch in launches]
