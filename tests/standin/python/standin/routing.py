"""Says which of torch's ops go to the CPU, and how they behave on CUDA. torch calls `install`."""

import ctypes
import os
import re

import torch

TAKES_CPU_SCALARS, TAKES_CPU_TENSORS, WAITS, FLOATS_ONLY, WAITS_IN_MAGMA = 1, 2, 4, 8, 16
HEEDS_TF32 = 32

# These have a CUDA kernel that only allocates, makes a view, or calls the runtime.
NATIVE = re.compile(
    r"empty|empty_strided|_efficientzerotensor|resize_|set_|is_set_to|as_strided|view|unfold"
    r"|_reshape_alias|view_as_real|view_as_complex|record_stream|is_pinned|_local_scalar_dense"
)
# These have no CUDA entry, but launch kernels of their own.
HIDDEN = ("copy_",)
# The other ops on sparse tensors only handle their parts, which are dense.
SPARSE = re.compile(
    r"_coalesce|_to_dense|_to_sparse\w*|add|sub|mul|addmm|mm|mv|addmv|index_select|sum|sparse_mask"
    r"|_sparse_sparse_matmul"
)
TRAITS = {
    TAKES_CPU_SCALARS: r"fill_|masked_fill_?|index_fill_?|_index_put_impl_|where|floor_divide_?"
    r"|_foreach_\w+|complex|polar|isin|rsub",
    TAKES_CPU_TENSORS: r"copy_",
    # Their results have a size that depends on the data, or torch documents that they wait.
    WAITS: r"nonzero|masked_select|_?unique\w*|equal|bincount|repeat_interleave|_coalesce"
    r"|_to_sparse\w*|_linalg_svd|_linalg_eigh|linalg_eig|_linalg_eigvals|linalg_lstsq",
    WAITS_IN_MAGMA: r"linalg_inv_ex|linalg_lu_factor_ex|linalg_lu|_linalg_solve_ex",
    FLOATS_ONLY: r"mm|bmm|addmm_?|baddbmm_?|addmv_?|dot|vdot",
    HEEDS_TF32: r"mm|bmm|addmm_?|baddbmm_?",
}


def _traits(name: str) -> int:
    base, _, overload = name.partition(".")
    traits = sum(trait for trait, names in TRAITS.items() if re.fullmatch(names, base))
    tags = torch._C._get_operation_overload(f"aten::{base}", overload)[2]
    return traits | TAKES_CPU_SCALARS * (torch.Tag.pointwise in tags)


def _registered(key: str) -> list[str]:
    names = torch._C._dispatch_get_registrations_for_dispatch_key(key)
    return [name.removeprefix("aten::") for name in names if name.startswith("aten::")]


def install() -> None:
    route = ctypes.CDLL(os.environ["STANDIN_ROUTER"]).standin_route
    dense = [name for name in _registered("CUDA") if not NATIVE.fullmatch(name.split(".")[0])]
    routes = [(name, "CUDA") for name in (*dense, *HIDDEN)]
    for key in ("SparseCUDA", "SparseCsrCUDA"):
        routes += [(name, key) for name in _registered(key) if SPARSE.fullmatch(name.split(".")[0])]
    for name, key in routes:
        route(name.encode(), key.encode(), _traits(name))
