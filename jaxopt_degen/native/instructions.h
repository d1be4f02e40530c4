// The instructions of the machine, and what each computes in one lane.
//
// A cell holds a number, or an integer of the same width. True is the integer -1 and false is 0.

#pragma once

#include <cmath>
#include <limits>
#include <type_traits>

#include "lanes.h"

namespace degen {

// Applied entry by entry. The number is that of their operands.
#define MAPS(X)                                                                                \
  X(copy, 1) X(negate, 1) X(magnitude, 1) X(root, 1) X(to_float, 1) X(add, 2) X(subtract, 2)   \
  X(multiply, 2) X(divide, 2) X(maximum, 2) X(minimum, 2) X(less, 2) X(at_most, 2) X(equal, 2) \
  X(both, 2) X(either, 2) X(differ, 2) X(shift_left, 2) X(shift_right, 2) X(add_integers, 2)   \
  X(subtract_integers, 2) X(multiply_integers, 2) X(less_integers, 2) X(equal_integers, 2)     \
  X(select, 3) X(product_plus, 3) X(product_minus, 3) X(minus_product, 3) X(to_single, 1)      \
  X(to_integer, 1) X(maximum_integers, 2) X(quotient, 2) X(quotient_unsigned, 2)

// Applied to runs of entries, with the map that joins two of them.
#define FOLDS(X)                                                                          \
  X(sum, add) X(dot, add) X(product, multiply) X(largest, maximum) X(norm, maximum)       \
  X(least, minimum) X(all, both) X(any, either) X(sum_integers, add_integers)            \
  X(largest_integer, maximum_integers)

// Maps that the C library computes, of one operand or two.
#define FUNCTIONS(X)                                                                          \
  X(exp, a) X(exp2, a) X(expm1, a) X(log, a) X(log1p, a) X(sin, a) X(cos, a) X(tan, a)        \
  X(asin, a) X(acos, a) X(atan, a) X(sinh, a) X(cosh, a) X(tanh, a) X(asinh, a) X(acosh, a)   \
  X(atanh, a) X(cbrt, a) X(erf, a) X(erfc, a) X(floor, a) X(ceil, a) X(pow, a, b) \
  X(atan2, a, b) X(fmod, a, b)

#define CONTROL(X) \
  X(jump) X(jump_if_none) X(call) X(back) X(load) X(store) X(pause) X(tiles) X(change) \
  X(get_row) X(put_row) X(job)

#define ENUMERATOR(name, ...) name,
enum class Op : Index { CONTROL(ENUMERATOR) MAPS(ENUMERATOR) FOLDS(ENUMERATOR) FUNCTIONS(ENUMERATOR) end };

// Python finds the number of an instruction by its name here.
#define NAME(name, ...) #name " "
constexpr const char* kOpNames = CONTROL(NAME) MAPS(NAME) FOLDS(NAME) FUNCTIONS(NAME);

using Function = double (*)(double, double);
#define FUNCTION(name, ...) \
  [](double a, [[maybe_unused]] double b) { return std::name(__VA_ARGS__); },
constexpr Function kFunctions[] = {FUNCTIONS(FUNCTION)};

// Entry `i` of operand `k` is the cell `base[k] + i * step[k]`. If `indexed`, it is
// `base[k] + tables[step[k] + i]`. The `count` results are consecutive cells.
//
// - A fold has the edges of its runs at `tables[step[2]]`, or else one run of `step[2]` entries.
// - `jump` and `call` go to the instruction `result`, and so does `jump_if_none` if its operand is
//   false in every lane. `back` goes on after the last `call`.
// - `load` takes the next problems, or ends the program. `store` gives their results, and jumps.
// - `pause` asks for the function `base[2]` of the `step[0]` cells from `base[1]` on, in the lanes
//   where `base[0]` is true.
// - `tiles` runs the next `result` maps on `count` entries, `base[0]` at a time. Each map is that of
//   the first tile, and is followed by the `change` of its numbers for each entry further on.
// - `get_row` copies the row that `base[0]` numbers, of the `step[0]` rows from `base[1]` on.
//   `put_row` copies to that row of `result`. The first lane's number serves for all.
// - `job` runs the one numbered `result`.
struct Instruction {
  Op op;
  Index count, result, indexed, base[3], step[3];

  // This map for the `length` entries from `start` on. It wraps where a damaged one would overflow.
  INLINE Instruction tile(const Instruction& change, Size start, Size length) const {
    Instruction part{op, Index(length), Index(result + start * change.result), indexed, {}, {}};
    for (int k = 0; k < 3; ++k) {
      part.base[k] = Index(base[k] + start * change.base[k]);
      part.step[k] = Index(step[k] + start * change.step[k]);
    }
    return part;
  }
};

template <class To, class From>
INLINE To as(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class T>
using Integer = std::conditional_t<sizeof(T) == 8, int64_t, int32_t>;

template <Op op, class T>
INLINE T in_lane(T a, T b, T c) {
  using I = Integer<T>;
  using U = std::make_unsigned_t<I>;  // It wraps around, where `I` would be undefined.
  [[maybe_unused]] constexpr U kBits = 8 * sizeof(T);
  [[maybe_unused]] const I i = as<I>(a), j = as<I>(b);
  [[maybe_unused]] const U u = i, v = j;

  if constexpr (op == Op::copy) return a;
  if constexpr (op == Op::negate) return -a;
  if constexpr (op == Op::magnitude) return std::abs(a);
  if constexpr (op == Op::root) return std::sqrt(a);
  if constexpr (op == Op::to_float) return i;
  if constexpr (op == Op::to_single) return float(a);
  if constexpr (op == Op::to_integer) {  // As in XLA, what is too large saturates and NaN is 0.
    constexpr I kMost = std::numeric_limits<I>::max();
    return as<T>(std::abs(a) < T(kMost) ? I(a) : a > 0 ? kMost : a < 0 ? ~kMost : I(0));
  }
  if constexpr (op == Op::add) return a + b;
  if constexpr (op == Op::subtract) return a - b;
  if constexpr (op == Op::multiply) return a * b;
  if constexpr (op == Op::product_plus) return a * b + c;
  if constexpr (op == Op::product_minus) return a * b - c;
  if constexpr (op == Op::minus_product) return c - a * b;
  if constexpr (op == Op::divide) return a / b;
  // As in XLA, a NaN on either side is the result.
  if constexpr (op == Op::maximum) return (a > b) | (a != a) ? a : b;
  if constexpr (op == Op::minimum) return (a < b) | (a != a) ? a : b;
  if constexpr (op == Op::less) return as<T>(-I(a < b));
  if constexpr (op == Op::at_most) return as<T>(-I(a <= b));
  if constexpr (op == Op::equal) return as<T>(-I(a == b));
  if constexpr (op == Op::both) return as<T>(u & v);
  if constexpr (op == Op::either) return as<T>(u | v);
  if constexpr (op == Op::differ) return as<T>(u ^ v);
  if constexpr (op == Op::shift_left) return as<T>(u << std::min(v, kBits - 1));
  if constexpr (op == Op::shift_right) return as<T>(i >> std::min(v, kBits - 1));
  if constexpr (op == Op::add_integers) return as<T>(u + v);
  if constexpr (op == Op::subtract_integers) return as<T>(u - v);
  if constexpr (op == Op::multiply_integers) return as<T>(u * v);
  if constexpr (op == Op::quotient) return as<T>(j == 0 ? U(-1) : j == -1 ? -u : U(i / j));
  if constexpr (op == Op::quotient_unsigned) return as<T>(v == 0 ? U(-1) : u / v);
  if constexpr (op == Op::maximum_integers) return as<T>(std::max(i, j));
  if constexpr (op == Op::less_integers) return as<T>(-I(i < j));
  if constexpr (op == Op::equal_integers) return as<T>(-I(i == j));
  if constexpr (op == Op::select) return as<T>((u & v) | (~u & as<U>(c)));
}

// GCC vectorizes this loop. It would take apart a comparison of vectors that is written as one.
template <Op op, class T, int W, class V = typename Vector<T, W>::Type>
INLINE V compute(V a, V b, V c) {
  T x[W], y[W], z[W];
  std::memcpy(x, &a, sizeof a);
  std::memcpy(y, &b, sizeof b);
  std::memcpy(z, &c, sizeof c);
#pragma GCC unroll 1
  for (int k = 0; k < W; ++k) x[k] = in_lane<op>(x[k], y[k], z[k]);
  std::memcpy(&a, x, sizeof a);
  return a;
}

}  // namespace degen
