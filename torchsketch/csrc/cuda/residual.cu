// A^T W r and r^T W r for r = b - A x, in one read of A, with products and sums in float64.
//
// A thread holds V rows by kResidualColumns columns of A in registers, which either layout fills by
// 16-byte loads. The order of every sum is fixed, so results repeat bit for bit.
#include "sum_parts.cuh"

namespace sketch::cuda {

struct ResidualArgs {
  ResidualParams p;
  ResidualPlan plan;
  double* out;  // parts x members x (n + 1) x m
};

// From the lowest, a thread's number has: bits of its place across a row, bits of its place down
// the tile up to a whole warp, the other bits across, and the other bits down.
struct Place {
  int across, down;

  SKETCH_DEVICE Place(const ResidualPlan& plan, int thread) {
    const int lane = thread % kWarp, warp = thread / kWarp;
    const int lanes = 1 << plan.log_lanes, warps = 1 << plan.log_warps;
    across = (warp & (warps - 1)) * lanes + (lane & (lanes - 1));
    down = (warp >> plan.log_warps) * (kWarp >> plan.log_lanes) + (lane >> plan.log_lanes);
  }

  static SKETCH_DEVICE int thread(const ResidualPlan& plan, int across, int down) {
    const int log_down = ceil_log2(kWarp) - plan.log_lanes;
    const int warp = (down >> log_down << plan.log_warps) + (across >> plan.log_lanes);
    const int lane =
        ((down & ((1 << log_down) - 1)) << plan.log_lanes) + (across & ((1 << plan.log_lanes) - 1));
    return warp * kWarp + lane;
  }
};

// values[i][j] is row `row + i` and column `col + j / V * span + j % V`, or zero outside A.
template <class T, int V>
SKETCH_DEVICE void load_rows(const Matrix& a, int64_t row, int col, int span, int64_t ahead,
                             T (&values)[V][kResidualColumns]) {
  const int rows = int(greater<int64_t>(0, lesser<int64_t>(V, a.rows - row))), n = int(a.cols);
  const bool more = row + ahead + V <= a.rows;
  const T* const corner = a.at<T>(row, col);
  if (runs_down<T, V>(a)) {
    SKETCH_UNROLL
    for (int j = 0; j < kResidualColumns; ++j) {
      const int c = j / V * span + j % V;
      const T* const p = corner + c * a.col_stride;
      const Pack<T, V> pack = read_run<T, V>(p, 1, col + c < n ? rows : 0, true);
      if (more && col + c < n) prefetch(p + ahead);
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) values[i][j] = pack[i];
    }
    return;
  }
  const bool packed = runs_across<T, V>(a);
  SKETCH_UNROLL
  for (int u = 0; u < kResidualColumns; ++u) {
    const int i = u % V, c = u / V * span;
    const T* const p = corner + i * a.row_stride + c * a.col_stride;
    const Pack<T, V> pack = read_run<T, V>(p, a.col_stride, i < rows ? n - col - c : 0, packed);
    if (more && col + c < n) prefetch(p + ahead * a.row_stride);
    SKETCH_UNROLL
    for (int j = 0; j < V; ++j) values[i][u / V * V + j] = pack[j];
  }
}

// Hides from the compiler that x is what it was.
SKETCH_DEVICE void forget(double&) {}
SKETCH_DEVICE void forget([[maybe_unused]] float& x) {
#ifdef __CUDA_ARCH__
  asm volatile("" : "+f"(x));
#endif
}

// V entries of one column of b, or zeros where it has none.
template <class T, int V>
SKETCH_DEVICE void load_sides(const ResidualParams& p, int64_t member, int64_t row, int side,
                              double (&b)[V]) {
  const int64_t at = member * p.b_step + row * p.b.row_stride + side * p.b.col_stride;
  const int count = p.b.data ? int(greater<int64_t>(0, lesser<int64_t>(V, p.b.rows - row))) : 0;
  if (p.b.dtype == p.a.dtype) {
    const T* const first = static_cast<const T*>(p.b.data) + at;
    const bool packed = p.b.row_stride == 1 && is_aligned<kPackBytes>(first);
    const Pack<T, V> pack = read_run<T, V>(first, p.b.row_stride, count, packed);
    SKETCH_UNROLL
    for (int i = 0; i < V; ++i) b[i] = pack[i];
    return;
  }
  SKETCH_UNROLL
  for (int i = 0; i < V; ++i) {
    b[i] = i < count ? read(static_cast<const double*>(p.b.data) + at + i * p.b.row_stride) : 0;
  }
}

template <class T>
__global__ void __launch_bounds__(kResidualThreads, 1) residual_kernel(ResidualArgs args) {
  constexpr int V = kPackBytes / sizeof(T), C = kResidualColumns, kCount = kResidualThreads;
  const ResidualParams& p = args.p;
  const ResidualPlan& plan = args.plan;
  const int thread = threadIdx.x, n = int(p.a.cols), m = int(p.b.cols);
  const int log_across = plan.log_lanes + plan.log_warps, width = 1 << log_across;
  const int span = width * V, downs = kCount >> log_across;
  const Place place(plan, thread);
  double* const sums = reinterpret_cast<double*>(dynamic_shared());  // sides x (C + 1) x threads
  double* const xs = sums + plan.sides * (C + 1) * kCount;           // sides x C x width
  double* const dots = xs + plan.sides * C * width;                  // 2 x V x downs x warps
  int turn = 0;

  for (int64_t task = blockIdx.x; task < plan.groups * plan.parts * p.members; task += gridDim.x) {
    const int first = int(task % plan.groups) * plan.sides, sides = lesser(plan.sides, m - first);
    const int64_t part = task / plan.groups % plan.parts, member = task / plan.groups / plan.parts;
    Matrix a = p.a;
    a.data = static_cast<const T*>(a.data) + member * p.a_step;
    SKETCH_ROLLED
    for (int e = thread; e < sides * C * width; e += kCount) {
      const int j = (e >> log_across) % C, side = (e >> log_across) / C;
      const int c = j / V * span + (e & (width - 1)) * V + j % V;
      xs[e] = c < n ? read(p.x + (member * n + c) * m + first + side) : 0;
    }
    SKETCH_ROLLED
    for (int i = 0; i < sides * (C + 1); ++i) sums[i * kCount + thread] = 0;
    __syncthreads();

    const int64_t step = plan.parts * downs * V;
    for (int64_t top = part * downs * V; top < a.rows; top += step) {
      const int64_t row = top + place.down * V;
      T values[V][C];
      load_rows<T, V>(a, row, place.across * V, span, step, values);
      double weights[V];
      SKETCH_UNROLL
      for (int i = 0; i < V; ++i) weights[i] = row + i < a.rows;
      if (p.weights.data) {
        SKETCH_UNROLL
        for (int i = 0; i < V; ++i) {
          if (row + i >= a.rows) continue;
          weights[i] = read(p.weights.at<double>(member, row + i));
          SKETCH_UNROLL
          for (int j = 0; j < C; ++j) values[i][j] = weights[i] == 0 ? 0 : values[i][j];
        }
      }

      SKETCH_ROLLED
      for (int side = 0; side < sides; ++side) {
        double r[V] = {}, b[V];
        load_sides<T, V>(p, member, row, first + side, b);
        SKETCH_UNROLL
        for (int j = 0; j < C; ++j) {
          const double x = xs[(side * C + j) * width + place.across];
          SKETCH_UNROLL
          for (int i = 0; i < V; ++i) r[i] += double(values[i][j]) * x;
        }
        SKETCH_ROLLED
        for (int distance = 1; distance < 1 << plan.log_lanes; distance *= 2) {
          SKETCH_UNROLL
          for (int i = 0; i < V; ++i) r[i] += __shfl_xor_sync(kWholeWarp, r[i], distance);
        }
        if (plan.log_warps > 0) {
          // Two buffers in turn, so that one barrier does.
          turn ^= 1;
          const int warps = 1 << plan.log_warps, lane = place.across % kResidualLanes;
          double* const mine = dots + (turn * V * downs + place.down) * warps;
          SKETCH_UNROLL
          for (int i = 0; i < V; ++i) {
            if (lane == 0) mine[i * downs * warps + place.across / kResidualLanes] = r[i];
          }
          __syncthreads();
          SKETCH_UNROLL
          for (int i = 0; i < V; ++i) r[i] = mine[i * downs * warps + (lane & (warps - 1))];
          SKETCH_ROLLED
          for (int distance = 1; distance < warps; distance *= 2) {
            SKETCH_UNROLL
            for (int i = 0; i < V; ++i) r[i] += __shfl_xor_sync(kWholeWarp, r[i], distance);
          }
        }
        // Converting twice takes fewer registers than keeping the float64 values.
        SKETCH_UNROLL
        for (int i = 0; i < V * C; ++i) forget(values[i / C][i % C]);
        double* const own = sums + side * (C + 1) * kCount + thread;
        double squares = 0;
        SKETCH_UNROLL
        for (int i = 0; i < V; ++i) {
          const double residual = weights[i] == 0 ? 0 : b[i] - r[i];
          r[i] = weights[i] * residual;
          squares += r[i] * residual;
        }
        own[C * kCount] += squares;
        SKETCH_UNROLL
        for (int j = 0; j < C; ++j) {
          double sum = 0;
          SKETCH_UNROLL
          for (int i = 0; i < V; ++i) sum += double(values[i][j]) * r[i];
          own[j * kCount] += sum;
        }
      }
    }

    __syncthreads();
    double* const out = args.out + (part * p.members + member) * (n + 1) * m + first;
    SKETCH_ROLLED
    for (int e = thread; e < (n + 1) * sides; e += kCount) {
      const int c = e % (n + 1), side = e / (n + 1);
      const int j = c == n ? C : c / span * V + c % V, across = c == n ? 0 : c % span / V;
      const double* const from = sums + (side * (C + 1) + j) * kCount;
      double sum = 0;
      for (int down = 0; down < downs; ++down) sum += from[Place::thread(plan, across, down)];
      write(out + c * m + side, sum);
    }
    __syncthreads();
  }
}

void residual_sums(const Context& context, const ResidualParams& p) {
  with_acc_type(p.a.dtype, [&](auto type) {
    const ResidualPlan plan = plan_residual(context.device, p, sizeof(type));
    const int64_t count = p.members * (p.a.cols + 1) * p.b.cols;
    double* const out =
        plan.parts == 1 ? p.sums : context.workspace.take<double>(plan.parts * count);
    launch(context, "residual", residual_kernel<decltype(type)>,
           grid_for(context.device, plan.groups * plan.parts * p.members), kResidualThreads,
           plan.shared_bytes, ResidualArgs{p, plan, out});
    if (out != p.sums) sum_parts<double>(context, {out, plan.parts, count, p.sums});
  });
}

}  // namespace sketch::cuda
