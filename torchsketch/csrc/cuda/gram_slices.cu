// What stands before and after cuBLAS's products of bytes. torchsketch/ops/gram_slices.py has the
// method.
#include "integers.cuh"

namespace sketch::cuda {

// A block reads a tile of columns over a chunk of a run, kSliceRows rows at a time.
constexpr int kSliceReaders = kThreads / kSliceColumns, kSliceValues = kSliceRows / kSliceReaders;
constexpr int kChunkRows = 8 * kSliceRows;
constexpr int kSliceBits = 8 * kSliceDigits - 1;

using SliceFeed = Feed<float, kSliceValues>;

// The column and the rows of a thread.
struct Chunk {
  int64_t index;
  int col, rank, rows;

  SKETCH_DEVICE Chunk(const GramParams& p, int64_t block) {
    const int64_t tiles = ceil_div(p.columns(), kSliceColumns);
    const bool is_row_major = p.a.col_stride <= p.a.row_stride;
    const int thread = threadIdx.x;
    index = block / tiles;
    col = int(block % tiles) * kSliceColumns +
          (is_row_major ? thread % kSliceColumns : thread / kSliceReaders);
    rank = is_row_major ? thread / kSliceColumns : thread % kSliceReaders;
  }

  // For the rows from `first` on that come before `end`. A column past the last reads nothing.
  SKETCH_DEVICE SliceFeed feed(const GramParams& p, int64_t first, int64_t end) {
    rows = int(greater<int64_t>(lesser<int64_t>(end - first, kChunkRows), 0));
    return {p,
            0,
            lesser(col, p.columns() - 1),
            first + rows,
            kSliceReaders,
            col < p.columns() ? rows - rank : 0};
  }

  // Combines a value of each reader of a column, for the first of them.
  template <class T, class Join>
  SKETCH_DEVICE T over_readers(T value, Join join) const {
    T* const of_column = reinterpret_cast<T*>(dynamic_shared()) + col % kSliceColumns;
    __syncthreads();
    of_column[rank * kSliceColumns] = value;
    __syncthreads();
    if (rank > 0) return value;
    for (int other = 1; other < kSliceReaders; ++other) {
      value = join(value, of_column[other * kSliceColumns]);
    }
    return value;
  }
};

constexpr int kChunkSharedBytes = 8 * kThreads;

// Some entries are below 2^bound, and their squares sum to squares * 4^bound.
struct Spread {
  int bound;
  float squares;

  SKETCH_DEVICE Spread with(const Spread& other) const {
    const int larger = greater(bound, other.bound);
    return {larger, scaled(squares, 2 * (bound - larger)) +
                        scaled(other.squares, 2 * (other.bound - larger))};
  }

  SKETCH_DEVICE Spread over_warp() const {
    Spread all = *this;
    SKETCH_ROLLED
    for (int distance = 1; distance < kWarp; distance *= 2) {
      all = all.with({__shfl_xor_sync(kWholeWarp, all.bound, distance),
                      __shfl_xor_sync(kWholeWarp, all.squares, distance)});
    }
    return all;
  }
};

SKETCH_DEVICE Spread spread_of(const Entries<kSliceValues>& entries) {
  float units[kSliceValues], squares = 0;
  entries.scale(-entries.size(), units);
  SKETCH_UNROLL
  for (int i = 0; i < kSliceValues; ++i) squares = fmaf(units[i], units[i], squares);
  return {entries.size(), squares};
}

struct SurveyArgs {
  SurveyParams p;
  int64_t runs, chunks_of_run, blocks;
  Spread* spreads;  // for each chunk of each run, and each column
};

__global__ void __launch_bounds__(kThreads) survey_kernel(SurveyArgs args) {
  const GramParams& data = args.p.data;
  if (grid_thread() == 0) write(args.p.is_too_coarse, 0);
  for (int64_t block = blockIdx.x; block < args.blocks; block += gridDim.x) {
    Chunk chunk(data, block);
    const int64_t top = chunk.index / args.chunks_of_run * args.p.run;
    SliceFeed feed = chunk.feed(data, top + chunk.index % args.chunks_of_run * kChunkRows,
                                lesser(top + args.p.run, data.a.rows));
    Spread spread{kNoSize, 0};
    SKETCH_ROLLED
    for (int row = 0; row < chunk.rows; row += kSliceRows) {
      const Entries<kSliceValues> entries(feed.arrived());
      feed.load_next();
      spread = spread.with(spread_of(entries));
    }
    spread = chunk.over_readers(spread, [](Spread a, Spread b) { return a.with(b); });
    if (chunk.rank == 0 && chunk.col < data.columns()) {
      write(args.spreads + chunk.index * data.columns() + chunk.col, spread);
    }
  }
}

// A warp takes a column. Rounding to a unit of q adds q^2 / 12 to the squared error of each row.
__global__ void __launch_bounds__(kThreads) bounds_kernel(SurveyArgs args) {
  const SurveyParams& p = args.p;
  const int columns = p.data.columns(), lane = threadIdx.x % kWarp;
  for (int64_t col = grid_thread() / kWarp; col < columns; col += grid_threads() / kWarp) {
    Spread entries{kNoSize, 0}, errors{kNoSize, 0};
    for (int64_t run = 0; run < args.runs; ++run) {
      Spread own{kNoSize, 0};
      for (int64_t chunk = lane; chunk < args.chunks_of_run; chunk += kWarp) {
        own = own.with(read(args.spreads + (run * args.chunks_of_run + chunk) * columns + col));
      }
      own = own.over_warp();
      if (lane == 0) write(p.bounds + run * columns + col, own.bound);
      const float rows = float(lesser(p.run, p.data.a.rows - run * p.run));
      entries = entries.with(own);
      errors = errors.with({own.bound, scaled(rows / 12, -2 * kSliceBits)});
    }
    const float allowed = float(p.most_rounding * p.most_rounding) * entries.squares;
    const bool is_fine = is_zero_size(entries.bound) || errors.squares <= allowed;
    if (lane == 0 && (!is_fine || is_bad_size(entries.bound))) write(p.is_too_coarse, 1);
  }
}

void gram_survey(const Context& context, const SurveyParams& p) {
  const int columns = p.data.columns();
  SurveyArgs args{p, ceil_div(p.data.a.rows, p.run), ceil_div(p.run, kChunkRows)};
  args.blocks = args.runs * args.chunks_of_run * ceil_div(columns, kSliceColumns);
  args.spreads = context.workspace.take<Spread>(args.runs * args.chunks_of_run * columns);
  launch(context, "survey", survey_kernel, grid_for(context.device, args.blocks), kThreads,
         kChunkSharedBytes, args);
  launch(context, "bounds", bounds_kernel, flat_grid(context.device, int64_t{columns} * kWarp),
         kThreads, 0, args);
}

struct SliceArgs {
  SliceParams p;
  int64_t chunks, blocks;
  int64_t* squares;  // of the integers, for each chunk and each column of b
};

// The rows of a tile change places, alike in all columns, so that a thread writes whole packs.
__global__ void __launch_bounds__(kThreads) slice_kernel(SliceArgs args) {
  const SliceParams& p = args.p;
  const GramParams& data = p.data;
  const int64_t pitch = round_up(p.rows, kSliceRows);
  for (int64_t block = blockIdx.x; block < args.blocks; block += gridDim.x) {
    Chunk chunk(data, block);
    SliceFeed feed = chunk.feed(data, p.first + chunk.index * kChunkRows, p.first + p.rows);
    const int bound = chunk.col < data.columns() ? read(p.bounds + chunk.col) : 0;
    const int side = chunk.col < data.columns() ? chunk.col - data.left() : -1;
    int8_t* to = p.slices + kSliceDigits * pitch * chunk.col + chunk.index * kChunkRows +
                 chunk.rank * kSliceValues;
    int64_t squares = 0;
    SKETCH_ROLLED
    for (int row = 0; row < chunk.rows; row += kSliceRows, to += kSliceRows) {
      float units[kSliceValues];
      Entries<kSliceValues>(feed.arrived()).scale(kSliceBits - bound, units);
      feed.load_next();
      Values<uint32_t, 4> packs[kSliceDigits];
      SKETCH_UNROLL
      for (int word = 0; word < 4; ++word) {
        int integers[4];
        SKETCH_UNROLL
        for (int i = 0; i < 4; ++i) {
          integers[i] = is_bad_size(bound) ? 0 : __float2int_rn(units[4 * word + i]);
          squares += int64_t{integers[i]} * integers[i];
        }
        const auto digits = digits_of<kSliceDigits>(integers);
        SKETCH_UNROLL
        for (int s = 0; s < kSliceDigits; ++s) packs[s].at[word] = digits.at[s];
      }
      SKETCH_UNROLL
      for (int s = 0; s < kSliceDigits; ++s) {
        write(reinterpret_cast<uint4*>(to + s * pitch), bit_cast<uint4>(packs[s]));
      }
    }
    squares = chunk.over_readers(squares, [](int64_t a, int64_t b) { return a + b; });
    if (chunk.rank == 0 && side >= 0)
      write(args.squares + chunk.index * data.b.cols + side, squares);
  }
}

SKETCH_DEVICE void add_scaled(double* sum, int64_t integer, int row_bound, int col_bound) {
  const double product = double(integer) * power_of_two(row_bound - kSliceBits);
  write(sum, fma(product, power_of_two(col_bound - kSliceBits), read(sum)));
}

__global__ void __launch_bounds__(kThreads) slice_squares_kernel(SliceArgs args) {
  const GramParams& data = args.p.data;
  for (int64_t side = grid_thread(); side < data.b.cols; side += grid_threads()) {
    int64_t squares = 0;
    for (int64_t chunk = 0; chunk < args.chunks; ++chunk) {
      squares += read(args.squares + chunk * data.b.cols + side);
    }
    const int64_t col = data.left() + side;
    const int bound = read(args.p.bounds + col);
    add_scaled(data.sums + int64_t{data.left()} * data.columns() + col, squares, bound, bound);
  }
}

void gram_slice(const Context& context, const SliceParams& p) {
  const int64_t m = p.data.b.cols;
  SliceArgs args{p, ceil_div(p.rows, kChunkRows)};
  args.blocks = args.chunks * ceil_div(p.data.columns(), kSliceColumns);
  if (m > 0) args.squares = context.workspace.take<int64_t>(args.chunks * m);
  launch(context, "slice", slice_kernel, grid_for(context.device, args.blocks), kThreads,
         kChunkSharedBytes, args);
  if (m == 0) return;
  launch(context, "slice_squares", slice_squares_kernel, flat_grid(context.device, m), kThreads, 0,
         args);
}

__global__ void __launch_bounds__(kThreads) gram_join_kernel(JoinParams p) {
  const int64_t across = p.columns - p.first;
  for (int64_t e = grid_thread(); e < p.rows * across; e += grid_threads()) {
    const int64_t i = e / across, j = e % across;
    if (j < i) continue;
    int64_t integer = 0;
    SKETCH_UNROLL
    for (int s = 0; s < kSliceDigits; ++s) {
      const int32_t* const row = p.products + (kSliceDigits * i + s) * p.pitch + kSliceDigits * j;
      SKETCH_UNROLL
      for (int t = 0; t < kSliceDigits; ++t) integer += read(row + t) * (int64_t{1} << 8 * (s + t));
    }
    add_scaled(p.sums + (p.first + i) * p.columns + p.first + j, integer,
               read(p.bounds + p.first + i), read(p.bounds + p.first + j));
  }
}

void gram_join(const Context& context, const JoinParams& p) {
  launch(context, "gram_join", gram_join_kernel,
         flat_grid(context.device, p.rows * (p.columns - p.first)), kThreads, 0, p);
}

}  // namespace sketch::cuda
