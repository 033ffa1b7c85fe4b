// What comes before cuBLAS's products of bytes. Options: stage (survey or slice), and those of the
// case gram but its engine.
#include "gram_case.h"

void timer::run_case() {
  const std::string stage = options.text("stage", "slice");
  if (stage != "survey" && stage != "slice") fail("stage must be survey or slice");
  with_gram_problem([&](cuda::GramParams p, auto entry_of_M) {
    const int64_t d = p.a.rows, columns = p.columns();
    const auto bound_of = [&](int64_t col) {
      double peak = 0;
      for (int64_t row = 0; row < d; ++row) peak = std::max(peak, std::abs(entry_of_M(row, col)));
      return std::ilogb(peak / (1 - 0x1p-7)) + 1;
    };
    if (stage == "survey") {
      int32_t* const bounds = empty<int32_t>(columns);
      cuda::gram_survey(context(), {p, d, 1, bounds, empty<int32_t>(1)});
      return check(bounds, columns, [&](Expected& expected) {
        for (int64_t col = 0; col < columns; ++col) expected[col] = bound_of(col);
      });
    }
    const int64_t pitch = round_up(d, cuda::kSliceRows);
    const int32_t* const bounds = filled<int32_t>(columns, bound_of, true);
    int8_t* const slices =
        empty<int8_t>(cuda::kSliceDigits * round_up(columns, cuda::kSliceColumns) * pitch);
    p.sums = filled<double>(p.sums_of_member(), [](int64_t) { return 0.0; });
    cuda::gram_slice(context(), {p, 0, d, bounds, slices});
    // The rows have changed places, so the squares of each column are compared.
    std::vector<float> squares(columns);
    for (int64_t col = 0; col < columns && !trial->planning; ++col) {
      double sum = 0;
      for (int64_t row = 0; row < pitch; ++row) {
        const int8_t* const digit = slices + cuda::kSliceDigits * col * pitch + row;
        const double integer = digit[0] + 256 * (digit[pitch] + 256 * digit[2 * pitch]);
        sum += std::pow(std::ldexp(integer, bounds[col] - 23), 2);
      }
      squares[col] = float(sum);
    }
    check(squares.data(), columns, [&](Expected& expected) {
      for (int64_t e = 0; e < d * columns; ++e) {
        expected[e % columns] += std::pow(entry_of_M(e / columns, e % columns), 2);
      }
    });
  });
}
