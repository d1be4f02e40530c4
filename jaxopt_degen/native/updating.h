// A dense factor that an active-set method updates: its first form, and each change.

#pragma once

#include "dense.h"
#include "instructions.h"

namespace degen {

// (matrix, shift) -> the inverse of the Cholesky factor of their sum, a row at a time.
struct DenseInverseCholesky {
  static constexpr int kIndices = 0, kOperands = 2, kResults = 1;
  const Size* sizes;
  Size n;

  explicit DenseInverseCholesky(const Call& call) : sizes(call.sizes), n(sizes[1]) {}

  const char* fault() const { return sizes[0] == n * n && sizes[2] == n * n ? nullptr : kWrongSize; }

  template <class T, int W>
  INLINE void run(Block<T, W> block) const {
    using V = typename Block<T, W>::Value;
    const auto matrix = block[0], result = block[2];
    result.clear(n * n);
    for (Size i = 0; i < n; ++i) {
      const auto own = matrix.from(i * n), row = result.from(i * n);
      V pivot = own[i] + block[1][i];
      // The entries of the factor's own row, each used while the row that gave it is in the cache.
      Size k = 0;
      for (; k + kTile <= i; k += kTile) {
        V entries[kTile] = {};
        dots(entries, result.from(k * n), n, own, k + kTile);
        add_multiples(row, result.from(k * n), n, entries, k + kTile);
#pragma GCC unroll 4
        for (int a = 0; a < kTile; ++a) pivot -= entries[a] * entries[a];
      }
      for (; k < i; ++k) {
        V entry[1] = {};
        dots(entry, result.from(k * n), n, own, k + 1);
        add_multiples(row, result.from(k * n), n, entry, k + 1);
        pivot -= entry[0] * entry[0];
      }
      const V inverse = 1 / compute<Op::root, T, W>(pivot, pivot, pivot);
      for (k = 0; k < i; ++k) row.set(k, -row[k] * inverse);
      row.set(i, inverse);
    }
  }
};

// (A, a, u, b, v) -> (A - a u') - b v'.
struct DenseRankTwo : InParts {
  static constexpr int kIndices = 0, kOperands = 5, kResults = 1;
  const Size* sizes;
  Size n;

  explicit DenseRankTwo(const Call& call) : sizes(call.sizes), n(sizes[1]) {}

  const char* fault() const {
    const bool vectors = sizes[2] == n && sizes[3] == n && sizes[4] == n;
    return vectors && sizes[0] == n * n && sizes[5] == n * n ? nullptr : kWrongSize;
  }

  INLINE Size parts(int) const { return n; }

  template <class T, int W>
  INLINE void run(Block<T, W> block, Size i) const {
    const auto from = block[0].from(i * n), to = block[5].from(i * n), u = block[2], v = block[4];
    const auto a = block[1][i], b = block[3][i];
    const Size count = n;
    Size k = 0;
    if constexpr (W == 1) {
      for (; k + kAlong<T> <= count; k += kAlong<T>) {
        along(to, k).set(0, along(from, k)[0] - a * along(u, k)[0] - b * along(v, k)[0]);
      }
    }
    for (; k < count; ++k) to.set(k, from[k] - a * u[k] - b * v[k]);
  }
};

}  // namespace degen
