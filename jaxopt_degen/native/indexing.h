// Indexing by places that are data, and so may differ between problems. They are integers in cells.

#pragma once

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

// (vector, places, updates) -> the vector with the updates put or added at those within it.
template <bool kAdds>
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
        entry = kAdds ? entry + block[2].at(i, lane) : block[2].at(i, lane);
      }
    }
  }
};

}  // namespace degen
