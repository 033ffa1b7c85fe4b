// Householder QR with Q of each member of a batch, as LAPACK's geqr2 and org2r make it.
//
// A block takes a member. Neighbouring lanes hold the columns of a row, and the rest of the block
// takes other rows. The matrix is in shared memory if it fits, and otherwise in the place of Q.
#include <cmath>

#include "memory.cuh"

namespace sketch::cuda {

struct QrArgs {
  QrParams p;
  QrPlan plan;
};

template <class T, bool InShared>
class Householder {
 public:
  SKETCH_DEVICE Householder(const QrArgs& args, int64_t member)
      : p_(args.p),
        member_(member),
        d_(int(p_.a.rows)),
        n_(int(p_.a.cols)),
        k_(lesser(d_, n_)),
        width_(1 << args.plan.log_width),
        col_(threadIdx.x & (width_ - 1)),
        first_(threadIdx.x >> args.plan.log_width),
        step_(blockDim.x >> args.plan.log_width),
        partials_(reinterpret_cast<T*>(dynamic_shared())),
        q_(static_cast<T*>(p_.q) + member * d_ * k_),
        matrix_(InShared ? partials_ + blockDim.x : q_) {}

  SKETCH_DEVICE void run() {
    load();
    SKETCH_ROLLED
    for (int j = 0; j < k_; ++j) reflect(j);
    const bool is_spoilt = __any_sync(kWholeWarp, !is_finite_);
    if (threadIdx.x == 0) write(p_.is_finite + member_, int32_t{!is_spoilt});
    SKETCH_ROLLED
    for (int j = k_ - 1; j >= 0; --j) accumulate(j);
    each_row(0, col_ < k_, [&](int i) { write(q_ + i * k_ + col_, sign_ * get(i, col_)); });
    __syncthreads();
  }

 private:
  // The largest entry of a column is near 1. What is left of it is nothing if its squares sum to
  // less.
  static constexpr T kFloor = T(sizeof(T) == 8 ? 0x1p-900 : 0x1p-100);

  SKETCH_DEVICE T get(int i, int c) const {
    return InShared ? matrix_[i * n_ + c] : read(matrix_ + i * n_ + c);
  }
  SKETCH_DEVICE void set(int i, T x) const {
    InShared ? void(matrix_[i * n_ + col_] = x) : write(matrix_ + i * n_ + col_, x);
  }
  SKETCH_DEVICE bool owns_row(int i) const { return (i & (step_ - 1)) == first_; }

  // This thread's rows from `top` on.
  template <class F>
  SKETCH_DEVICE void each_row(int top, bool takes_part, F f) const {
    if (!takes_part) return;
    SKETCH_UNROLL_4
    for (int i = top + ((first_ - top) & (step_ - 1)); i < d_; i += step_) f(i);
  }

  // Over the threads of a column, in a fixed order. It is a barrier.
  template <class F>
  SKETCH_DEVICE T reduce(T value, F combine) const {
    SKETCH_ROLLED
    for (int distance = width_; distance < kWarp; distance *= 2) {
      value = combine(value, __shfl_xor_sync(kWholeWarp, value, distance));
    }
    __syncthreads();
    if (blockDim.x == kWarp) return value;
    partials_[threadIdx.x] = value;
    __syncthreads();
    value = partials_[col_];
    for (int at = kWarp; at < int(blockDim.x); at += kWarp)
      value = combine(value, partials_[at + col_]);
    return value;
  }

  // Of this column with column j, below row j.
  SKETCH_DEVICE T product_with(int j, bool takes_part) const {
    __syncwarp();
    T sum = 0;
    each_row(j + 1, takes_part, [&](int i) { sum = fma(get(i, j), get(i, col_), sum); });
    return reduce(sum, [](T a, T b) { return a + b; });
  }

  SKETCH_DEVICE void subtract(int j, T multiple, bool takes_part) const {
    each_row(j + 1, takes_part, [&](int i) { set(i, fma(-multiple, get(i, j), get(i, col_))); });
  }

  // Each column is divided by a power of two, in two halves, so that no square leaves the range.
  SKETCH_DEVICE void load() {
    T peak = 0;
    each_row(0, col_ < n_, [&](int i) {
      const T x = read(p_.a.template of<T>(member_, i, col_));
      peak = fmax(peak, fabs(x));
      set(i, x);
    });
    peak = reduce(peak, [](T a, T b) { return fmax(a, b); });
    const int field = int(bit_cast<uint64_t>(double(peak)) >> 52);
    const int exponent = peak > 0 && field < 2047 ? (field - 1023) / 2 : 0;
    root_of_scale_ = T(power_of_two(exponent));
    const T half = T(power_of_two(-exponent));
    each_row(0, col_ < n_, [&](int i) { set(i, get(i, col_) * half * half); });
  }

  // The reflection is I - tau v v^T, where v is 1 in row j, and below it `unit` times column j.
  SKETCH_DEVICE void reflect(int j) {
    const bool takes_part = col_ >= j && col_ < n_;
    const T product = product_with(j, takes_part);
    const T squares = __shfl_sync(kWholeWarp, product, j);
    const T head = get(j, j), top = takes_part ? get(j, col_) : 0;
    const bool is_identity = squares < kFloor;
    const T norm = sqrt(fma(head, head, squares));
    const T diagonal = is_identity ? head : -copysign(norm, head);
    const T tau = is_identity ? 0 : (diagonal - head) / diagonal;
    const T unit = is_identity ? 0 : 1 / (head - diagonal);
    const T share = tau * fma(unit, product, top);
    subtract(j, share * unit, takes_part && col_ > j);

    const T sign = p_.makes_diagonal_positive && diagonal < 0 ? -1 : 1;
    const T entry = sign * (col_ == j ? diagonal : top - share) * root_of_scale_ * root_of_scale_;
    if (col_ == j) tau_ = tau, unit_ = unit, sign_ = sign;
    if (takes_part) is_finite_ &= fabs(entry) < T(HUGE_VAL);
    T* const r = static_cast<T*>(p_.r) + (member_ * k_ + j) * n_;
    if (first_ == 0 && col_ < n_) write(r + col_, takes_part ? entry : 0);
  }

  // Applies reflection j to the later columns of Q, and makes column j.
  SKETCH_DEVICE void accumulate(int j) const {
    const bool is_later = col_ > j && col_ < k_;
    const T tau = __shfl_sync(kWholeWarp, tau_, j), unit = __shfl_sync(kWholeWarp, unit_, j);
    const T share = tau * (unit * product_with(j, is_later));
    subtract(j, share * unit, is_later);
    if (owns_row(j) && col_ >= j && col_ < k_) set(j, is_later ? -share : 1 - tau);
    __syncwarp();
    each_row(j + 1, col_ == j, [&](int i) { set(i, -tau * unit * get(i, j)); });
  }

  const QrParams& p_;
  const int64_t member_;
  const int d_, n_, k_, width_, col_, first_, step_;
  T* const partials_;
  T* const q_;
  T* const matrix_;
  T root_of_scale_, tau_ = 0, unit_ = 0, sign_ = 1;  // of this thread's column
  bool is_finite_ = true;
};

template <class T, bool InShared>
__global__ void __launch_bounds__(kMostQrThreads, 1) qr_kernel(QrArgs args) {
  for (int64_t member = blockIdx.x; member < args.p.members; member += gridDim.x) {
    Householder<T, InShared>(args, member).run();
  }
}

void batched_qr(const Context& context, const QrParams& p) {
  with_acc_type(p.a.dtype, [&](auto type) {
    using T = decltype(type);
    const QrPlan plan = plan_qr(context.device, p, sizeof(T));
    launch(context, "qr", plan.is_in_shared ? qr_kernel<T, true> : qr_kernel<T, false>,
           grid_for(context.device, p.members), plan.threads, plan.shared_bytes, QrArgs{p, plan});
  });
}

}  // namespace sketch::cuda
