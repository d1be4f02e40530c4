// Small dense matrices, stored by rows.

#pragma once

#include <cmath>

#include "call.h"

namespace degen {

// Sums are formed this many at a time, so that a load serves several and none waits on the last.
constexpr int kTile = 4;

// A single problem is vectorized along its rows, by this many entries.
template <class T>
constexpr int kAlong = 32 / sizeof(T);

template <class T>
INLINE Lanes<T, kAlong<T>> along(Lanes<T, 1> row, Size start) {
  return {row.data + start, kAlong<T>};
}

// The sums of `rows[a * pitch + k] * vector[k]` over `k`, for `kCount` rows.
template <int kCount, class T, int W>
INLINE void dots(typename Lanes<T, W>::Value (&sums)[kCount], Lanes<T, W> rows, Size pitch,
                 Lanes<T, W> vector, Size terms) {
  Size k = 0;
  if constexpr (W == 1) {
    typename Vector<T, kAlong<T>>::Type parts[kCount] = {};
    for (; k + kAlong<T> <= terms; k += kAlong<T>) {
#pragma GCC unroll 8
      for (int a = 0; a < kCount; ++a) parts[a] += along(rows, a * pitch + k)[0] * along(vector, k)[0];
    }
#pragma GCC unroll 8
    for (int a = 0; a < kCount; ++a) {
#pragma GCC unroll 8
      for (int lane = 0; lane < kAlong<T>; lane += 2) sums[a] += parts[a][lane] + parts[a][lane + 1];
    }
  }
  for (; k < terms; ++k) {
#pragma GCC unroll 8
    for (int a = 0; a < kCount; ++a) sums[a] += rows[a * pitch + k] * vector[k];
  }
}

// Add `factors[a]` times each of `kCount` rows to `sum`.
template <int kCount, class T, int W>
INLINE void add_multiples(Lanes<T, W> sum, Lanes<T, W> rows, Size pitch,
                          const typename Lanes<T, W>::Value (&factors)[kCount], Size count) {
  Size k = 0;
  if constexpr (W == 1) {
    for (; k + kAlong<T> <= count; k += kAlong<T>) {
      auto total = along(sum, k)[0];
#pragma GCC unroll 8
      for (int a = 0; a < kCount; ++a) total += along(rows, a * pitch + k)[0] * factors[a];
      along(sum, k).set(0, total);
    }
  }
  for (; k < count; ++k) {
    auto total = sum[k];
#pragma GCC unroll 8
    for (int a = 0; a < kCount; ++a) total += rows[a * pitch + k] * factors[a];
    sum.set(k, total);
  }
}

template <class T, int W>
INLINE void add_multiple(Lanes<T, W> sum, Lanes<T, W> row, typename Lanes<T, W>::Value factor, Size count) {
  const typename Lanes<T, W>::Value factors[1] = {factor};
  add_multiples(sum, row, 0, factors, count);
}

// (matrix, vector) -> A vector, or A' vector.
template <bool kTransposed>
struct DenseProduct : InParts {
  static constexpr int kIndices = 0, kOperands = 2, kResults = 1;
  Size entries, terms, results;

  explicit DenseProduct(const Call& call)
      : entries(call.sizes[0]), terms(call.sizes[1]), results(call.sizes[2]) {}

  const char* fault() const { return entries == terms * results ? nullptr : kWrongSize; }

  // A part is a tile of the results, but for the transpose of a single matrix one of its rows.
  INLINE bool by_rows(int width) const { return kTransposed && width == 1; }
  INLINE Size parts(int width) const { return (by_rows(width) ? terms : results) / kTile + 1; }

  template <int kCount, class B>
  INLINE void some(B block, Size i) const {
    const auto matrix = block[0], vector = block[1];
    typename B::Value values[kCount] = {};
    if (by_rows(B::kWidth)) {
#pragma GCC unroll 8
      for (int a = 0; a < kCount; ++a) values[a] = vector[i + a];
      return add_multiples(block[2], matrix.from(i * results), results, values, results);
    }
    if (!kTransposed) dots(values, matrix.from(i * terms), terms, vector, terms);
    for (Size k = 0; kTransposed && k < terms; ++k) {
#pragma GCC unroll 8
      for (int a = 0; a < kCount; ++a) values[a] += matrix[k * results + i + a] * vector[k];
    }
#pragma GCC unroll 8
    for (int a = 0; a < kCount; ++a) block[2].set(i + a, values[a]);
  }

  template <class B>
  INLINE void run(B block, Size part) const {
    const Size end = by_rows(B::kWidth) ? terms : results;
    if (by_rows(B::kWidth) && part == 0) block[2].clear(results);
    if ((part + 1) * kTile <= end) return some<kTile>(block, part * kTile);
    for (Size i = part * kTile; i < end; ++i) some<1>(block, i);
  }
};

// (H, diagonal, J, weights) -> H + diag(diagonal) + J' diag(weights) J, from H's lower triangle.
struct DenseCondense {
  static constexpr int kIndices = 0, kOperands = 4, kResults = 1;
  const Size* sizes;
  Size n, m;

  explicit DenseCondense(const Call& call) : sizes(call.sizes), n(sizes[1]), m(sizes[3]) {}

  const char* fault() const {
    return sizes[0] == n * n && sizes[2] == m * n && sizes[4] == n * n ? nullptr : kWrongSize;
  }

  // The same tiles for a single problem, with two vectors of columns in each.
  template <class T>
  INLINE void along_rows(Block<T, 1> block, Lanes<T, 1> weighted, Size i) const {
    using Row = Lanes<T, kAlong<T>>;
    constexpr int kColumns = 2 * kAlong<T>;
    for (Size next = 0; next < std::min(i + kTile, n); next += kColumns) {
      const Size j = std::min(next, n - kColumns);
      typename Row::Value sums[kTile][2] = {};
      for (Size k = 0; k < m; ++k) {
        const Row row{block[2].data + k * n + j, kAlong<T>};
#pragma GCC unroll 4
        for (int a = 0; a < kTile; ++a) {
          sums[a][0] += row[0] * weighted[k * kTile + a];
          sums[a][1] += row[1] * weighted[k * kTile + a];
        }
      }
      T entries[kTile][kColumns];
#pragma GCC unroll 4
      for (int a = 0; a < kTile; ++a) {
        Row{entries[a], kAlong<T>}.set(0, sums[a][0]), Row{entries[a], kAlong<T>}.set(1, sums[a][1]);
      }
      for (Size a = i; a < std::min(i + kTile, n); ++a) {
        for (Size b = j; b < std::min(j + kColumns, a + 1); ++b) {
          const T sum = entries[a - i][b - j] + block[0][a * n + b];
          block[4].set(a * n + b, sum), block[4].set(b * n + a, sum);
        }
      }
    }
  }

  template <class B>
  INLINE void run(B block) const {
    using V = typename B::Value;
    const auto hessian = block[0], diagonal = block[1], rows = block[2], weights = block[3];
    const auto result = block[4];
    // A few weighted columns stay in the L1 cache while all the others pass by.
    const auto weighted = block.work(kTile * m);
    for (Size i = 0; i < n; i += kTile) {
      for (Size k = 0; k < m; ++k) {
        for (int a = 0; a < kTile; ++a) {
          weighted.set(k * kTile + a, i + a < n ? rows[k * n + i + a] * weights[k] : V{});
        }
      }
      if constexpr (B::kWidth == 1) {
        if (n >= 2 * kAlong<V>) {
          along_rows(block, weighted, i);
          continue;
        }
      }
      for (Size j = 0; j <= i; j += kTile) {
        V sums[kTile][kTile] = {};
        // Past the last column, a tile repeats it.
        Size columns[kTile];
        for (int b = 0; b < kTile; ++b) columns[b] = std::min(j + b, n - 1);
        for (Size k = 0; k < m; ++k) {
#pragma GCC unroll 4
          for (int b = 0; b < kTile; ++b) {
            const V entry = rows[k * n + columns[b]];
#pragma GCC unroll 4
            for (int a = 0; a < kTile; ++a) sums[a][b] += weighted[k * kTile + a] * entry;
          }
        }
#pragma GCC unroll 4
        for (int a = 0; a < kTile; ++a) {
#pragma GCC unroll 4
          for (int b = 0; b < kTile; ++b) {
            if (i + a >= n || j + b > i + a) continue;
            const V sum = sums[a][b] + hessian[(i + a) * n + j + b];
            result.set((i + a) * n + j + b, sum);
            result.set((j + b) * n + i + a, sum);
          }
        }
      }
    }
    for (Size i = 0; i < n; ++i) result.add(i * n + i, diagonal[i]);
  }
};

// (matrix, shift) -> (L D L' of their sum, the number of negative pivots), without pivoting.
// The factor holds the rows of L up to the diagonal, where it has the inverse pivots.
struct DenseLdl {
  static constexpr int kIndices = 0, kOperands = 2, kResults = 2;
  const Size* sizes;
  Size n;

  explicit DenseLdl(const Call& call) : sizes(call.sizes), n(sizes[1]) {}

  const char* fault() const {
    return sizes[0] == n * n && sizes[2] == n * (n + 1) / 2 && sizes[3] == 1 ? nullptr : kWrongSize;
  }

  template <class B>
  INLINE void run(B block) const {
    using V = typename B::Value;
    const auto matrix = block[0], shift = block[1], factor = block[2];
    // By columns. Rows past the end are zero, so that every tile is whole.
    const Size pitch = n | 1;
    const auto lower = block.work((n + kTile) * pitch + 2 * n);
    const auto pivots = lower.from((n + kTile) * pitch), scaled = pivots.from(n);
    lower.from(n * pitch).clear(kTile * pitch);
    V negatives{};
    for (Size j = 0; j < n; ++j) {
      V pivot = matrix[j * n + j] + shift[j];
      for (Size k = 0; k < j; ++k) {
        const V entry = lower[j * pitch + k];
        factor.set(j * (j + 1) / 2 + k, entry);
        scaled.set(k, entry * pivots[k]);
        pivot -= entry * scaled[k];
      }
      const V inverse = 1 / pivot;
      negatives = tally(negatives, pivot, inverse);
      pivots.set(j, pivot);
      factor.set(j * (j + 1) / 2 + j, inverse);
      for (Size i = j + 1; i < n; i += kTile) {
        V sums[kTile] = {};
        dots(sums, lower.from(i * pitch), pitch, scaled, j);
#pragma GCC unroll 4
        for (int a = 0; a < kTile; ++a) {
          if (i + a >= n) continue;
          lower.set((i + a) * pitch + j, (matrix[(i + a) * n + j] - sums[a]) * inverse);
        }
      }
    }
    block[3].set(0, negatives);
  }
};

// (the factor of `DenseLdl`, right-hand side) -> solution.
struct DenseLdlSolve {
  static constexpr int kIndices = 0, kOperands = 2, kResults = 1;
  const Size* sizes;
  Size n;

  explicit DenseLdlSolve(const Call& call) : sizes(call.sizes), n(sizes[1]) {}

  const char* fault() const {
    return sizes[0] == n * (n + 1) / 2 && sizes[2] == n ? nullptr : kWrongSize;
  }

  template <class B>
  INLINE void run(B block) const {
    const auto factor = block[0], right = block[1], result = block[2], x = block.work(n);
    for (Size i = 0; i < n; ++i) {
      const auto row = factor.from(i * (i + 1) / 2);
      typename B::Value even = right[i], odd{};
      Size k = 0;
      if constexpr (B::kWidth == 1) {
        typename B::Value sum[1] = {};
        dots(sum, row, 0, x, k = i);
        even -= sum[0];
      }
      for (; k + 1 < i; k += 2) {
        even -= row[k] * x[k];
        odd -= row[k + 1] * x[k + 1];
      }
      if (k < i) even -= row[k] * x[k];
      x.set(i, even + odd);
    }
    for (Size i = 0; i < n; ++i) x.set(i, x[i] * factor[i * (i + 1) / 2 + i]);
    for (Size i = n - 1; i >= 0; --i) {
      const auto row = factor.from(i * (i + 1) / 2);
      const auto known = x[i];
      result.set(i, known);
      if (B::kWidth == 1) add_multiple(x, row, -known, i);
      for (Size k = i - 1; B::kWidth > 1 && k >= 0; --k) x.add(k, -row[k] * known);
    }
  }
};

// (matrix) -> (L and U in one matrix, the row that ends up in each place), with partial pivoting.
// Each problem has its own pivots, so rows are exchanged one problem at a time.
struct DenseLu {
  static constexpr int kIndices = 0, kOperands = 1, kResults = 2;
  const Size* sizes;
  Size n;

  explicit DenseLu(const Call& call) : sizes(call.sizes), n(sizes[2]) {}

  const char* fault() const {
    return sizes[0] == n * n && sizes[1] == n * n ? nullptr : kWrongSize;
  }

  template <class B>
  INLINE void run(B block) const {
    using V = typename B::Value;
    const auto a = block.work(n * n + 1), chosen = a.from(n * n), origin = block[2];
    for (Size p = 0; p < n * n; ++p) a.set(p, block[0][p]);
    for (Size i = 0; i < n; ++i) origin.set(i, block.all(i));
    for (Size j = 0; j < n; ++j) {
      V best = block.all(j), most = magnitude(a[j * n + j]);
      for (Size i = j + 1; i < n; ++i) {
        const V size = magnitude(a[i * n + j]);
        best = size > most ? block.all(i) : best;
        most = larger(size, most);
      }
      chosen.set(0, best);
      for (int lane = 0; lane < B::kWidth; ++lane) {
        const Size i = chosen.at(0, lane);
        std::swap(origin.at(i, lane), origin.at(j, lane));
        for (Size k = 0; k < n; ++k) std::swap(a.at(i * n + k, lane), a.at(j * n + k, lane));
      }
      const V inverse = 1 / a[j * n + j];
      for (Size i = j + 1; i < n; ++i) {
        const V multiple = a[i * n + j] * inverse;
        a.set(i * n + j, multiple);
        add_multiple(a.from(i * n + j + 1), a.from(j * n + j + 1), -multiple, n - j - 1);
      }
    }
    for (Size p = 0; p < n * n; ++p) block[1].set(p, a[p]);
  }
};

// (the two results of `DenseLu`, right-hand side) -> solution.
struct DenseLuSolve {
  static constexpr int kIndices = 0, kOperands = 3, kResults = 1;
  const Size* sizes;
  Size n;

  explicit DenseLuSolve(const Call& call) : sizes(call.sizes), n(sizes[1]) {}

  const char* fault() const {
    return sizes[0] == n * n && sizes[2] == n && sizes[3] == n ? nullptr : kWrongSize;
  }

  template <class B>
  INLINE void run(B block) const {
    const auto a = block[0], origin = block[1], right = block[2], x = block.work(n);
    for (Size i = 0; i < n; ++i) {
      for (int lane = 0; lane < B::kWidth; ++lane) {
        const auto row = origin.at(i, lane);
        x.at(i, lane) = row >= 0 && row < n ? right.at(Size(row), lane) : NAN;
      }
    }
    for (Size i = 0; i < n; ++i) {
      auto sum = x[i];
      for (Size k = 0; k < i; ++k) sum -= a[i * n + k] * x[k];
      x.set(i, sum);
    }
    for (Size i = n - 1; i >= 0; --i) {
      auto sum = x[i];
      for (Size k = n - 1; k > i; --k) sum -= a[i * n + k] * x[k];
      x.set(i, sum / a[i * n + i]);
      block[3].set(i, x[i]);
    }
  }
};

}  // namespace degen
