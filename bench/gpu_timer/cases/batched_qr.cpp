// QR with Q of a batch, whose members the timer counts as rows. Options: n, member_rows, dtype.
#include "case.h"

void timer::run_case() {
  const Dtype dtype = dtype_option(false);
  const int64_t n = options.number("n", 8), d = options.number("member_rows", 64);
  if (n > std::min(d, cuda::kMaxQrColumns)) fail("n is too large");
  with_acc_type(dtype, [&](auto type) {
    using T = decltype(type);
    const int64_t members = rows_of(d * n * sizeof(T));
    Matrix all = random_matrix<T>(dtype, members * d, n);
    all.rows = d;
    const Batch a{all, d * all.row_stride};
    T *q = empty<T>(members * d * n), *r = empty<T>(members * n * n);
    cuda::batched_qr(context(), {a, members, true, q, r, empty<int32_t>(members)});
    // By Gram and Schmidt, which is accurate enough for a Gaussian matrix.
    check(q, members * d * n, [&](Expected& all_q) {
      for (int64_t member = 0; member < members; ++member) {
        const auto at = [&](int64_t i, int64_t c) -> double& {
          return all_q[(member * d + i) * n + c];
        };
        for (int c = 0; c < n; ++c) {
          for (int i = 0; i < d; ++i) at(i, c) = *a.of<T>(member, i, c);
          for (int j = 0; j <= c; ++j) {
            double product = 0;
            for (int i = 0; i < d; ++i) product += at(i, j) * at(i, c);
            for (int i = 0; i < d; ++i) {
              at(i, c) = j < c ? at(i, c) - product * at(i, j) : at(i, c) / std::sqrt(product);
            }
          }
        }
      }
    });
  });
}
