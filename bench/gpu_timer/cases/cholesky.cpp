// The solve from a Gram matrix. Options: n and m. The "rows" that the timer counts are members.
#include "case.h"
#include "cuda/gram_api.h"

void timer::run_case() {
  const int64_t n = options.number("n", 32), m = options.number("m", 1), cols = n + m;
  if (n > cuda::kMaxCholeskyOrder || cols > cuda::kMaxCholeskyColumns) fail("n or m is too large");
  const int64_t entries = (n + 1) * cols, members = rows_of(entries * sizeof(double));
  // G is I plus a matrix of ones, and x is all ones.
  const auto sum_at = [&](int64_t e) {
    const int64_t i = e % entries / cols, j = e % cols;
    if (j < i) return 0.0;
    return i == n ? 4.0 * n * n : j >= n ? n + 1.0 : 1.0 + (i == j);
  };
  const cuda::CholeskyParams p{{},
                               members,
                               int(n),
                               int(m),
                               Dtype::kFloat32,
                               {1e6, 1e6, 1e-10, 0},
                               filled<double>(members * entries, sum_at),
                               empty<double>(members * cols),
                               empty<float>(members * n * m),
                               empty<float>(members * m),
                               empty<int32_t>(members)};
  cuda::cholesky_solve(context(), p);
  check(static_cast<float*>(p.x), members * n * m, [](Expected& x) { x.assign(x.size(), 1); });
}
