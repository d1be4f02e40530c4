// What a job may know about a call before it runs: the index arrays, and the sizes of the rest.
//
// A job is built from a `Call`, and its `fault` says why it must not run, or is null. Nothing that
// passes that check can make it read or write out of bounds.

#pragma once

#include "lanes.h"

namespace degen {

struct Indices {
  const Index* data;
  Size size;

  INLINE Index operator[](Size i) const { return data[i]; }

  // This runs in every call, so it is written for the compiler to vectorize.
  bool within(Index low, Size end) const {
    const Index high = std::min<Size>(end - 1, INT32_MAX);
    int outside = 0;
    for (Size i = 0; i < size; ++i) outside |= (data[i] < low) | (data[i] > high);
    return !outside;
  }

  // Whether these are the edges of consecutive ranges that begin at 0.
  bool are_pointers() const {
    int falls = 0;
    for (Size i = 1; i < size; ++i) falls |= data[i] < data[i - 1];
    return size > 0 && data[0] == 0 && !falls;
  }
};

constexpr int kMostArrays = 8;

struct Call {
  Indices indices[kMostArrays];
  Size sizes[kMostArrays];  // For one problem: the operands, then the results.
};

constexpr const char* kWrongSize = "the sizes of the arrays disagree";

}  // namespace degen
