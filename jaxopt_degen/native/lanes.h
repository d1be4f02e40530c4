// Arithmetic on several problems at once, and the choice of instruction set.
//
// Every array of numbers has one column for each problem, so entry `i` of neighbouring problems is
// one vector. An algorithm is written once, for `Lanes<T, W>`, and runs on any number of them.

#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <string_view>
#include <type_traits>
#include <vector>

// A function takes on the instruction set of the one that it is inlined into.
#ifndef INLINE
#define INLINE inline __attribute__((always_inline))
#endif

namespace degen {

using Index = int32_t;
using Size = int64_t;

template <class T, int W>
struct Vector {
  typedef T Type __attribute__((vector_size(W * sizeof(T))));
};

template <class T>
struct Vector<T, 1> {
  using Type = T;
};

// `W` columns of a row-major array. `W` is 1 only if the array has a single column.
template <class T, int W>
struct Lanes {
  using Value = typename Vector<T, W>::Type;

  T* data;
  Size stride;

  INLINE Lanes from(Size i) const { return {data + i * (W == 1 ? 1 : stride), stride}; }

  INLINE T& at(Size i, int lane) const { return from(i).data[lane]; }

  INLINE Value operator[](Size i) const {
    if constexpr (W == 1) return data[i];
    Value value;
    std::memcpy(&value, data + i * stride, sizeof value);
    return value;
  }

  INLINE void set(Size i, Value value) const {
    if constexpr (W == 1) {
      data[i] = value;
    } else {
      // Unlike memcpy, this cannot be taken to change an index or a pointer.
      typedef T Unaligned __attribute__((vector_size(W * sizeof(T)), aligned(sizeof(T))));
      *reinterpret_cast<Unaligned*>(data + i * stride) = value;
    }
  }

  INLINE void add(Size i, Value value) const { set(i, (*this)[i] + value); }

  INLINE void clear(Size count) const {
    for (Size i = 0; i < count; ++i) set(i, Value{});
  }
};

template <class V>
INLINE V larger(V a, V b) {
  return a > b ? a : b;
}

template <class V>
INLINE V magnitude(V a) {
  return larger(a, -a);
}

// Counts negative pivots. The count is NaN once a pivot is zero or not finite.
template <class V>
INLINE V tally(V count, V pivot, V inverse) {
  const V zero{};
  return count + (pivot < zero ? zero + 1 : zero) + (pivot * inverse) * zero;
}

constexpr Size kCacheLine = 64;

// The first place in this memory at which a cache line begins.
template <class T>
T* aligned(T* memory) {
  const auto address = reinterpret_cast<uintptr_t>(memory);
  return memory + (-address % kCacheLine) / sizeof(T);
}

// Working memory that lasts until this thread next asks for the same type.
template <class T>
T* scratch(Size count) {
  thread_local std::vector<T> memory;
  const size_t needed = count + kCacheLine / sizeof(T);
  if (memory.size() < needed) memory.resize(needed);
  return aligned(memory.data());
}

// The arrays of a call, seen from the first of `W` neighbouring problems.
template <class T, int W>
struct Block {
  using Array = Lanes<T, W>;
  using Value = typename Array::Value;

  static constexpr int kWidth = W;

  void* const* arrays;
  Size lane, lanes;

  INLINE Array operator[](int k) const { return {static_cast<T*>(arrays[k]) + lane, lanes}; }
  INLINE Array work(Size count) const { return {scratch<T>(count * W), W}; }
  INLINE Value all(T number) const { return Value{} + number; }
};

// A job that does each part for all lanes before the next, so that it reads a cache line only once
// where vectors are shorter than that.
struct InParts {};

// The last block overlaps the one before it. That is harmless, as no result is also an operand.
template <class Job>
struct Blocks {
  const Job& job;
  void* const* arrays;
  Size lanes;

  template <class T, int W>
  INLINE void run() const {
    if constexpr (W > 1) {
      // Few problems get narrow vectors. Each further width would add to the time of a build.
      if (lanes < W) return run<T, (W > 2 ? 2 : 1)>();
    }
    if constexpr (std::is_base_of_v<InParts, Job>) {
      for (Size part = 0, parts = job.parts(W); part < parts; ++part) {
        for (Size lane = 0; lane < lanes; lane += W) {
          job.run(Block<T, W>{arrays, std::min(lane, lanes - W), lanes}, part);
        }
      }
    } else {
      for (Size lane = 0; lane < lanes; lane += W) {
        job.run(Block<T, W>{arrays, std::min(lane, lanes - W), lanes});
      }
    }
  }
};

enum class InstructionSet { kBaseline, kAvx2, kAvx512 };

// The widest that the processor has, and that JAXOPT_DEGEN_KERNEL allows.
inline InstructionSet instruction_set() {
  static const InstructionSet chosen = [] {
#ifdef __x86_64__
    const char* setting = std::getenv("JAXOPT_DEGEN_KERNEL");
    const std::string_view limit = setting ? setting : "";
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    if (avx2 && limit != "baseline") {
      return avx512 && limit != "avx2" ? InstructionSet::kAvx512 : InstructionSet::kAvx2;
    }
#endif
    return InstructionSet::kBaseline;
  }();
  return chosen;
}

// Calls `work.run<T, W>` with the vectors of this instruction set. It is defined in target.cc.
template <InstructionSet, class T, class Work>
void run_with(const Work& work);

// The same, with the widest vectors that there are.
template <class T, class Work>
void widest(const Work& work) {
#ifdef __x86_64__
  if (instruction_set() == InstructionSet::kAvx512) return run_with<InstructionSet::kAvx512, T>(work);
  if (instruction_set() == InstructionSet::kAvx2) return run_with<InstructionSet::kAvx2, T>(work);
#endif
  run_with<InstructionSet::kBaseline, T>(work);
}

// Call `job.run` on every problem.
template <class T, class Job>
void run(const Job& job, void* const* arrays, Size lanes) {
  widest<T>(Blocks<Job>{job, arrays, lanes});
}

}  // namespace degen
