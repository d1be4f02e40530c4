// Indexing by places that are data, and so may differ between problems. They are integers in cells.

#pragma once

#include <array>

#include "call.h"
#include "instructions.h"

namespace degen {

// (vector, places) -> its entries there, or 0 where a place is outside it.
struct Gather {
  static constexpr int kIndices = 0, kOperands = 2, kResults = 1;
  const Size* sizes;

  explicit Gather(const Call& call) : sizes(call.sizes) {}

  const char* fault() const { return sizes[1] == sizes[2] ? nullptr : kWrongSize; }

  template <class T, int W>
  INLINE void run(Block<T, W> block) const {
    for (Size i = 0; i < sizes[1]; ++i) {
      for (int lane = 0; lane < W; ++lane) {
        const Size place = as<Integer<T>>(block[1].at(i, lane));
        block[2].at(i, lane) = place >= 0 && place < sizes[0] ? block[0].at(place, lane) : 0;
      }
    }
  }
};

// (vector, places, updates) -> the vector with the updates joined to those within it.
template <Op kJoin>
struct Scatter {
  static constexpr int kIndices = 0, kOperands = 3, kResults = 1;
  const Size* sizes;

  explicit Scatter(const Call& call) : sizes(call.sizes) {}

  const char* fault() const {
    return sizes[1] == sizes[2] && sizes[0] == sizes[3] ? nullptr : kWrongSize;
  }

  template <class T, int W>
  INLINE void run(Block<T, W> block) const {
    for (Size i = 0; i < sizes[0]; ++i) block[3].set(i, block[0][i]);
    for (Size i = 0; i < sizes[1]; ++i) {
      for (int lane = 0; lane < W; ++lane) {
        const Size place = as<Integer<T>>(block[1].at(i, lane));
        if (place < 0 || place >= sizes[0]) continue;
        T& entry = block[3].at(place, lane);
        entry = in_lane<kJoin>(block[2].at(i, lane), entry, entry);
      }
    }
  }
};

// (rows of integers, of the one length given) -> the places that put each row in a stable order.
struct Argsort {
  static constexpr int kIndices = 1, kOperands = 1, kResults = 1;
  Indices length;
  const Size* sizes;

  explicit Argsort(const Call& call) : length(call.indices[0]), sizes(call.sizes) {}

  const char* fault() const {
    const bool whole = length.size == 1 && length[0] > 0 && sizes[0] % length[0] == 0;
    return whole && sizes[0] == sizes[1] ? nullptr : kWrongSize;
  }

  template <class T, int W>
  INLINE void run(Block<T, W> block) const {
    using Pair = std::array<Integer<T>, 2>;
    const Size n = length[0];
    Pair* pairs = scratch<Pair>(n);
    for (Size first = 0; first < sizes[0]; first += n) {
      for (int lane = 0; lane < W; ++lane) {
        for (Size i = 0; i < n; ++i) {
          pairs[i] = {as<Integer<T>>(block[0].at(first + i, lane)), Integer<T>(first + i)};
        }
        std::sort(pairs, pairs + n);
        for (Size i = 0; i < n; ++i) block[1].at(first + i, lane) = as<T>(pairs[i][1]);
      }
    }
  }
};

}  // namespace degen
