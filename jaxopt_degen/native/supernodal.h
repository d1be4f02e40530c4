// Sparse L D U without pivoting, on a pattern that is known beforehand.

#pragma once

#include "call.h"

namespace degen {

// The pattern of L below its diagonal, which is also that of U'. See `Elimination` in Python.
// A factor is the inverse pivots, then the columns of L, then those of U' unless that is L.
struct Columns {
  Indices order, pointers, offsets, rows, panels;

  explicit Columns(const Call& call)
      : order(call.indices[0]),
        pointers(call.indices[1]),
        offsets(call.indices[2]),
        rows(call.indices[3]),
        panels(call.indices[4]) {}

  INLINE Size size() const { return order.size; }
  INLINE Size entries() const { return pointers[size()]; }
  INLINE Size count(Size j) const { return pointers[j + 1] - pointers[j]; }
  INLINE const Index* rows_of(Size j) const { return rows.data + offsets[j]; }

  Size longest() const {
    Index most = 0;
    for (Size j = 0; j < size(); ++j) most = std::max(most, pointers[j + 1] - pointers[j]);
    return most;
  }

  const char* fault(Size factor, int triangles) const {
    if (pointers.size != size() + 1 || offsets.size != size()) return kWrongSize;
    if (!pointers.are_pointers()) return "bad column pointers";
    if (!order.within(0, size())) return "the order is out of range";
    if (!rows.within(0, size())) return "a row index is out of range";
    if (!offsets.within(0, rows.size + 1)) return "a column's rows are out of range";
    int overruns = 0;
    for (Size j = 0; j < size(); ++j) {
      overruns |= pointers[j + 1] - pointers[j] > Index(std::min(rows.size - offsets[j], size() - 1));
    }
    if (overruns) return "a column's rows are out of range";
    if (factor != size() + triangles * entries()) return kWrongSize;
    if (!panels.are_pointers() || panels[panels.size - 1] != size()) return "bad panels";
    for (Size s = 1; s < panels.size; ++s) {
      overruns |= panels[s] == panels[s - 1] || panels[s] - panels[s - 1] > kWidestPanel;
      for (Size j = panels[s - 1] + 1; j < panels[s]; ++j) overruns |= count(j - 1) != count(j) + 1;
    }
    return overruns ? "bad panels" : nullptr;
  }

  // The faults that would give a wrong answer without any access out of bounds.
  const char* disorder() const {
    Index* seen = scratch<Index>(size());
    std::fill_n(seen, size(), 0);
    for (Size j = 0; j < size(); ++j) {
      if (seen[order[j]]++) return "the order is not a permutation";
    }
    for (Size s = 0; s + 1 < panels.size; ++s) {
      const Size j = panels[s];
      const Index* below = rows_of(j);
      for (Size t = 0; t < count(j); ++t) {
        if (below[t] <= (t ? below[t - 1] : j)) return "a column's rows do not ascend";
      }
    }
    return nullptr;
  }

  static constexpr Size kWidestPanel = 64;  // As in supernodes.py.
};

// Columns are taken this many at a time, which is what the registers hold.
constexpr int kTogether = 4;

// A single problem is vectorized down its columns, by this many entries.
template <class T>
constexpr int kDown = 32 / sizeof(T);

// The last `count` entries of `kCount` neighbouring columns, whose ends are at `ends`.
template <int kCount, class T, int W>
struct Strip {
  using Array = Lanes<T, W>;
  using Value = typename Array::Value;
  using Down = Lanes<T, kDown<T>>;
  Array column[kCount];
  Size count;

  INLINE Strip(Array triangle, const Index* ends, Size count) : count(count) {
#pragma GCC unroll 4
    for (int k = 0; k < kCount; ++k) column[k] = triangle.from(ends[k] - count);
  }

  INLINE Value combined(const Value* factors, Size t) const {
    Value sum = column[0][t] * factors[0];
#pragma GCC unroll 4
    for (int k = 1; k < kCount; ++k) sum += column[k][t] * factors[k];
    return sum;
  }

  // Subtract a combination of the columns from `target`.
  INLINE void subtract(const Value* factors, Array target) const {
    Size t = 0;
    if constexpr (W == 1) {
      for (; t + kDown<T> <= count; t += kDown<T>) {
        auto rest = Down{target.data + t, 0}[0];
#pragma GCC unroll 4
        for (int k = 0; k < kCount; ++k) rest -= Down{column[k].data + t, 0}[0] * factors[k];
        Down{target.data + t, 0}.set(0, rest);
      }
    }
    for (; t < count; ++t) target.add(t, -combined(factors, t));
  }

  // The product of each column with `vector`.
  INLINE void project(Array vector, Value* sums) const {
    Size t = count;
#pragma GCC unroll 4
    for (int k = 0; k < kCount; ++k) sums[k] = Value{};
    if constexpr (W == 1) {
      typename Down::Value parts[kCount] = {};
      for (; t >= kDown<T>; t -= kDown<T>) {
        const auto known = Down{vector.data + t - kDown<T>, 0}[0];
#pragma GCC unroll 4
        for (int k = 0; k < kCount; ++k) parts[k] += Down{column[k].data + t - kDown<T>, 0}[0] * known;
      }
#pragma GCC unroll 4
      for (int k = 0; k < kCount; ++k) {
#pragma GCC unroll 4
        for (int lane = 0; lane < kDown<T>; lane += 2) sums[k] += parts[k][lane] + parts[k][lane + 1];
      }
    }
    while (t-- > 0) {
#pragma GCC unroll 4
      for (int k = 0; k < kCount; ++k) sums[k] += column[k][t] * vector[t];
    }
  }
};

// (diagonal, floors, entries) -> (factor, the number of negative pivots).
//
// Each entry is added to its slot of the factor, or dropped if that is -1. A pivot that is smaller
// in magnitude than its floor is replaced by it. The method is right-looking: a panel is factored
// as a dense matrix, and its products are subtracted at the places that `Elimination.targets` lists.
template <bool kSymmetric>
struct SparseFactor {
  static constexpr int kIndices = 8, kOperands = 3, kResults = 2;
  static constexpr int kSides = kSymmetric ? 1 : 2;
  // Copying a panel into tiles pays from this many columns, and this many rows below them.
  static constexpr Size kTiledWidth = 3, kTiledHeight = 16;
  Columns columns;
  Indices slots, starts, distances;
  const Size* sizes;

  explicit SparseFactor(const Call& call)
      : columns(call),
        slots(call.indices[5]),
        starts(call.indices[6]),
        distances(call.indices[7]),
        sizes(call.sizes) {}

  const char* fault() const {
    const Size n = columns.size();
    if (sizes[0] != n || sizes[1] != n || sizes[2] != slots.size || sizes[4] != 1) {
      return kWrongSize;
    }
    if (const char* found = columns.fault(sizes[3], kSides)) return found;
    if (starts.size != columns.rows.size) return kWrongSize;
    // The pivots come before every column, so no distance up to `n` leads out of the factor.
    if (!distances.within(1, n + 1) || !starts.within(0, distances.size - columns.longest() + 1)) {
      return "a target is out of range";
    }
    return slots.within(-1, sizes[3]) ? columns.disorder() : "a slot is out of range";
  }

  // A triangle that is being updated, and the other one. The first side updates the pivots too.
  template <class T, int W>
  struct Side {
    Lanes<T, W> diagonal, own, other;
    bool first;
  };

  template <class T, int W>
  INLINE Side<T, W> side(Lanes<T, W> factor, int k) const {
    const auto lower = factor.from(columns.size());
    const auto upper = lower.from(kSymmetric ? 0 : columns.entries());
    return {factor, k ? upper : lower, k ? lower : upper, k == 0};
  }

  // Update column `j` by the `kCount` columns of its own panel from `k` on, which have `pivots`.
  template <int kCount, class T, int W>
  INLINE void update_within(Side<T, W> side, Lanes<T, W> pivots, Size k, Size j) const {
    const Index* ends = columns.pointers.data + 1 + k;
    const Strip<kCount, T, W> strip(side.own, ends, columns.count(j));
    typename Lanes<T, W>::Value factors[kCount];
#pragma GCC unroll 4
    for (int a = 0; a < kCount; ++a) factors[a] = side.other[ends[a] - strip.count - 1] * pivots[a];
    if (side.first) side.diagonal.add(j, -strip.combined(factors, -1));
    strip.subtract(factors, side.own.from(columns.pointers[j]));
  }

  // Update the columns after a panel, which ends with `last`, by `kCount` of its own from `k` on.
  template <int kCount, class T, int W>
  INLINE void update_after(Side<T, W> side, Lanes<T, W> pivots, Size k, Size last) const {
    const Index *ends = columns.pointers.data + 1, *rows = columns.rows_of(last);
    const Index* start = starts.data + columns.offsets[last];
    const Size count = columns.count(last);
    const Strip<kCount, T, W> own(side.own, ends + k, count), other(side.other, ends + k, count);
    for (Size i = 0; i < count; ++i) {
      typename Lanes<T, W>::Value factors[kCount];
#pragma GCC unroll 4
      for (int a = 0; a < kCount; ++a) factors[a] = -other.column[a][i] * pivots[a];
      if (side.first) side.diagonal.add(rows[i], own.combined(factors, i));
      const auto end = side.own.from(ends[rows[i]]);
      const Index* distance = distances.data + start[i];
      for (Size t = i + 1; t < count; ++t) end.add(-Size{*distance++}, own.combined(factors, t));
    }
  }

  // The same by a whole panel of a single problem. Its rows are copied into tiles of two vectors,
  // and products are summed in registers over all its columns.
  template <class T>
  INLINE void update_by_tiles(Side<T, 1> side, Lanes<T, 1> pivots, Size first, Size last, T* work) const {
    using Down = Lanes<T, kDown<T>>;
    constexpr Size kRows = 2 * kDown<T>;
    const Index *ends = columns.pointers.data + 1, *rows = columns.rows_of(last);
    const Index* start = starts.data + columns.offsets[last];
    const Size count = columns.count(last), width = last + 1 - first;
    const Size height = (count + kRows - 1) / kRows * kRows, whole = count / kRows * kRows;
    T *const own = work, *const other = own + height * width, *const sums = other + height * width;
    for (Size k = 0; k < width; ++k) {
      const T *left = side.own.data + ends[first + k] - count, *right = side.other.data + ends[first + k] - count;
      for (Size t = 0; t < whole; t += kRows) {
#pragma GCC unroll 2
        for (Size half = 0; half < kRows; half += kDown<T>) {
          const Size place = t * width + k * kRows + half;
          Down{own + place, 0}.set(0, Down{const_cast<T*>(left) + t + half, 0}[0]);
          Down{other + place, 0}.set(0, Down{const_cast<T*>(right) + t + half, 0}[0] * pivots[k]);
        }
      }
      for (Size t = whole; t < height; ++t) {
        const Size place = whole * width + k * kRows + t - whole;
        own[place] = t < count ? left[t] : 0;
        other[place] = t < count ? right[t] * pivots[k] : 0;
      }
    }
    for (Size i = 0; i < count; i += kTogether) {
      const Size top = i / kRows * kRows;
      const T* factors = other + top * width + i - top;
      for (Size t = top; t < height; t += kRows) {
        typename Down::Value parts[kTogether][2] = {};
        for (Size k = 0; k < width; ++k) {
          const Down tile{own + t * width + k * kRows, kDown<T>};
#pragma GCC unroll 4
          for (int a = 0; a < kTogether; ++a) {
            parts[a][0] += tile[0] * factors[k * kRows + a];
            parts[a][1] += tile[1] * factors[k * kRows + a];
          }
        }
#pragma GCC unroll 4
        for (int a = 0; a < kTogether; ++a) {
          const Down tile{sums + a * height + t, kDown<T>};
          tile.set(0, parts[a][0]), tile.set(1, parts[a][1]);
        }
      }
      for (Size j = i; j < std::min(i + kTogether, count); ++j) {
        T *const sum = sums + (j - i) * height + j + 1, *const end = side.own.data + ends[rows[j]];
        const Index* distance = distances.data + start[j];
        const Size below = count - j - 1;
        if (side.first) side.diagonal.add(rows[j], -sum[-1]);
        Size t = 0;
        if (distance[0] == below) {  // These are the column's last rows, with no gap.
          for (; t + kDown<T> <= below; t += kDown<T>) Down{end - below + t, 0}.add(0, -Down{sum + t, 0}[0]);
        }
#pragma GCC unroll 4
        for (; t < below; ++t) end[-Size{distance[t]}] -= sum[t];
      }
    }
  }

  // Replace pivot `j` by its inverse and divide its column by it. Returns the pivot.
  template <class B>
  INLINE typename B::Value divide(B block, Size j, typename B::Value& negatives) const {
    const auto factor = block[3];
    const auto floor = block[1][columns.order[j]], found = factor[j];
    const auto pivot = magnitude(found) < magnitude(floor) ? floor : found, inverse = 1 / pivot;
    negatives = tally(negatives, pivot, inverse);
    factor.set(j, inverse);
    for (int k = 0; k < kSides; ++k) {
      const auto column = side(factor, k).own.from(columns.pointers[j]);
      const Size count = columns.count(j);
      Size t = 0;
      if constexpr (B::kWidth == 1) {
        constexpr int kStep = kDown<typename B::Value>;
        using Down = Lanes<typename B::Value, kStep>;
        for (; t + 2 * kStep <= count; t += kStep) Down{column.data + t, 0}.set(0, Down{column.data + t, 0}[0] * inverse);
      }
      for (; t < count; ++t) column.set(t, column[t] * inverse);
    }
    return pivot;
  }

  template <class T, int W>
  INLINE void run(Block<T, W> block) const {
    constexpr Size kWidest = Columns::kWidestPanel;
    const auto diagonal = block[0], entries = block[2], factor = block[3];
    const Size tiles = W == 1 ? (columns.longest() + 2 * kDown<T>) * (2 * kWidest + kTogether) : 0;
    const auto pivots = block.work(kWidest + tiles);
    for (Size j = 0; j < columns.size(); ++j) factor.set(j, diagonal[columns.order[j]]);
    factor.from(columns.size()).clear(sizes[3] - columns.size());
    for (Size p = 0; p < slots.size; ++p) {
      if (slots[p] >= 0) factor.add(slots[p], entries[p]);
    }

    typename Lanes<T, W>::Value negatives{};
    for (Size s = 1; s < columns.panels.size; ++s) {
      const Size first = columns.panels[s - 1], last = columns.panels[s] - 1;
      if (first == last) {
        pivots.set(0, divide(block, first, negatives));
        for (int which = 0; which < kSides; ++which) update_after<1>(side(factor, which), pivots, first, last);
        continue;
      }
      for (Size j = first; j <= last; ++j) {
        for (int which = 0; which < kSides; ++which) {
          const auto to = side(factor, which);
          Size k = first;
          for (; k + kTogether <= j; k += kTogether) update_within<kTogether>(to, pivots.from(k - first), k, j);
          for (; k < j; ++k) update_within<1>(to, pivots.from(k - first), k, j);
        }
        pivots.set(j - first, divide(block, j, negatives));
      }
      for (int which = 0; which < kSides; ++which) {
        const auto to = side(factor, which);
        if constexpr (W == 1) {
          if (last + 1 - first >= kTiledWidth && columns.count(last) >= kTiledHeight) {
            update_by_tiles(to, pivots, first, last, pivots.data + kWidest);
            continue;
          }
        }
        Size k = first;
        for (; k + kTogether <= last + 1; k += kTogether) update_after<kTogether>(to, pivots.from(k - first), k, last);
        if (last - k == 2) update_after<3>(to, pivots.from(k - first), k, last);
        if (last - k == 1) update_after<2>(to, pivots.from(k - first), k, last);
        if (last - k == 0) update_after<1>(to, pivots.from(k - first), k, last);
      }
    }
    block[4].set(0, negatives);
  }
};

// (factor, right-hand side) -> solution.
//
// The first columns of a wide panel are taken four at a time, on a dense copy of the unknowns that
// they touch. Its last few, which are all of a narrow panel, are taken together in place.
struct SparseSolve {
  static constexpr int kIndices = 5, kOperands = 2, kResults = 1;
  Columns columns;
  const Size* sizes;

  explicit SparseSolve(const Call& call) : columns(call), sizes(call.sizes) {}

  const char* fault() const {
    if (sizes[1] != columns.size() || sizes[2] != columns.size()) return kWrongSize;
    return columns.fault(sizes[0], 1) ? columns.fault(sizes[0], 2) : nullptr;
  }

  // Solve for the `kCount` unknowns from `j` on. `given` has their right-hand sides.
  template <int kCount, class T, int W>
  INLINE Strip<kCount, T, W> solve_lower(Lanes<T, W> lower, Lanes<T, W> x, Size j, Lanes<T, W> given,
                                         typename Lanes<T, W>::Value (&known)[kCount]) const {
    const Index* pointers = columns.pointers.data + j;
#pragma GCC unroll 4
    for (int a = 0; a < kCount; ++a) {
      known[a] = given[a];
#pragma GCC unroll 4
      for (int b = 0; b < a; ++b) known[a] -= lower[pointers[b] + a - b - 1] * known[b];
      x.set(j + a, known[a]);
    }
    return {lower, pointers + 1, columns.count(j + kCount - 1)};
  }

  // The same for the transpose. `found` has the products with the later unknowns, and gets these.
  template <int kCount, class T, int W>
  INLINE void solve_upper(Lanes<T, W> inverses, Lanes<T, W> upper, Lanes<T, W> x, Size j,
                          typename Lanes<T, W>::Value (&found)[kCount]) const {
    const Index* pointers = columns.pointers.data + j;
#pragma GCC unroll 4
    for (int a = kCount - 1; a >= 0; --a) {
      found[a] = x[j + a] * inverses[j + a] - found[a];
#pragma GCC unroll 4
      for (int b = kCount - 1; b > a; --b) found[a] -= upper[pointers[a] + b - a - 1] * found[b];
      x.set(j + a, found[a]);
    }
  }

  template <int kCount, class T, int W>
  INLINE void forward_in_place(Lanes<T, W> lower, Lanes<T, W> x, Size j) const {
    typename Lanes<T, W>::Value known[kCount];
    const auto strip = solve_lower(lower, x, j, x.from(j), known);
    const Index* rows = columns.rows_of(j + kCount - 1);
    for (Size t = 0; t < strip.count; ++t) x.add(rows[t], -strip.combined(known, t));
  }

  template <int kCount, class T, int W>
  INLINE void backward_in_place(Lanes<T, W> inverses, Lanes<T, W> upper, Lanes<T, W> x, Size j) const {
    const Strip<kCount, T, W> strip(upper, columns.pointers.data + j + 1, columns.count(j + kCount - 1));
    const Index* rows = columns.rows_of(j + kCount - 1);
    typename Lanes<T, W>::Value found[kCount] = {};
    // The newest unknown comes last, so that less waits on it.
    for (Size t = strip.count; t-- > 0;) {
#pragma GCC unroll 4
      for (int a = 0; a < kCount; ++a) found[a] += strip.column[a][t] * x[rows[t]];
    }
    solve_upper(inverses, upper, x, j, found);
  }

  template <class T, int W>
  INLINE void forward(Lanes<T, W> lower, Lanes<T, W> x, Lanes<T, W> dense) const {
    for (Size s = 1; s < columns.panels.size; ++s) {
      const Size first = columns.panels[s - 1], end = columns.panels[s];
      Size j = first;
      if (end - first > kTogether) {
        const Index* rows = columns.rows_of(first);
        const Size count = columns.count(first);
        dense.set(0, x[first]);
        for (Size t = 0; t < count; ++t) dense.set(t + 1, x[rows[t]]);
        for (; j + kTogether <= end; j += kTogether) {
          typename Lanes<T, W>::Value known[kTogether];
          solve_lower(lower, x, j, dense.from(j - first), known).subtract(known, dense.from(j - first + kTogether));
        }
        for (Size t = j - first - 1; t < count; ++t) x.set(rows[t], dense[t + 1]);
      }
      if (end - j == 1) forward_in_place<1>(lower, x, j);
      else if (end - j == 2) forward_in_place<2>(lower, x, j);
      else if (end - j == 3) forward_in_place<3>(lower, x, j);
      else if (end - j == 4) forward_in_place<4>(lower, x, j);
    }
  }

  template <class T, int W>
  INLINE void backward(Lanes<T, W> inverses, Lanes<T, W> upper, Lanes<T, W> x, Lanes<T, W> dense) const {
    for (Size s = columns.panels.size - 1; s > 0; --s) {
      const Size first = columns.panels[s - 1], end = columns.panels[s];
      Size j = end - first > kTogether ? end - (end - first) % kTogether : first;
      if (end - j == 1) backward_in_place<1>(inverses, upper, x, j);
      else if (end - j == 2) backward_in_place<2>(inverses, upper, x, j);
      else if (end - j == 3) backward_in_place<3>(inverses, upper, x, j);
      else if (end - j == 4) backward_in_place<4>(inverses, upper, x, j);
      if (j == first) continue;
      const Index* rows = columns.rows_of(first);
      for (Size t = j - first - 1; t < columns.count(first); ++t) dense.set(t + 1, x[rows[t]]);
      while (j > first) {
        typename Lanes<T, W>::Value found[kTogether];
        const Strip<kTogether, T, W> strip(upper, columns.pointers.data + j - kTogether + 1, columns.count(j - 1));
        strip.project(dense.from(j - first), found);
        j -= kTogether;
        solve_upper(inverses, upper, x, j, found);
#pragma GCC unroll 4
        for (int a = 0; a < kTogether; ++a) dense.set(j - first + a, found[a]);
      }
    }
  }

  template <class B>
  INLINE void run(B block) const {
    const Size n = columns.size();
    const auto factor = block[0], right = block[1], result = block[2], x = block.work(2 * n);
    for (Size j = 0; j < n; ++j) x.set(j, right[columns.order[j]]);
    forward(factor.from(n), x, x.from(n));
    backward(factor, factor.from(sizes[0] - columns.entries()), x, x.from(n));
    for (Size j = 0; j < n; ++j) result.set(columns.order[j], x[j]);
  }
};

}  // namespace degen
