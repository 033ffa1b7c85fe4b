// One triangle of a^T a, with a^T b and the squares of b, on the tensor cores.
//
// A block stages some rows of its columns in shared memory, and multiplies them while the next are
// on their way. An engine says in what form. Every sum has one owner and a fixed order, so results
// repeat bit for bit.
#include "gram_bytes.cuh"
#include "gram_doubles.cuh"

namespace sketch::cuda {

// What a block takes: a patch of the sums over a part of the rows of a member.
template <int kTile>
struct Task {
  int64_t member, part;
  Patch<kTile> patch;

  SKETCH_DEVICE Task(const GramArgs& args, int64_t block)
      : member(block / args.plan.patches / args.plan.parts),
        part(block / args.plan.patches % args.plan.parts),
        patch(args.plan, args.p.columns(), block % args.plan.patches) {}
};

// The same each time. But the compiler cannot know that, and so spends no registers on what follows
// from it.
SKETCH_DEVICE int64_t block_anew(const GramArgs& args) {
  unsigned block = blockIdx.x;
#ifdef __CUDA_ARCH__
  asm volatile("mov.u32 %0, %%ctaid.x;" : "=r"(block));
#endif
  return args.first_block + block;
}

// Adds the sums of a run to those of its part. The warps of a crew share that work too.
template <class Engine>
SKETCH_DEVICE void hand_over(const GramArgs& args, Engine& engine, const Tile& tile,
                             bool is_first) {
  const auto [member, part, patch] = Task<Engine::kTile>(args, block_anew(args));
  double* const out = args.sums_of(part, member);
  const int crews = args.plan.crews;
  // The next band begins with the last tile of a triangle, unless there is none.
  const bool is_repeated =
      tile.down == patch.kBand && patch.left + Engine::kTile < args.p.columns();
  SKETCH_UNROLL
  for (int q = 0; q < Engine::kSquares; ++q) {
    const double* const of_crew = engine.square(q) + threadIdx.x - tile.crew * kWarp;
    __syncthreads();
    if (!tile.breadth || is_repeated) continue;
    SKETCH_ROLLED
    for (int e = tile.crew; e < kSquareSums; e += crews) {
      const int i = patch.column(tile.down) + q / 2 * kSquareSide + row_in_square(e);
      const int j = patch.column(tile.across) + q % 2 * kSquareSide + col_in_square(e);
      const int64_t place = place_of_sum(args.p, i, j);
      if (place < 0) continue;
      double sum = of_crew[e * kGramThreads];
      SKETCH_ROLLED
      for (int crew = 1; crew < crews; ++crew) sum += of_crew[e * kGramThreads + crew * kWarp];
      add_to_part(out + place, sum, is_first);
    }
  }
  __syncthreads();
}

template <class Engine>
__global__ void __launch_bounds__(kGramThreads, 1) gram_kernel(GramArgs args) {
  const GramParams& p = args.p;
  const GramPlan& plan = args.plan;
  if (p.only_if && !read(p.only_if)) return;
  const auto [member, part, patch] = Task<Engine::kTile>(args, block_anew(args));
  const Tile tile(plan, patch);
  const Reader reader(plan, patch.width, p.a.col_stride <= p.a.row_stride);
  const int rows = plan.rows_of_part(p.a.rows, part);
  Feed<typename Engine::Entry, Engine::kValues> feed(p, member, patch.column(reader.staged),
                                                     part * plan.part_rows + rows, plan.readers,
                                                     reader.exists ? rows - reader.rank : 0);
  SKETCH_ROLLED
  for (int top = 0; top < rows; top += plan.run) {
    Engine engine(plan, tile, reader);
    engine.sum(feed, lesser(plan.run, rows - top));
    hand_over(args, engine, tile, top == 0);
  }
}

// With at least so many parts, so many neighbouring lanes share those of a sum.
constexpr int kManyParts = 32, kLanesOfSum = 8;

template <int kLanes>
__global__ void __launch_bounds__(kThreads) gram_total_kernel(GramArgs args) {
  const GramParams& p = args.p;
  if (p.only_if && !read(p.only_if)) return;
  const int64_t count = p.members * p.sums_of_member();
  const int64_t threads = round_up(count * kLanes, kWarp);
  for (int64_t thread = grid_thread(); thread < threads; thread += grid_threads()) {
    const int64_t at = thread / kLanes;
    const int row = int(at / p.columns() % (p.left() + 1)), col = int(at % p.columns());
    double sum = 0;
    if (at < count && row <= col) {
      SKETCH_UNROLL_8
      for (int64_t part = thread % kLanes; part < args.plan.parts; part += kLanes) {
        sum += read(args.out + part * count + at);
      }
    }
    SKETCH_UNROLL
    for (int distance = 1; distance < kLanes; distance *= 2) {
      sum += __shfl_xor_sync(kWholeWarp, sum, distance);
    }
    if (at < count && thread % kLanes == 0) write(p.sums + at, sum);
  }
}

template <class Engine>
static void gram_by(const Context& context, const GramParams& p) {
  const Device& device = context.device;
  const GramPlan plan = plan_gram<Engine>(device, p);
  const int64_t count = p.members * p.sums_of_member();
  GramArgs args{p, plan, p.sums, 0};
  if (plan.parts > 1) args.out = context.workspace.take<double>(plan.parts * count);
  const int64_t blocks = plan.patches * plan.parts * p.members;
  for (; args.first_block < blocks; args.first_block += device.max_grid) {
    launch(context, "gram", gram_kernel<Engine>, grid_for(device, blocks - args.first_block),
           plan.threads, plan.shared_bytes, args);
  }
  const bool shares = plan.parts >= kManyParts;
  launch(context, "gram_total", shares ? gram_total_kernel<kLanesOfSum> : gram_total_kernel<1>,
         flat_grid(device, count * (shares ? kLanesOfSum : 1)), kThreads, 0, args);
}

void gram(const Context& context, const GramParams& p) {
  if (p.a.dtype == Dtype::kFloat64) return gram_by<Doubles<double>>(context, p);
  p.by_bytes ? gram_by<Bytes>(context, p) : gram_by<Doubles<float>>(context, p);
}

}  // namespace sketch::cuda
