// mma.sync: D = A B + C, by "Matrix Fragments for mma" in the PTX manual.
//
// With g = lane / 4 and t = lane % 4, a register of A holds element t of row g, and a second one
// that of row g + 8. B's holds element t of column g. An element is one float64, or four bytes.
// Register e of C and D holds row g + 8 (e / 2) and column 2 t + e % 2.
#include <cmath>

#include "machine.h"

namespace ptx {
namespace {

double plus_product(double sum, double a, double b) { return std::fma(a, b, sum); }

uint32_t plus_product(uint32_t sum, uint32_t a, uint32_t b) {
  for (int shift = 0; shift < 32; shift += 8) sum += int8_t(a >> shift) * int8_t(b >> shift);
  return sum;
}

template <class T, int kRows>
void multiply(Warp& warp, const Instruction& step, Mask mask) {
  constexpr int kOfA = kRows / 8, kSums = kRows / 4;
  if (mask != kAllLanes) throw Fault("a matrix product needs the whole warp");
  if (step.outputs != kSums || step.inputs != kOfA + 1 + kSums) {
    throw Fault("the fragments do not have the shape of the product");
  }
  const uint64_t* b = warp[step.in[kOfA]];
  T sums[kSums][kLanes];
  for (int e = 0; e < kSums; ++e) {
    const uint64_t *a = warp[step.in[e / 2]], *c = warp[step.in[kOfA + 1 + e]];
    for (int lane = 0; lane < kLanes; ++lane) {
      const int row = lane / 4, col = lane % 4 * 2 + e % 2;
      T sum = from_bits<T>(c[lane]);
      for (int t = 0; t < 4; ++t) {
        sum = plus_product(sum, from_bits<T>(a[4 * row + t]), from_bits<T>(b[4 * col + t]));
      }
      sums[e][lane] = sum;
    }
  }
  for (int e = 0; e < kSums; ++e) {
    assign(warp[step.out[e]], mask, [&](int lane) { return to_bits(sums[e][lane]); });
  }
}

Opcode product(const char* shape, const char* sum, const char* factor) {
  return {"mma", "sync", "aligned", shape, "row", "col", sum, factor, factor, sum};
}

}  // namespace

Handler decode_tensor(const Opcode& opcode) {
  static const std::map<Opcode, Handler> handlers = {
      {product("m8n8k4", "f64", "f64"), multiply<double, 8>},
      {product("m16n8k4", "f64", "f64"), multiply<double, 16>},
      {product("m8n8k16", "s32", "s8"), multiply<uint32_t, 8>},
      {product("m16n8k16", "s32", "s8"), multiply<uint32_t, 16>},
  };
  return handlers.contains(opcode) ? handlers.at(opcode) : nullptr;
}

}  // namespace ptx
