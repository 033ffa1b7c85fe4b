"""The schemas of the native ops. Names that start with an underscore are not public."""

import torch

_FOLD_SOLVE = (
    "(Tensor A, Tensor b, Tensor? weights, Tensor? ridge, float clear_inverse_norm, float "
    "benign_inverse_norm, float consistent_residual, float residual_error_share, float "
    "gram_inverse_norm) -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
)
_LEAST_NORM = (
    "(Tensor T, Tensor flags, Tensor(a!) x, float cutoff, float rcond, float even_spread, float "
    "negligible, float alike, float misfit_rounding) -> Tensor"
)
_SIGNED_FWHT = "(Tensor x, float scale, int period, int seed, bool signs_come_last) -> Tensor"
_GRAM_DATA = "Tensor A, Tensor b, Tensor? sqrt_weights, Tensor? shift"
_SCHEMAS = (
    "countsketch(Tensor A, Tensor rows, Tensor signs, SymInt k) -> Tensor",
    "fwht(Tensor x, int dim=-1, float scale=1.0) -> Tensor",
    "_sparse_sign(Tensor A, SymInt k, int nnz, int seed, SymInt offset) -> Tensor",
    "_sparse_sign_adjoint(Tensor Y, SymInt rows, int nnz, int seed, SymInt offset) -> Tensor",
    "_sparse_sign_csr(Tensor values, Tensor starts, Tensor columns, SymInt n, SymInt k, int nnz, "
    "int seed, SymInt offset) -> Tensor",
    "_srht(Tensor A, SymInt k, int bits, int seed, SymInt offset) -> Tensor",
    "_gaussian_tile(Tensor like, SymInt k, SymInt cols, int seed, SymInt offset) -> Tensor",
    "_draw(Tensor indices, int channel, int k, int seed) -> Tensor",
    f"_signed_fwht{_SIGNED_FWHT}",
    "_kronecker(Tensor x, Tensor negative, float scale, int period=0, int seed=0, bool "
    "signs_come_last=False) -> Tensor",
    "_sparse_sign_of_rows(Tensor x, SymInt k, int nnz, int seed) -> Tensor",
    "_srht_of_rows(Tensor x, SymInt k, int bits, int seed) -> Tensor",
    "_normal_sums(Tensor A, Tensor? b, Tensor x, Tensor? weights, Tensor? P, bool gram, bool "
    "widen) -> (Tensor, Tensor)",
    "_shifted_gram(Tensor A, Tensor b, Tensor? weights, Tensor shift, bool widen) -> (Tensor, "
    "Tensor, Tensor)",
    "_sparse_sums(Tensor values, Tensor starts, Tensor columns, Tensor? b, Tensor x, Tensor? "
    "weights, bool gram) -> (Tensor, Tensor)",
    "_grouped_gram(Tensor A, Tensor b, Tensor? weights, Tensor groups, SymInt count) -> (Tensor, "
    "Tensor)",
    "_fold(Tensor A, Tensor b, Tensor? weights, Tensor? ridge) -> (Tensor, Tensor)",
    f"_fold_solve{_FOLD_SOLVE}",
    "_small_svd(Tensor A) -> (Tensor, Tensor, Tensor)",
    "_small_qr(Tensor A, bool pivoting) -> (Tensor, Tensor, Tensor, bool)",
    f"_least_norm{_LEAST_NORM}",
    "_divide(Tensor(a!) Q, Tensor? A, Tensor R) -> ()",
    "_multiply(Tensor(a!) Q, Tensor? A, Tensor R) -> ()",
    "_sparse_sign_pieces(Tensor[] pieces, int[] offsets, SymInt k, int nnz, int seed) -> Tensor",
    # On CUDA, Python stands before each kernel, for what the stable ABI lacks: torch's determinism
    # flag, and its error for a lack of memory.
    "_fwht_cuda(Tensor x, int dim, float scale) -> Tensor",
    f"_signed_fwht_cuda{_SIGNED_FWHT}",
    "_sparse_sign_adjoint_cuda(Tensor Y, SymInt rows, int nnz, int seed, SymInt offset) -> Tensor",
    "_srht_cuda(Tensor A, SymInt k, int bits, int seed, SymInt offset) -> Tensor",
    "_gaussian_tile_cuda(Tensor like, SymInt k, SymInt cols, int seed, SymInt offset) -> Tensor",
    "_draw_cuda(Tensor indices, int channel, int k, int seed) -> Tensor",
    "_fold_cuda(Tensor A, Tensor b, Tensor? weights, Tensor? ridge) -> (Tensor, Tensor)",
    f"_fold_solve_cuda{_FOLD_SOLVE}",
    "_fold_refine_cuda(Tensor A, Tensor b, Tensor? weights, Tensor? ridge, Tensor(a!) x, "
    "Tensor(b!) squares, Tensor(c!) flags) -> ()",
    "_small_svd_cuda(Tensor A) -> (Tensor, Tensor, Tensor)",
    "_batched_qr_cuda(Tensor A, bool makes_diagonal_positive) -> (Tensor, Tensor, Tensor)",
    f"_least_norm_cuda{_LEAST_NORM}",
    "_residual_sums_cuda(Tensor A, Tensor? b, Tensor x, Tensor? weights) -> Tensor",
    f"_gram_cuda({_GRAM_DATA}, bool by_bytes) -> Tensor",
    f"_gram_survey_cuda({_GRAM_DATA}, int run, float most_rounding) -> (Tensor, Tensor)",
    f"_gram_slice_cuda({_GRAM_DATA}, int first, int run, Tensor bounds, Tensor(a!) sums) -> Tensor",
    "_gram_join_cuda(Tensor products, int first, Tensor bounds, Tensor(a!) sums) -> ()",
    f"_gram_again_cuda({_GRAM_DATA}, bool by_bytes, Tensor is_too_coarse, Tensor(a!) sums) -> ()",
    "_gram_solve_cuda(Tensor A, Tensor b, Tensor? sqrt_weights, Tensor? ridge, bool by_bytes, "
    "float clear_inverse_norm, float most_inverse_norm, float close_fit, float "
    "least_squares_of_b) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    "_countsketch_cuda(Tensor A, Tensor rows, Tensor signs, SymInt k, bool deterministic) -> "
    "Tensor",
    "_sparse_sign_cuda(Tensor A, SymInt k, int nnz, int seed, SymInt offset, bool deterministic) "
    "-> Tensor",
)

library = torch.library.Library("sketch", "DEF")
for _schema in _SCHEMAS:
    library.define(_schema)
