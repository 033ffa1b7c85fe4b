// The SVD of each member of a batch of small matrices.
#include "jacobi.cuh"

namespace sketch::cuda {

struct SvdArgs {
  SvdParams p;
  JacobiPlan plan;
};

static __global__ void __launch_bounds__(kWarp) svd_kernel(SvdArgs args) {
  const SvdParams& p = args.p;
  const int rows = int(p.a.rows), cols = int(p.a.cols);
  const Team team(args.plan.width, args.plan.teams);
  double* const memory = reinterpret_cast<double*>(dynamic_shared());
  const Jacobi svd(team, memory + team.index * args.plan.per_team, rows, cols);
  for (int64_t block = blockIdx.x; block < args.plan.blocks; block += gridDim.x) {
    const int64_t member = block * args.plan.teams + team.index;
    const bool live = team.exists && member < p.members;
    const auto entry = [&](int i, int k) { return read(p.a.of<double>(member, i, k)); };
    int own = 0, field = 0;  // of the largest exponent
    SKETCH_ROLLED
    for (int e = team.rank; live && e < rows * cols; e += team.width)
      own = greater(own, int(bit_cast<uint2>(entry(e / cols, e % cols)).y >> 20 & 2047));
    SKETCH_ROLLED
    for (int other = 0; other < team.width; ++other) field = greater(field, team.from(other, own));
    const double unit = power_of_two(field - 1023), inverse = 1 / unit;
    svd.run(live, [&](int i, int k) { return entry(i, k) * inverse; });

    SKETCH_ROLLED
    for (int k = team.rank; live && k < cols; k += team.width) {
      // As integers, the squares have an order even where one is NaN.
      const auto key = [&](int j) { return bit_cast<uint64_t>(svd.square(j)); };
      int place = 0;
      SKETCH_ROLLED
      for (int j = 0; j < cols; ++j) place += key(j) > key(k) || (key(j) == key(k) && j < k);
      const double norm = sqrt(svd.square(k)), share = norm == 0 ? 0 : 1 / norm;
      write(p.sigma + member * cols + place, norm * unit);
      SKETCH_ROLLED
      for (int i = 0; i < rows; ++i)
        write(p.u + (member * rows + i) * cols + place, svd.left(k)[i] * share);
      SKETCH_ROLLED
      for (int i = 0; i < cols; ++i)
        write(p.v + (member * cols + i) * cols + place, svd.right(k)[i]);
    }
    __syncwarp();
  }
}

void small_svd(const Context& context, const SvdParams& p) {
  const int cols = int(p.a.cols), size = jacobi_size(int(p.a.rows), cols);
  const JacobiPlan plan = plan_jacobi(context.device, p.members, cols, size);
  launch(context, "svd", svd_kernel, grid_for(context.device, plan.blocks), kWarp,
         plan.shared_bytes, SvdArgs{p, plan});
}

}  // namespace sketch::cuda
