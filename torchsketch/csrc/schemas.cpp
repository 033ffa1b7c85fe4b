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
  m.def(
      "_normal_sums(Tensor A, Tensor b, Tensor x, Tensor? P, bool gram) -> "
      "(Tensor, Tensor, Tensor)");

  // The stable ABI cannot read torch's determinism flag, so Python passes it to these.
  m.def(
      "_countsketch_cuda(Tensor A, Tensor rows, Tensor signs, SymInt k, bool deterministic) -> "
      "Tensor");
  m.def(
      "_sparse_sign_cuda(Tensor A, SymInt k, int nnz, int seed, SymInt offset, bool deterministic) "
      "-> Tensor");
}
