// Instructions in which each lane computes from its own registers.
#include <algorithm>
#include <cmath>

#include "machine.h"

namespace ptx {
namespace {

template <class F, class A, class B, class C, class D>
void apply(Warp& warp, const Instruction& step, Mask mask) {
  const uint64_t *a = warp[step.in[0]], *b = warp[step.in[1]];
  const uint64_t *c = warp[step.in[2]], *d = warp[step.in[3]];
  assign(warp[step.out[0]], mask, [&](int i) {
    return to_bits(
        F{}(from_bits<A>(a[i]), from_bits<B>(b[i]), from_bits<C>(c[i]), from_bits<D>(d[i])));
  });
}

template <class A, class B = A, class C = A, class D = uint32_t, class F>
Handler lanewise(F) {
  return apply<F, A, B, C, D>;
}

// A handler for an expression in the operands a, b, c and d, of the types that are listed.
#define OF(expression, ...) \
  lanewise<__VA_ARGS__>([](auto a, auto b, auto c, auto d) { return expression; })

uint32_t insert_field(uint32_t field, uint32_t into, uint32_t at, uint32_t length) {
  const uint64_t mask = ((uint64_t{1} << std::min(length & 255, 32u)) - 1)
                        << std::min(at & 255, 32u);
  return (into & ~mask) | (uint64_t{field} << std::min(at & 255, 32u) & mask);
}

uint32_t permute_bytes(uint64_t low, uint64_t high, uint32_t selectors) {
  uint32_t result = 0;
  for (int i = 0; i < 4; ++i, selectors >>= 4) {
    const int8_t byte = (high << 32 | low) >> 8 * (selectors & 7);
    result |= uint32_t{uint8_t(selectors & 8 ? byte >> 7 : byte)} << 8 * i;
  }
  return result;
}

uint16_t to_bfloat16(float x) {
  const uint32_t bits = to_bits(x);
  return x != x ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

// Ties go to even, NaN to zero, and what is out of range to its end.
int32_t nearest_integer(float x) {
  return x != x ? 0 : int32_t(std::clamp<double>(std::nearbyint(x), INT32_MIN, INT32_MAX));
}

template <class T>
Handler integer_op(const std::string& op) {
  using U = std::make_unsigned_t<T>;
  using Wide = std::conditional_t<std::is_signed_v<T>, int64_t, uint64_t>;
  constexpr uint32_t kBits = 8 * sizeof(T);
  if (op == "add") return OF(U(a + b), U);
  if (op == "sub") return OF(U(a - b), U);
  if (op == "neg") return OF(U(-a), U);
  if (op == "mul.lo") return OF(U(uint64_t{a} * b), U);
  if (op == "mad.lo") return OF(U(uint64_t{a} * b + c), U);
  if (op == "and") return OF(U(a & b), U);
  if (op == "or") return OF(U(a | b), U);
  if (op == "xor") return OF(U(a ^ b), U);
  if (op == "not") return OF(U(~a), U);
  if (op == "min") return OF(std::min(a, b), T);
  if (op == "max") return OF(std::max(a, b), T);
  if (op == "abs") return OF(T(a < 0 ? -U(a) : U(a)), T);
  if (op == "popc") return OF(__builtin_popcountll(a), U);
  if (op == "shl") return OF(U(b < kBits ? uint64_t{a} << (b & 63) : 0), U, uint32_t);
  if (op == "shr") {
    if constexpr (std::is_signed_v<T>) return OF(T(a >> std::min(b, kBits - 1)), T, uint32_t);
    return OF(U(b < kBits ? uint64_t{a} >> (b & 63) : 0), U, uint32_t);
  }
  // Lanes that are switched off hold any divisor, and the host must not trap on it.
  if (op == "div") return OF(T(b == 0 ? -1 : std::is_signed_v<T> && b == T(-1) ? -U(a) : a / b), T);
  if (op == "rem") return OF(T(b == 0 ? -1 : std::is_signed_v<T> && b == T(-1) ? 0 : a % b), T);
  if constexpr (sizeof(T) < 8) {
    if (op == "mul.wide") return OF(Wide{a} * b, T);
    if (op == "mad.wide") return OF(Wide{a} * b + c, T, T, uint64_t);
    if (op == "mul.hi") return OF(T(Wide{a} * b >> kBits), T);
  }
  if constexpr (std::is_same_v<T, uint32_t>) {
    if (op == "bfi") return OF(insert_field(a, b, c, d), T);
    if (op == "shf.l.wrap") return OF(U((uint64_t{b} << 32 | a) << (c & 31) >> 32), T);
    if (op == "shf.r.wrap") return OF(U((uint64_t{b} << 32 | a) >> (c & 31)), T);
    if (op == "prmt") return OF(permute_bytes(a, b, c), T);
  }
  return nullptr;
}

// As the PTX manual says, the approximate reciprocals read and write only this, and flush
// subnormals.
double high_word(double x) {
  if (std::isnan(x)) return x;
  return std::fpclassify(x) == FP_SUBNORMAL ? std::copysign(0.0, x)
                                            : from_bits<double>(to_bits(x) >> 32 << 32);
}

template <class T>
Handler float_op(const std::string& op) {
  if (op == "add" || op == "add.rn") return OF(a + b, T);
  if (op == "sub" || op == "sub.rn") return OF(a - b, T);
  if (op == "mul" || op == "mul.rn") return OF(a * b, T);
  if (op == "fma.rn") return OF(std::fma(a, b, c), T);
  if (op == "div.rn") return OF(a / b, T);
  if (op == "sqrt.rn") return OF(std::sqrt(a), T);
  if (op == "rcp.rn") return OF(1 / a, T);
  if constexpr (std::is_same_v<T, double>) {
    if (op == "rcp.approx.ftz") return OF(high_word(1 / high_word(a)), T);
    if (op == "rsqrt.approx.ftz") return OF(high_word(1 / std::sqrt(high_word(a))), T);
  }
  if (op == "min") return OF(std::fmin(a, b), T);
  if (op == "max") return OF(std::fmax(a, b), T);
  if (op == "copysign") return OF(std::copysign(b, a), T);
  if (op == "neg") return OF(-a, T);
  if (op == "abs") return OF(std::abs(a), T);
  return nullptr;
}

template <class T>
Handler comparison(const std::string& op) {
  if (op == "setp.eq") return OF(a == b, T);
  if (op == "setp.ne") return OF((a < b) | (a > b), T);
  if (op == "setp.neu") return OF(a != b, T);
  if (op == "setp.equ") return OF(!((a < b) | (a > b)), T);
  if (op == "setp.lt") return OF(a < b, T);
  if (op == "setp.le") return OF(a <= b, T);
  if (op == "setp.gt") return OF(a > b, T);
  if (op == "setp.ge") return OF(a >= b, T);
  if (op == "setp.ltu") return OF(!(a >= b), T);
  if (op == "setp.leu") return OF(!(a > b), T);
  if (op == "setp.gtu") return OF(!(a <= b), T);
  if (op == "setp.geu") return OF(!(a < b), T);
  if (op == "setp.nan") return OF((a != a) | (b != b), T);
  if (op == "setp.num") return OF((a == a) & (b == b), T);
  return nullptr;
}

// A predicate is the lowest bit of a register.
Handler predicate_op(const std::string& op) {
  const bool known = op == "and" || op == "or" || op == "xor" || op == "not";
  return known ? integer_op<uint64_t>(op) : nullptr;
}

Handler conversion(const std::string& op, const std::string& to, const std::string& from) {
  if (op == "cvt" && to == "f32" && from == "f16") {
    return OF(float(__builtin_bit_cast(_Float16, a)), uint16_t);
  }
  if (op == "cvt" && to == "f32" && from == "bf16") return OF(uint32_t{a} << 16, uint16_t);
  if (op == "cvt.rn" && to == "f16" && from == "f32") {
    return OF(__builtin_bit_cast(uint16_t, _Float16(a)), float);
  }
  if (op == "cvt.rn" && to == "bf16" && from == "f32") return OF(to_bfloat16(a), float);
  if (op == "cvt.rni" && to == "s32" && from == "f32") return OF(nearest_integer(a), float);
  if ((op != "cvt" && op != "cvt.rn") || (from[0] == 'f' && to[0] != 'f')) return nullptr;
  return with_number(to, [&]<class To>(To) {
    return with_number(from, []<class From>(From) { return OF(To(a), From); });
  });
}

template <class Half>
void unpack(Warp& warp, const Instruction& step, Mask mask) {
  const uint64_t* whole = warp[step.in[0]];
  for (int part = 0; part < 2; ++part) {
    assign(warp[step.out[part]], mask,
           [&](int i) { return uint64_t{Half(whole[i] >> 8 * sizeof(Half) * part)}; });
  }
}

Handler move(const std::string& type, const Instruction& step) {
  if (step.outputs == 1 && step.inputs == 1) return OF(a, uint64_t);
  if (step.outputs + step.inputs != 3 || (type != "b32" && type != "b64")) return nullptr;
  if (step.outputs == 2) return type == "b32" ? unpack<uint16_t> : unpack<uint32_t>;
  return type == "b32" ? OF(uint32_t{b} << 16 | a, uint16_t) : OF(uint64_t{b} << 32 | a, uint32_t);
}

}  // namespace

Handler decode_arithmetic(const Opcode& opcode, const Instruction& step) {
  const size_t types = opcode[0] == "cvt" ? 2 : 1;
  if (opcode.size() <= types) return nullptr;
  std::string op = opcode[0];
  for (size_t i = 1; i + types < opcode.size(); ++i) op += "." + opcode[i];
  const std::string& type = opcode.back();
  if (op == "mov" || op == "cvta.to.global") return move(type, step);
  if (step.outputs != 1) return nullptr;
  if (opcode[0] == "cvt") return conversion(op, opcode[opcode.size() - 2], type);
  if (op == "selp") return OF(c & 1 ? a : b, uint64_t);
  if (type == "pred") return predicate_op(op);
  if (opcode[0] == "setp") return with_number(type, [&]<class T>(T) { return comparison<T>(op); });
  if (type[0] == 'f') return with_float(type, [&]<class T>(T) { return float_op<T>(op); });
  return with_integer(type, [&]<class T>(T) -> Handler {
    if constexpr (sizeof(T) > 1) return integer_op<T>(op);
    return nullptr;
  });
}

}  // namespace ptx
