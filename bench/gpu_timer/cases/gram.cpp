// The Gram matrix of [A b]. Options: n, m, dtype, layout, engine (doubles or bytes), and weights
// and shift (0 or 1). Every 48th row is 28 times as large, so that the bytes change their scales.
#include "gram_case.h"

void timer::run_case() {
  const std::string engine = options.text("engine", "doubles");
  if (engine != "doubles" && engine != "bytes") fail("engine must be doubles or bytes");
  with_gram_problem([&](cuda::GramParams p, auto entry_of_M) {
    p.by_bytes = engine == "bytes";
    p.sums = empty<double>(p.sums_of_member());
    cuda::gram(context(), p);
    const int left = p.left(), columns = p.columns();
    check(p.sums, p.sums_of_member(), [&](Expected& sums) {
      std::vector<double> row(columns);
      for (int64_t k = 0; k < p.a.rows; ++k) {
        for (int j = 0; j < columns; ++j) row[j] = entry_of_M(k, j);
        for (int i = 0; i < left; ++i) {
          for (int j = i; j < columns; ++j) sums[i * columns + j] += row[i] * row[j];
        }
        for (int j = left; j < columns; ++j) sums[left * columns + j] += row[j] * row[j];
      }
    });
    if (p.by_bytes) trial->tolerance = 0x1p-23;  // they are of a matrix within rounding of M
  });
}
