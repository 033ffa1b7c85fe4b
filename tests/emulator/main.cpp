// Runs one op. Arguments are key=value, and tensors are files. It prints a line for each launch.
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cmath>
#include <cstdlib>
#include <map>

#include "cuda/gram_api.h"
#include "machine.h"

namespace {

using namespace sketch;

std::map<std::string, std::string> arguments;

int64_t number(const char* key, int64_t otherwise = 0) {
  return arguments.count(key) ? std::stoll(arguments[key]) : otherwise;
}

void* map_memory(int file, int64_t bytes) {
  const int flags = MAP_NORESERVE | (file < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED);
  void* const data = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, flags, file, 0);
  if (data == MAP_FAILED) emulator::fail("cannot map %ld bytes", bytes);
  return data;
}

// The tensor starts `skip` bytes into its file, and nothing before that may be touched.
char* tensor(const char* key, bool writable = false, int64_t skip = 0) {
  const int file = open(arguments.at(key).c_str(), O_RDWR);
  const int64_t bytes = lseek(file, 0, SEEK_END);
  char* const data = static_cast<char*>(map_memory(file, bytes)) + skip;
  emulator::register_buffer(data, bytes - skip, writable);
  return data;
}

class PoisonedWorkspace final : public Workspace {
  void* allocate(int64_t bytes) override {
    void* const data = map_memory(-1, bytes + 4096);
    memset(data, 0xff, lesser<int64_t>(bytes, 64 << 20));
    emulator::register_buffer(data, bytes, true);
    return data;
  }
};

Matrix matrix(Dtype dtype) {
  return {tensor("a", false, number("a_skip")),
          dtype,
          number("rows"),
          number("cols"),
          number("row_stride"),
          number("col_stride")};
}

Buckets buckets(Key key) {
  if (!arguments.count("signs")) return Buckets::hashed(key, number("nnz"), number("offset"));
  return Buckets::listed(key.k, {tensor("indices"), number("wide") != 0},
                         reinterpret_cast<const bool*>(tensor("signs")));
}

// `out` gets x, which must be float64 if it is to be shortened too, and then the ranks.
void fold(const cuda::Context& context, Dtype dtype, double* out) {
  const Batch a{matrix(dtype), number("step")};
  const int64_t members = number("members"), n = a.cols, m = number("k");
  const auto rows_of = [&](const char* key, int64_t count) {
    return Matrix{arguments.count(key) ? tensor(key) : nullptr, Dtype{}, members, count, count, 1};
  };
  Workspace& memory = context.workspace;
  const FoldParams p{
      a,
      {{tensor("b"), dtype, a.rows, m, m, 1}, a.rows * m},
      rows_of("weights", a.rows),
      rows_of("ridge", n),
      members,
      false,
      memory.take<double>(members * (n + 1) * (n + m)),
      memory.take<double>(members * (n + m)),
      memory.take<int32_t>(members),
      out,
      memory.take<double>(members * m),
      {1e12, dtype == Dtype::kFloat64 ? 1 : HUGE_VAL, 1, 1, double(number("gram_inverse_norm"))}};
  cuda::fold(context, p);
  if (dtype == Dtype::kFloat64) cuda::fold_refine(context, p);
  if (!number("shorten")) return;
  cuda::least_norm(context, {p.triangle,
                             p.status,
                             members,
                             int(n),
                             int(m),
                             {1e-14, 0, 64, 1e4, 8, 1e-15},
                             dtype,
                             out,
                             reinterpret_cast<int64_t*>(out + members * n * m)});
}

// `out` gets the sums, or with `solve` x in float64. With `run`, b's squares are from its slices.
void gram(const cuda::Context& context, Dtype dtype, double* out) {
  const Matrix a = matrix(dtype);
  const int64_t n = a.cols, m = number("k"), run = number("run");
  const auto vector = [&](const char* key, int64_t count) {
    return Matrix{arguments.count(key) ? tensor(key) : nullptr, Dtype{}, 1, count, count, 1};
  };
  Workspace& memory = context.workspace;
  cuda::GramParams p{{a, 0},
                     {{tensor("b"), dtype, a.rows, m, m, 1}, 0},
                     vector("weights", a.rows),
                     vector("shift", n + m),
                     1,
                     number("by_bytes") != 0,
                     out};
  if (number("solve")) p.sums = memory.take<double>(p.sums_of_member());
  cuda::gram(context, p);
  if (number("solve")) {
    cuda::cholesky_solve(context, {{},
                                   1,
                                   int(n),
                                   int(m),
                                   Dtype::kFloat64,
                                   {1e9, 1e9, 0, 0},
                                   p.sums,
                                   memory.take<double>(n + m),
                                   out,
                                   memory.take<double>(m),
                                   memory.take<int32_t>(1)});
  }
  if (!run) return;
  std::fill_n(out + p.left() * p.columns(), p.columns(), 0);
  int32_t* const bounds = memory.take<int32_t>(ceil_div(a.rows, run) * p.columns());
  cuda::gram_survey(context, {p, run, 1e-6, bounds, memory.take<int32_t>(1)});
  for (int64_t first = 0; first < a.rows; first += run) {
    const int64_t rows = lesser(run, a.rows - first);
    int8_t* const slices =
        memory.take<int8_t>(cuda::kSliceDigits * round_up(p.columns(), cuda::kSliceColumns) *
                            round_up(rows, cuda::kSliceRows));
    cuda::gram_slice(context, {p, first, rows, bounds + first / run * p.columns(), slices});
  }
}

}  // namespace

int main(int count, char** words) {
  for (int i = 1; i < count; ++i) {
    const std::string word = words[i];
    arguments[word.substr(0, word.find('='))] = word.substr(word.find('=') + 1);
  }
  emulator::settings = {int(number("order")), number("last_blocks", -1), arguments["skip"]};
  PoisonedWorkspace workspace;
  const cuda::Context context{
      {int(number("multiprocessors")), int(number("shared_bytes")), number("max_grid")},
      nullptr,
      workspace,
      Kernel(number("kernel")),
      number("deterministic") != 0};
  const std::string op = arguments["op"];
  const Dtype dtype = Dtype(number("dtype"));
  const Key key{uint64_t(number("seed")), uint32_t(number("k"))};
  void* const out = tensor("out", true);

  if (op == "countsketch") {
    cuda::countsketch(context, {matrix(dtype), buckets(key), out});
  } else if (op == "adjoint") {
    cuda::countsketch_adjoint(context, {matrix(dtype), buckets(key), number("length"), out});
  } else if (op == "fwht") {
    cuda::fwht(context, {tensor("a", false, number("a_skip")),
                         out,
                         dtype,
                         number("outer"),
                         number("length"),
                         number("inner"),
                         std::stod(arguments["scale"]),
                         {key, number("period"), number("come_last") != 0}});
  } else if (op == "srht") {
    cuda::srht(context, {matrix(dtype), key, int(number("bits")), number("offset"), out});
  } else if (op == "residual") {
    const Matrix a = matrix(dtype);
    const int64_t m = number("k");
    const Matrix b{tensor("b"), dtype, a.rows, m, m, 1};
    const Matrix weights{
        arguments.count("weights") ? tensor("weights") : nullptr, Dtype{}, 1, a.rows, 0, 1};
    cuda::residual_sums(context, {a, b, weights, 1, 0, 0, reinterpret_cast<double*>(tensor("x")),
                                  static_cast<double*>(out)});
  } else if (op == "fold") {
    fold(context, dtype, static_cast<double*>(out));
  } else if (op == "gram") {
    gram(context, dtype, static_cast<double*>(out));
  } else if (op == "svd") {
    const Batch a{matrix(dtype), number("step")};
    const int64_t members = number("members");
    double* const sigma = static_cast<double*>(out) + members * a.rows * a.cols;
    cuda::small_svd(context,
                    {a, members, static_cast<double*>(out), sigma, sigma + members * a.cols});
  } else if (op == "qr") {
    const Batch a{matrix(dtype), number("step")};
    const int64_t members = number("members"), item = dtype == Dtype::kFloat64 ? 8 : 4;
    void* const r = static_cast<char*>(out) + members * a.rows * lesser(a.rows, a.cols) * item;
    cuda::batched_qr(context, {a, members, false, out, r, workspace.take<int32_t>(members)});
  } else if (op == "gaussian") {
    cuda::gaussian(context, {key, number("offset"), number("length"), dtype, out});
  } else if (op == "draw") {
    cuda::draw(context,
               {key, uint32_t(number("channel")), reinterpret_cast<int64_t*>(tensor("indices")),
                number("length"), static_cast<int64_t*>(out)});
  } else {
    emulator::run_fault(context, op, static_cast<float*>(out));
  }
}
