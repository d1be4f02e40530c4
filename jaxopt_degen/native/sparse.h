// Products with a sparse matrix.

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

}  // namespace degen
