// The fast Walsh-Hadamard transform, in as few passes over memory as the cache allows.
#pragma once

#include "../simd/panels.h"
#include "butterflies.h"
#include "signs.h"

namespace sketch::cpu {
namespace {

// Transforms the middle axis of an outer x 2^bits x inner array.
struct FwhtPass {
  int64_t outer;
  int bits;
  int64_t inner;
  Signs signs{};  // only for a pass whose matrices fit the cache
};

template <class Out>
SKETCH_INLINE void write_row(const Acc<Out>* x, int64_t count, Out* y) {
  if constexpr (std::is_same_v<Out, Acc<Out>>) {
    copy_row(x, count, y, count);
  } else {
    for (int64_t i = 0; i < count; ++i) y[i] = narrow<Out>(x[i]);
  }
}

// Whole matrices fit the cache, so each task is a contiguous run of them.
template <class In, class Out>
void contiguous_pass(const Context& context, const FwhtPass& p, const In* x, Out* y,
                     Acc<In> scale) {
  using A = Acc<In>;
  constexpr bool kConverts = !std::is_same_v<In, A> || !std::is_same_v<Out, A>;
  const int64_t size = p.inner << p.bits, total = p.outer * size;
  const int64_t step = greater<int64_t>(kLevel1Bytes / sizeof(A) / size, 1) * size;
  const int64_t workers = workers_for(context, total * sizeof(A));
  const Matrix flat{x, Dtype{}, total, 1, 1, 1};
  A* const buffers = kConverts ? context.workspace.take<A>(workers * step) : nullptr;
  const SignTable<A> signs(context.workspace, p.signs, lesser(step, total));
  share(context, ceil_div(total, step), workers, [&](int64_t worker, Range r) {
    for (int64_t at = r.begin * step; at < r.end * step; at += step) {
      const int64_t count = lesser(step, total - at);
      A* const work = kConverts ? buffers + worker * step : reinterpret_cast<A*>(y + at);
      const auto fill = [&](int64_t row, int64_t rows, int bits) {
        const int64_t from = row * p.inner, length = step > size ? count : rows * p.inner;
        Lookahead next = Lookahead::over<In>(flat, {at + from + length, length, 0, 1});
        const A* source = reinterpret_cast<const A*>(x + at + from);
        if constexpr (!std::is_same_v<In, A>) {
          copy_row(x + at + from, length, work + from, length);
          source = work + from;
        }
        hadamard(source, work + from, length, p.inner, bits, scale, next, signs.before(at + from),
                 bits == p.bits ? signs.after(at) : nullptr);
      };
      step > size ? fill(0, 0, p.bits)
                  : hadamard_by_pieces(work, p.inner, p.bits, fill, signs.after(at));
      if constexpr (kConverts) write_row(work, count, y + at);
    }
  });
}

// Each task copies a panel of columns to a buffer: in place, rows a power of two apart would
// share a few cache sets.
template <class In, class Out>
void panel_pass(const Context& context, const FwhtPass& p, int64_t width, const In* x, Out* y,
                Acc<In> scale) {
  using A = Acc<In>;
  const int64_t rows = int64_t{1} << p.bits, panels = ceil_div(p.inner, width);
  const int64_t workers = workers_for(context, p.outer * rows * p.inner * sizeof(A));
  const PerWorker<A> buffers(context, workers, rows * width);
  const Matrix matrix{x, Dtype{}, p.outer * rows, p.inner, p.inner, 1};
  share(context, p.outer * panels, workers, [&](int64_t worker, Range r) {
    A* const buffer = buffers[worker];
    for (int64_t task = r.begin; task < r.end; ++task) {
      const int64_t col = task % panels * width;
      const Tile tile{task / panels * rows, rows, col, lesser(width, p.inner - col)};
      hadamard_by_pieces(buffer, width, p.bits, [&](int64_t row, int64_t count, int bits) {
        A* const piece = buffer + row * width;
        Lookahead next =
            Lookahead::over<In>(matrix, {tile.row + row + count, count, col, tile.cols});
        pack<In>(matrix, {tile.row + row, count, col, tile.cols}, piece, width, next);
        hadamard(piece, piece, count * width, width, bits, scale, next);
      });
      const int64_t bytes = tile.cols * sizeof(Out),
                    shift = rows_ahead(bytes) * p.inner * sizeof(Out);
      for (int64_t i = 0; i < rows; ++i) {
        Out* const out = y + (tile.row + i) * p.inner + col;
        prefetch(out, shift, bytes);
        write_row(buffer + i * width, tile.cols, out);
      }
    }
  });
}

// `room` is the number of elements that a task may hold.
template <class In, class Out>
void run_pass(const Context& context, const FwhtPass& p, int64_t room, const In* x, Out* y,
              Acc<In> scale) {
  if (p.inner << p.bits <= room) return contiguous_pass(context, p, x, y, scale);
  const int64_t widest = kRowPanelBytes / sizeof(Acc<In>);
  panel_pass(context, p, lesser(room >> p.bits, widest), x, y, scale);
}

template <class T>
void transform(const Context& context, const FwhtParams& p) {
  using A = Acc<T>;
  const T* const x = static_cast<const T*>(p.x);
  T* const y = static_cast<T*>(p.y);
  const int room_bits = ceil_log2(cache_budget(context.cache_bytes) / sizeof(A) + 1) - 1;
  const int64_t room = int64_t{1} << room_bits, run = kRunBytes / sizeof(A);
  const int total = ceil_log2(p.length), panel_bits = room_bits - ceil_log2(run);
  const int contiguous_bits = room_bits - ceil_log2(p.inner);
  const auto pass = [&](int done, int bits, Signs signs = {}) {
    return FwhtPass{p.outer * p.length >> (done + bits), bits, p.inner << done, signs};
  };
  if (total <= greater(contiguous_bits, panel_bits)) {
    return run_pass(context, pass(0, total, p.signs), room, x, y, A(p.scale));
  }

  // Half types keep what lies between passes in float32.
  A* const middle = std::is_same_v<T, A> ? static_cast<A*>(p.y)
                                         : context.workspace.take<A>(p.outer * p.length * p.inner);
  int done = greater(contiguous_bits, panel_bits);
  run_pass(context, pass(0, done, p.signs.before() ? p.signs : Signs{}), room, x, middle,
           A(p.scale));
  while (total - done > panel_bits) {
    const int bits = int(ceil_div(total - done, ceil_div(total - done, panel_bits)));
    run_pass(context, pass(done, bits), room, middle, middle, A{1});
    done += bits;
  }
  run_pass(context, pass(done, total - done), room, middle, y, A{1});
  if (!p.signs.after()) return;
  const SignTable<A> signs(context.workspace, p.signs, 0);
  deal(context, p.outer, context.threads, [&](int64_t, int64_t row) {
    const A* const own = signs.after(row * p.length);
    T* const out = y + row * p.length;
    for (int64_t i = 0; i < p.length; ++i) out[i] = narrow<T>(widen(out[i]) * own[i]);
  });
}

void run_fwht(const Context& context, const FwhtParams& p) {
  with_type(p.dtype, [&](auto type) { transform<decltype(type)>(context, p); });
}

}  // namespace
}  // namespace sketch::cpu
