"""What torch needs to know of each op beside its kernels: fake, vmap and autograd rules."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import composite  # noqa: F401  (defines its ops)
from .binaries import library
from .checks import check_countsketch, check_fwht
from .gradients import inputs_needing_grad, leading, raise_on_backward
from .gram_slices import shape_of_slices
from .plain import KERNELS
from .precision import acc_dtype, wide_dtype


def _fake_rows(A: Tensor, rows: int, *_: object) -> Tensor:
    return A.new_empty(rows, *A.shape[1:], dtype=acc_dtype(A.dtype))


def _fake_columns(x: Tensor, k: int, *_: object) -> Tensor:
    return x.new_empty(x.shape[0], k, dtype=acc_dtype(x.dtype))


def _fake_countsketch(A: Tensor, rows: Tensor, signs: Tensor, k: int, *_: bool) -> Tensor:
    check_countsketch(A, rows, signs, k)
    return A.new_empty(k, *A.shape[1:])


def _fake_fwht(x: Tensor, dim: int = -1, scale: float = 1.0) -> Tensor:
    check_fwht(x, dim)
    return x.new_empty(x.shape)


def _fake_sparse(values: Tensor, _i: Tensor, _j: Tensor, n: int, k: int, *_: int) -> Tensor:
    return values.new_empty(k, n)


def _sums(x: Tensor, gram: bool) -> tuple[Tensor, Tensor]:
    n, m = x.shape
    return x.new_empty((n, n) if gram else (0, 0)), x.new_empty(n + 1, m)


def _fake_shifted_gram(A: Tensor, b: Tensor, *_: object) -> tuple[Tensor, ...]:
    n, m = A.shape[1], b.shape[1]
    return tuple(
        A.new_empty(shape, dtype=torch.float64) for shape in ((n, n), (n + 1, 1 + m), (m,))
    )


def _fake_grouped_gram(
    A: Tensor, b: Tensor, _: Tensor | None, __: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    columns = A.shape[1] + b.shape[1]
    shift = A.new_empty(count, columns, dtype=torch.float64)
    return shift, shift.new_empty(count, columns + 1, columns + 1)


def _fake_fold(A: Tensor, b: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    (*batch, _d, n), columns = A.shape, A.shape[-1] + b.shape[-1]
    T = A.new_empty(*batch, n + 1, columns, dtype=wide_dtype(A.dtype))
    return T, A.new_empty(*batch, columns, dtype=torch.float64)


def _fake_fold_solve(A: Tensor, b: Tensor, *_: object) -> tuple[Tensor, ...]:
    (*batch, _d, n), m = A.shape, b.shape[-1]
    dtype = acc_dtype(A.dtype)
    x = A.new_empty(*batch, n, m, dtype=dtype)
    squares = A.new_empty(*batch, m, dtype=dtype.to_real())
    return *_fake_fold(A, b), x, squares, A.new_empty(batch, dtype=torch.int32)


def _fake_gram(A: Tensor, b: Tensor, _: Tensor | None, shift: Tensor | None, *__: object) -> Tensor:
    left = A.shape[-1] + (shift is not None)
    return A.new_empty(*A.shape[:-2], left + 1, left + b.shape[-1], dtype=torch.float64)


def _fake_gram_survey(
    A: Tensor, b: Tensor, _: Tensor | None, shift: Tensor | None, run: int, __: float
) -> tuple[Tensor, Tensor]:
    columns = A.shape[1] + (shift is not None) + b.shape[1]
    bounds = A.new_empty(-(-A.shape[0] // run), columns, dtype=torch.int32)
    return bounds, bounds.new_empty(())


def _fake_gram_slice(A: Tensor, *args: Any) -> Tensor:
    *_, first, run, bounds, _sums = args
    shape = shape_of_slices(torch.sym_min(run, A.shape[0] - first), bounds.shape[0])
    return A.new_empty(shape, dtype=torch.int8)


def _fake_small_svd(A: Tensor) -> tuple[Tensor, ...]:
    *batch, _d, n = A.shape
    return A.new_empty(A.shape), A.new_empty(*batch, n), A.new_empty(*batch, n, n)


def _fake_small_qr(A: Tensor, _: bool) -> tuple[Tensor, Tensor, Tensor, bool]:
    (*batch, d, n), k = A.shape, torch.sym_min(*A.shape[-2:])
    order = A.new_empty(*batch, n, dtype=torch.int64)
    return A.new_empty(*batch, d, k), A.new_empty(*batch, k, n), order, True


def _fake_batched_qr(A: Tensor, _: bool) -> tuple[Tensor, Tensor, Tensor]:
    Q, R, *_others = _fake_small_qr(A, False)
    return Q, R, A.new_empty(A.shape[0], dtype=torch.int32)


# These map each column of their first argument alone, to as many rows as their second says.
_COLUMNWISE = (
    "_sparse_sign",
    "_sparse_sign_adjoint",
    "_srht",
    "_srht_adjoint",
    "_gaussian",
    "_gaussian_adjoint",
)

_ALONG_LAST_AXIS = ("_signed_fwht", "_kronecker", "_sparse_sign_of_rows", "_srht_of_rows")

FAKES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_COLUMNWISE, _fake_rows),
    "countsketch": _fake_countsketch,
    "fwht": _fake_fwht,
    "_sparse_sign_csr": _fake_sparse,
    "_sparse_sign_coo": _fake_sparse,
    "_gaussian_tile": lambda like, k, cols, *_: like.new_empty(k, cols),
    "_draw": lambda indices, *_: indices.new_empty(indices.shape[0], 4),
    "_product": lambda H, Y: (H.to(Y.dtype) @ Y).contiguous(),
    "_signed_fwht": lambda x, *_: _fake_fwht(x),
    "_kronecker": lambda x, *_: x.new_empty(x.shape),
    "_sparse_sign_of_rows": _fake_columns,
    "_srht_of_rows": _fake_columns,
    "_normal_sums": lambda A, b, x, weights, P, gram, widen: _sums(x, gram),
    "_shifted_gram": _fake_shifted_gram,
    "_sparse_sums": lambda values, starts, columns, b, x, weights, gram: _sums(x, gram),
    "_grouped_gram": _fake_grouped_gram,
    "_residual_sums_cuda": lambda A, b, x, _: x.new_empty(x.shape[0], x.shape[1] + 1, x.shape[2]),
    "_gram_cuda": _fake_gram,
    "_gram_survey_cuda": _fake_gram_survey,
    "_gram_slice_cuda": _fake_gram_slice,
    "_gram_join_cuda": lambda *_: None,
    "_gram_again_cuda": lambda *_: None,
    "_gram_solve_cuda": _fake_fold_solve,
    "_fold": _fake_fold,
    "_fold_solve": _fake_fold_solve,
    "_fold_refine_cuda": lambda *_: None,
    "_small_svd": _fake_small_svd,
    "_least_norm": lambda T, *_: T.new_empty(T.shape[0], dtype=torch.int64),
    "_sparse_sign_pieces": lambda pieces, offsets, k, *_: _fake_rows(pieces[0], k),
    "_small_qr": _fake_small_qr,
    "_batched_qr_cuda": _fake_batched_qr,
    "_divide": lambda *_: None,
    "_multiply": lambda *_: None,
    "_refuse": lambda gradient, shape, dtype, _: gradient.new_empty(shape, dtype=dtype),
}
FAKES |= {
    f"_{name.lstrip('_')}_cuda": FAKES[name]
    for name in (*KERNELS, "_fold", "_fold_solve", "_small_svd", "_least_norm")
}


def _op(name: str) -> Any:
    return getattr(torch.ops.sketch, name).default


def _vmap_columns(op: Any, info: Any, dims: Any, A: Tensor, *args: object) -> tuple[Tensor, int]:
    A = A.movedim(dims[0], 1)
    Y = op(A.flatten(1), *args)
    return Y.view(Y.shape[0], *A.shape[1:]), 1


def _vmap_countsketch(info: Any, dims: Any, *args: Any) -> tuple[Tensor, int]:
    op = _op("countsketch")
    if dims[1] is None and dims[2] is None:
        return _vmap_columns(op, info, dims, *args)
    results = [
        op(*(t if dim is None else t.select(dim, i) for t, dim in zip(args, dims, strict=True)))
        for i in range(info.batch_size)
    ]
    return torch.stack(results), 0


def _vmap_fwht(
    info: Any, dims: Any, x: Tensor, dim: int = -1, scale: float = 1.0
) -> tuple[Tensor, int]:
    if not 1 - x.ndim <= dim < x.ndim - 1:
        raise ValueError(f"dim {dim} is out of range for a tensor of {x.ndim - 1} dimensions")
    return _op("fwht")(x.movedim(dims[0], 0), dim + (dim >= 0), scale), 0


def _vmap_last_axis(op: Any, info: Any, dims: Any, x: Tensor, *args: Any) -> tuple[Tensor, int]:
    x = x.movedim(dims[0], 0)
    y = op(x.flatten(0, -2), *args)
    return y.view(*x.shape[:-1], y.shape[-1]), 0


def _without_gradient(name: str, op: Any, *args: object) -> Any:
    # torch's default for an op without an autograd rule only warns, and drops the gradient.
    followed = inputs_needing_grad(name, args)
    with torch._C._AutoDispatchBelowAutograd():
        result = op(*args)
    return raise_on_backward(name, result, followed)


for _name, _fake in FAKES.items():
    torch.library.register_fake(f"sketch::{_name}", _fake, lib=library)
    _rule = functools.partial(_without_gradient, f"torch.ops.sketch.{_name}", _op(_name))
    library.impl(_name, _rule, "Autograd")

_VMAPS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_vmap_columns, _op(name)) for name in _COLUMNWISE},
    "countsketch": _vmap_countsketch,
    "fwht": _vmap_fwht,
    "_product": lambda info, dims, *factors: (_op("_product")(*leading(factors, dims, (2, 2))), 0),
    **{name: functools.partial(_vmap_last_axis, _op(name)) for name in _ALONG_LAST_AXIS},
}
for _name, _vmap in _VMAPS.items():
    torch.library.register_vmap(f"sketch::{_name}", _vmap, lib=library)
