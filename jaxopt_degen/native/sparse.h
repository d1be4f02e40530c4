// Products with a sparse matrix, and L D U without pivoting on a pattern that is known beforehand.

#pragma once

#include "call.h"

namespace degen {

// A matrix in compressed rows.
struct Rows {
  Indices pointers, columns;

  Size count() const { return pointers.size - 1; }

  const char* fault(Size entries, Size width) const {
    if (!pointers.are_pointers() || pointers[count()] != columns.size) return "bad row pointers";
    if (!columns.within(0, width)) return "a column index is out of range";
    return entries == columns.size ? nullptr : kWrongSize;
  }
};

// (entries, vector) -> A vector, or A' vector.
template <bool kTransposed>
struct SparseProduct {
  static constexpr int kIndices = 2, kOperands = 2, kResults = 1;
  Rows rows;
  Size entries, height, width;

  explicit SparseProduct(const Call& call)
      : rows{call.indices[0], call.indices[1]},
        entries(call.sizes[0]),
        height(call.sizes[kTransposed ? 1 : 2]),
        width(call.sizes[kTransposed ? 2 : 1]) {}

  const char* fault() const {
    return height == rows.count() ? rows.fault(entries, width) : kWrongSize;
  }

  template <class B>
  INLINE void run(B block) const {
    const auto matrix = block[0], vector = block[1], result = block[2];
    if (kTransposed) result.clear(width);
    for (Size i = 0; i < height; ++i) {
      const Size begin = rows.pointers[i], end = rows.pointers[i + 1];
      if constexpr (kTransposed) {
        const auto factor = vector[i];
        for (Size p = begin; p < end; ++p) result.add(rows.columns[p], matrix[p] * factor);
      } else {
        typename B::Value sum{};
        for (Size p = begin; p < end; ++p) sum += matrix[p] * vector[rows.columns[p]];
        result.set(i, sum);
      }
    }
  }
};

// (entries) -> the largest magnitude in each row.
struct SparseRowNorms {
  static constexpr int kIndices = 1, kOperands = 1, kResults = 1;
  Indices pointers;
  Size entries, height;

  explicit SparseRowNorms(const Call& call)
      : pointers(call.indices[0]), entries(call.sizes[0]), height(call.sizes[1]) {}

  const char* fault() const {
    if (!pointers.are_pointers()) return "bad row pointers";
    return pointers.size == height + 1 && pointers[height] == entries ? nullptr : kWrongSize;
  }

  template <class B>
  INLINE void run(B block) const {
    const auto matrix = block[0], result = block[1];
    for (Size i = 0; i < height; ++i) {
      typename B::Value most{};
      for (Size p = pointers[i]; p < pointers[i + 1]; ++p) {
        most = larger(magnitude(matrix[p]), most);
      }
      result.set(i, most);
    }
  }
};

// (vector) -> its entries at given places.
struct Take {
  static constexpr int kIndices = 1, kOperands = 1, kResults = 1;
  Indices places;
  const Size* sizes;

  explicit Take(const Call& call) : places(call.indices[0]), sizes(call.sizes) {}

  const char* fault() const {
    if (!places.within(0, sizes[0])) return "a place is out of range";
    return sizes[1] == places.size ? nullptr : kWrongSize;
  }

  template <class B>
  INLINE void run(B block) const {
    for (Size p = 0; p < places.size; ++p) block[1].set(p, block[0][places[p]]);
  }
};

// The pattern of L below its diagonal, which is also that of U'. See `Elimination` in Python.
// A factor is the inverse pivots, then the columns of L, then those of U' unless that is L.
struct Columns {
  Indices order, pointers, offsets, rows;

  explicit Columns(const Call& call)
      : order(call.indices[0]),
        pointers(call.indices[1]),
        offsets(call.indices[2]),
        rows(call.indices[3]) {}

  INLINE Size size() const { return order.size; }
  INLINE Size entries() const { return pointers[size()]; }
  INLINE Size count(Size j) const { return pointers[j + 1] - pointers[j]; }
  INLINE const Index* rows_of(Size j) const { return rows.data + offsets[j]; }

  // Whether column `j` has the row `j + 1`, and below it the rows of column `j + 1`.
  INLINE bool joins_next(Size j) const {
    return j + 1 < size() && offsets[j + 1] == Size{offsets[j]} + 1 &&
           count(j) == count(j + 1) + 1 && rows_of(j)[0] == j + 1;
  }

  const char* fault(Size factor, int triangles) const {
    if (pointers.size != size() + 1 || offsets.size != size()) return kWrongSize;
    if (!pointers.are_pointers()) return "bad column pointers";
    if (!order.within(0, size())) return "the order is out of range";
    if (!rows.within(0, size())) return "a row index is out of range";
    if (!offsets.within(0, rows.size + 1)) return "a column's rows are out of range";
    int overruns = 0;
    for (Size j = 0; j < size(); ++j) {
      overruns |= pointers[j + 1] - pointers[j] > Index(rows.size) - offsets[j];
    }
    if (overruns) return "a column's rows are out of range";
    return factor == size() + triangles * entries() ? nullptr : kWrongSize;
  }

  // The faults that would give a wrong answer without any access out of bounds.
  const char* disorder() const {
    Index* seen = scratch<Index>(size());
    std::fill_n(seen, size(), 0);
    for (Size j = 0; j < size(); ++j) {
      if (seen[order[j]]++) return "the order is not a permutation";
      if (j > 0 && joins_next(j - 1)) continue;
      const Index* below = rows_of(j);
      for (Size t = 0; t < count(j); ++t) {
        if (below[t] <= (t ? below[t - 1] : j)) return "a column's rows do not ascend";
      }
    }
    return nullptr;
  }
};

// (diagonal, floors, entries) -> (factor, the number of negative pivots).
//
// Each entry is added to its slot of the factor, or dropped if that is -1. A pivot that is smaller
// in magnitude than its floor is replaced by it. The method is left-looking, and takes columns with
// the same rows (a supernode) together, which gives a single problem dense loops to vectorize.
template <bool kSymmetric>
struct SparseFactor {
  static constexpr int kIndices = 5, kOperands = 3, kResults = 2;
  static constexpr int kTogether = 4;  // Columns in one pass, which is what the registers hold.
  Columns columns;
  Indices slots;
  const Size* sizes;

  explicit SparseFactor(const Call& call)
      : columns(call), slots(call.indices[4]), sizes(call.sizes) {}

  const char* fault() const {
    const Size n = columns.size();
    if (sizes[0] != n || sizes[1] != n || sizes[2] != slots.size || sizes[4] != 1) {
      return kWrongSize;
    }
    if (const char* found = columns.fault(sizes[3], kSymmetric ? 1 : 2)) return found;
    return slots.within(-1, sizes[3]) ? columns.disorder() : "a slot is out of range";
  }

  // Subtract from `x` what columns `first` to `last` contribute through their last `tail` rows.
  template <class A>
  INLINE void update(A x, A sum, A own, A other, A pivots, Size first, Size last,
                     Size tail) const {
    const Index* rows = columns.rows_of(last) + columns.count(last) - tail;
    const Index* ends = columns.pointers.data + 1;
    Size k = first;
    if (last - first + 1 >= kTogether) {
      sum.clear(tail);
      for (; k + kTogether <= last + 1; k += kTogether) {
        const Size p = ends[k] - tail, q = ends[k + 1] - tail;
        const Size r = ends[k + 2] - tail, s = ends[k + 3] - tail;
        const auto a = other[p] * pivots[k], b = other[q] * pivots[k + 1];
        const auto c = other[r] * pivots[k + 2], d = other[s] * pivots[k + 3];
        for (Size t = 0; t < tail; ++t) {
          sum.set(t, sum[t] + own[p + t] * a + own[q + t] * b + own[r + t] * c + own[s + t] * d);
        }
      }
      for (Size t = 0; t < tail; ++t) x.add(rows[t], -sum[t]);
    }
    for (; k <= last; ++k) {
      const Size p = ends[k] - tail;
      const auto a = -other[p] * pivots[k];
      for (Size t = 0; t < tail; ++t) x.add(rows[t], own[p + t] * a);
    }
  }

  template <class B>
  INLINE void run(B block) const {
    const Size n = columns.size();
    const auto diagonal = block[0], floors = block[1], entries = block[2], factor = block[3];
    const auto lower = factor.from(n), upper = lower.from(kSymmetric ? 0 : columns.entries());
    const auto pivots = block.work(4 * n), sum = pivots.from(n), x = sum.from(n), y = x.from(n);
    factor.clear(sizes[3]);
    for (Size p = 0; p < slots.size; ++p) {
      if (slots[p] >= 0) factor.add(slots[p], entries[p]);
    }

    // A finished supernode, named by its last column, waits in the list of the next column that it
    // updates. It has `tail` rows left from there on.
    Index* head = scratch<Index>(4 * n);
    Index *next = head + n, *first = next + n, *tail = first + n;
    std::fill_n(head, n, -1);
    const auto enlist = [&](Index k) {
      if (tail[k] == 0) return;
      const Index row = columns.rows_of(k)[columns.count(k) - tail[k]];
      next[k] = head[row];
      head[row] = k;
    };

    typename B::Value negatives{};
    for (Index j = 0, start = 0; j < n; ++j) {
      const Index* rows = columns.rows_of(j);
      const Size p = columns.pointers[j], count = columns.count(j);
      x.set(j, factor[j] + diagonal[columns.order[j]]);
      for (Size t = 0; t < count; ++t) {
        x.set(rows[t], lower[p + t]);
        if (!kSymmetric) y.set(rows[t], upper[p + t]);
      }
      if (start < j) {  // The finished part of this column's own supernode.
        first[j - 1] = start;
        tail[j - 1] = count + 1;
        enlist(j - 1);
      }
      for (Index k = head[j], following; k >= 0; k = following) {
        following = next[k];
        update(x, sum, lower, upper, pivots, first[k], k, tail[k]);
        if (!kSymmetric) update(y, sum, upper, lower, pivots, first[k], k, tail[k]);
        --tail[k];
        if (k < start) enlist(k);
      }

      const auto floor = floors[columns.order[j]];
      const auto pivot = magnitude(x[j]) < magnitude(floor) ? floor : x[j], inverse = 1 / pivot;
      negatives = tally(negatives, pivot, inverse);
      pivots.set(j, pivot);
      factor.set(j, inverse);
      for (Size t = 0; t < count; ++t) {
        lower.set(p + t, x[rows[t]] * inverse);
        if (!kSymmetric) upper.set(p + t, y[rows[t]] * inverse);
      }
      if (!columns.joins_next(j)) {
        first[j] = start;
        tail[j] = count;
        enlist(j);
        start = j + 1;
      }
    }
    block[4].set(0, negatives);
  }
};

// (factor, right-hand side) -> solution.
struct SparseSolve {
  static constexpr int kIndices = 4, kOperands = 2, kResults = 1;
  Columns columns;
  const Size* sizes;

  explicit SparseSolve(const Call& call) : columns(call), sizes(call.sizes) {}

  const char* fault() const {
    if (sizes[1] != columns.size() || sizes[2] != columns.size()) return kWrongSize;
    return columns.fault(sizes[0], 1) ? columns.fault(sizes[0], 2) : nullptr;
  }

  template <class B>
  INLINE void run(B block) const {
    const Size n = columns.size();
    const auto factor = block[0], right = block[1], result = block[2], x = block.work(n);
    const auto lower = factor.from(n), upper = factor.from(sizes[0] - columns.entries());
    for (Size j = 0; j < n; ++j) x.set(j, right[columns.order[j]]);
    for (Size j = 0; j < n; ++j) {
      const Index* rows = columns.rows_of(j);
      const Size p = columns.pointers[j], count = columns.count(j);
      const auto known = -x[j];
      for (Size t = 0; t < count; ++t) x.add(rows[t], lower[p + t] * known);
    }
    for (Size j = n - 1; j >= 0; --j) {
      const Index* rows = columns.rows_of(j);
      const Size p = columns.pointers[j];
      // Two sums, and the newest unknown last, so that less waits on the one before.
      typename B::Value even = x[j] * factor[j], odd{};
      Size t = columns.count(j) - 1;
      for (; t > 0; t -= 2) {
        odd -= upper[p + t] * x[rows[t]];
        even -= upper[p + t - 1] * x[rows[t - 1]];
      }
      if (t == 0) odd -= upper[p] * x[rows[0]];
      x.set(j, even + odd);
      result.set(columns.order[j], even + odd);
    }
  }
};

}  // namespace degen
