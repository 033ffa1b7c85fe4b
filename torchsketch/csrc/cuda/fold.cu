// The fold: Householder QR without Q, of a tall matrix or of each member of a batch, in float64.
//
// The first launch reads A and leaves a triangle for each part of a member. Later ones join those,
// and the last solves. The tree depends on the shapes and the device alone, so results repeat bit
// for bit. Refinement is a second such round, whose teams do nothing unless the first asked for it.
// So is the fold itself, where a Gram matrix is tried first.
#include "member_gram.cuh"

namespace sketch::cuda {

// Gives a column its weights, if it has any, and the units of the triangle.
SKETCH_DEVICE void rescale(Folder& folder, int h, bool is_weighted, const double* roots,
                           double (&entries)[kFoldRows]) {
  if (is_weighted) {
    int level = 0;
    SKETCH_UNROLL
    for (int i = 0; i < kFoldRows; ++i) {
      const int weight = level_of(roots[i]), own = weight ? level_of(entries[i]) : 0;
      const bool finite = greater(own, weight) < kNotFiniteLevel;
      level = greater(level, !finite ? kNotFiniteLevel : own ? own + weight - kUnitLevel : 0);
      entries[i] = own ? entries[i] : 0;
    }
    folder.raise(h, level);
    // Half of the scaling before the weight and half after: then neither leaves the range.
    const double half = power_of_two(-root_exponent(folder.level[h]));
    SKETCH_UNROLL
    for (int i = 0; i < kFoldRows; ++i) entries[i] = entries[i] * half * roots[i] * half;
    return;
  }
  unsigned high = 0, low = 0;
  SKETCH_UNROLL
  for (int i = 0; i < kFoldRows; ++i) {
    const uint2 words = bit_cast<uint2>(entries[i]);
    high = greater(high, words.y & 0x7fffffffu), low |= words.x;
  }
  folder.raise(h, level_of_words(high, low));
  if (const int exponent = root_exponent(folder.level[h])) {
    const double half = power_of_two(-exponent);
    SKETCH_UNROLL
    for (int i = 0; i < kFoldRows; ++i) entries[i] = entries[i] * half * half;
  }
}

// Passes the triangle of each group on to the next launch, or else solves.
SKETCH_DEVICE void conclude(const FoldArgs& args, FoldTask& task) {
  task.join_group(args);
  if (args.to) {
    task.store(args);
  } else if (__any_sync(kWholeWarp, task.leads())) {
    Finisher(args, task).run();
  }
}

template <class T>
__global__ void __launch_bounds__(kFoldWarps* kWarp, kFoldBlocks) fold_kernel(FoldArgs args) {
  FoldTask task(args.layout);
  task.take(args, args.first_block + blockIdx.x);
  if (args.stage.group == 1 && !__any_sync(kWholeWarp, task.live)) return;
  task.folder.clear();
  const int64_t rest = greater<int64_t>(0, args.stage.inputs - task.first);
  const int rows = task.live ? int(lesser<int64_t>(rest, args.stage.share)) : 0;
  const RowReader<T> reader(args, task, rows);
  SKETCH_ROLLED
  for (int done = 0; __any_sync(kWholeWarp, done < rows); done += kFoldRows) {
    RowBlock block;
    reader.load(done, block);
    SKETCH_UNROLL
    for (int h = 0; h < 2; ++h)
      rescale(task.folder, h, args.p.weights.data, reader.roots(), block[h]);
    __syncwarp();
    task.folder.fold(block, 0);
  }
  conclude(args, task);
}

static __global__ void __launch_bounds__(kFoldWarps* kWarp, 1) join_kernel(FoldArgs args) {
  FoldTask task(args.layout);
  task.take(args, args.first_block + blockIdx.x);
  SKETCH_ROLLED
  for (int turn = 0; turn < args.stage.share; ++turn) {
    const bool present = task.live && task.first + turn < args.stage.inputs;
    const int64_t index = present ? task.member * args.stage.inputs + task.first + turn : 0;
    const StoredTriangle<false> other{args.from + index * args.layout.stored(), args.layout.cols};
    turn ? task.folder.join(present, other) : task.folder.start(present, other);
  }
  conclude(args, task);
}

// A loop over blocks in the kernel would cost it the last of its registers.
static void run_stage(const Context& context, const char* name, void (*kernel)(FoldArgs),
                      FoldArgs args) {
  for (; args.first_block < args.stage.blocks; args.first_block += context.device.max_grid) {
    launch(context, name, kernel, grid_for(context.device, args.stage.blocks - args.first_block),
           args.layout.warps * kWarp, args.layout.shared_bytes(), args);
  }
}

// For the members that have the flag `only`, or with 0 for all.
static void run_round(const Context& context, const FoldParams& p, int32_t only) {
  const FoldLayout layout = lay_out_fold(context.device, p);
  const auto room_for = [&](const FoldStage& stage) {
    const int64_t size = p.members * stage.parts * layout.stored();
    return stage.parts > 1 ? context.workspace.take<double>(size) : nullptr;
  };
  const auto first = p.a.dtype == Dtype::kFloat64 ? fold_kernel<double> : fold_kernel<float>;
  FoldStage stage = plan_rows(context.device, layout, p);
  double* triangles = room_for(stage);
  run_stage(context, "fold", first, {p, layout, stage, 0, nullptr, triangles, only});
  while (stage.parts > 1) {
    stage = plan_joins(context.device, layout, p.members, stage.parts);
    double* const joined = room_for(stage);
    run_stage(context, "join", join_kernel, {p, layout, stage, 0, triangles, joined, only});
    triangles = joined;
  }
}

void fold(const Context& context, const FoldParams& p) {
  if (!tries_gram(p)) return run_round(context, p, 0);
  const FoldLayout layout = lay_out_fold(context.device, p);
  const FoldStage whole = plan_stage(context.device, layout, p.members, p.a.rows, int(p.a.rows));
  run_stage(context, "member_gram", member_gram_kernel, {p, layout, whole});
  run_round(context, p, kGramFailed);
}

void fold_refine(const Context& context, const FoldParams& p) { run_round(context, p, kRefined); }

}  // namespace sketch::cuda
