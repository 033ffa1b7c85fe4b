// Random signs as factors of 1 and -1.
#pragma once

#include "../simd/simd.h"

namespace sketch::cpu {
namespace {

// One draw gives so many signs.
constexpr int kDrawBits = 7, kDrawRows = 1 << kDrawBits;

// kDrawRows of them.
template <class A>
SKETCH_INLINE void draw_signs(Key key, int64_t draw, A* signs) {
  const Words words = key.draw(draw, kSignStream);
  SKETCH_UNROLL
  for (int w = 0; w < 4; ++w) {
    const LaneInt<A> word = words[w];
    for (int i = 0; i < 32; i += kLanes<A>) {
      Vec<LaneInt<A>> bits;
      for (int lane = 0; lane < kLanes<A>; ++lane) bits[lane] = LaneInt<A>{1} << lane;
      store(signs + 32 * w + i, (bits & (word >> i)) != 0 ? splat(A{-1}) : splat(A{1}));
    }
  }
}

// At least `count` of them, from the first on.
template <class A>
A* drawn_signs(Workspace& workspace, Key key, int64_t count, int64_t spare = 0) {
  A* const signs = workspace.take<A>(round_up(count, kDrawRows) + spare);
  for (int64_t at = 0; at < count; at += kDrawRows) draw_signs(key, at >> kDrawBits, signs + at);
  return signs;
}

// The signs of an array, such that `reach` of them can be read from any entry on.
template <class A>
class SignTable {
 public:
  SignTable(Workspace& workspace, const Signs& signs, int64_t reach) : signs_(signs) {
    if (!signs.period) return;
    table_ = drawn_signs<A>(workspace, signs.key, signs.period, reach);
    for (int64_t at = 0; at < reach; at += signs.period) {
      std::copy_n(table_, lesser(signs.period, reach - at), table_ + signs.period + at);
    }
  }

  // Null unless they come before the transform, or after it.
  const A* before(int64_t entry) const { return signs_.before() ? from(entry) : nullptr; }
  const A* after(int64_t entry) const { return signs_.after() ? from(entry) : nullptr; }

 private:
  const A* from(int64_t entry) const { return table_ + entry % signs_.period; }

  Signs signs_;
  A* table_ = nullptr;
};

}  // namespace
}  // namespace sketch::cpu
