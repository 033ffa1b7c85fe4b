// The schemas of the native ops. Names that start with an underscore are not public.
#include <torch/csrc/stable/library.h>

STABLE_TORCH_LIBRARY(sketch, m) {
  m.def("countsketch(Tensor A, Tensor rows, Tensor signs, SymInt k) -> Tensor");
  m.def("fwht(Tensor x, int dim=-1, float scale=1.0) -> Tensor");

  m.def("_sparse_sign(Tensor A, SymInt k, int nnz, int seed, SymInt offset) -> Tensor");
  m.def("_sparse_sign_adjoint(Tensor Y, SymInt rows, int nnz, int seed, SymInt offset) -> Tensor");
  m.def(
      "_sparse_sign_csr(Tensor values, Tensor starts, Tensor columns, SymInt n, SymInt k, int nnz, "
      "int seed, SymInt offset) -> Tensor");
  m.def("_srht(Tensor A, SymInt k, int bits, int seed, SymInt offset) -> Tensor");
  m.def("_gaussian_tile(Tensor like, SymInt k, SymInt cols, int seed, SymInt offset) -> Tensor");
  m.def("_draw(Tensor indices, int channel, int k, int seed) -> Tensor");
  m.def("_kronecker(Tensor x, Tensor negative, float scale) -> Tensor");

  m.def(
      "_normal_sums(Tensor A, Tensor? b, Tensor x, Tensor? weights, Tensor? P, bool gram, bool "
      "widen) -> (Tensor, Tensor)");
  m.def(
      "_sparse_sums(Tensor values, Tensor starts, Tensor columns, Tensor? b, Tensor x, Tensor? "
      "weights, bool gram) -> (Tensor, Tensor)");
  m.def("_fold(Tensor A, Tensor b, Tensor? weights, Tensor? ridge) -> (Tensor, Tensor)");
  m.def(
      "_fold_solve(Tensor A, Tensor b, Tensor? weights, Tensor? ridge, float doubtful, float "
      "benign, float noise, float gain, float gram) -> (Tensor, Tensor, Tensor, Tensor, Tensor)");
  m.def("_small_svd(Tensor A) -> (Tensor, Tensor, Tensor)");
  m.def("_divide(Tensor(a!) Q, Tensor? A, Tensor R) -> ()");
  m.def("_multiply(Tensor(a!) Q, Tensor? A, Tensor R) -> ()");

  // On CUDA, Python stands before each kernel, for what the stable ABI lacks: torch's determinism
  // flag, and its error for a lack of memory.
  m.def("_fwht_cuda(Tensor x, int dim, float scale) -> Tensor");
  m.def(
      "_sparse_sign_adjoint_cuda(Tensor Y, SymInt rows, int nnz, int seed, SymInt offset) -> "
      "Tensor");
  m.def("_srht_cuda(Tensor A, SymInt k, int bits, int seed, SymInt offset) -> Tensor");
  m.def(
      "_gaussian_tile_cuda(Tensor like, SymInt k, SymInt cols, int seed, SymInt offset) -> Tensor");
  m.def("_draw_cuda(Tensor indices, int channel, int k, int seed) -> Tensor");
  m.def("_fold_cuda(Tensor A, Tensor b, Tensor? weights, Tensor? ridge) -> (Tensor, Tensor)");
  m.def(
      "_fold_solve_cuda(Tensor A, Tensor b, Tensor? weights, Tensor? ridge, float doubtful, float "
      "benign, float noise, float gain, float gram) -> (Tensor, Tensor, Tensor, Tensor, Tensor)");
  m.def("_small_svd_cuda(Tensor A) -> (Tensor, Tensor, Tensor)");
  m.def(
      "_least_norm_cuda(Tensor T, Tensor flags, Tensor(a!) x, float cutoff, float spread, float "
      "most_growth) -> Tensor");
  m.def("_residual_sums_cuda(Tensor A, Tensor? b, Tensor x, Tensor? weights) -> Tensor");
  m.def(
      "_countsketch_cuda(Tensor A, Tensor rows, Tensor signs, SymInt k, bool deterministic) -> "
      "Tensor");
  m.def(
      "_sparse_sign_cuda(Tensor A, SymInt k, int nnz, int seed, SymInt offset, bool deterministic) "
      "-> Tensor");
}
