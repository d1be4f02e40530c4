// Several vectors of problems that pause for XLA to run the functions which the machine lacks.
//
// XLA calls `resume` in a loop, and between calls runs the function that is asked for on every row of
// `requests`. All that lasts from call to call is in arrays of XLA's.

#pragma once

#include "machine.h"

namespace degen {

template <class T>
struct Exchange {
  // The function that is asked for, or `kIdle` at the end; the problems that have been taken; and
  // where in its array the memory begins.
  struct Head {
    Index wanted, issued, offset;
  };

  const Program& program;
  Head& head;
  Seat* seats;
  Size seat_count;
  T* memory;
  const T* answers;
  T* requests;
  Index* problems;
  Size rows, answer_width, request_width;

  T* cell(Size seat, Size number) const {
    return memory + (seat * program.cells + number) * program.lanes;
  }

  // The instruction that a seat waits at, or null.
  const Instruction* pause_of(Size seat) const {
    return seats[seat].next > 0 ? program.instructions + seats[seat].next - 1 : nullptr;
  }

  const char* fault() const {
    for (Size s = 0; s < seat_count; ++s) {
      const Seat& seat = seats[s];
      if (seat.next < kIdle || seat.next >= program.length || seat.back < 0 ||
          seat.back >= program.length || seat.first < 0 || seat.first >= program.count) {
        return "the state is out of range";
      }
      const Instruction* in = pause_of(s);
      if (in && (in->op != Op::pause || in->count > answer_width || in->step[0] > request_width)) {
        return kWrongSize;
      }
    }
    return rows > 0 && head.issued >= 0 ? nullptr : kWrongSize;
  }

  const char* resume() const {
    if (const char* found = fault()) return found;
    std::atomic<Size> issued = head.issued;
    for (Size s = 0; s < seat_count; ++s) {
      const Instruction* in = pause_of(s);
      if (in ? in->base[2] != head.wanted : seats[s].next == kIdle) continue;
      for (Size k = 0; in && k < program.lanes; ++k) {
        const T* row = answers + std::min(s * program.lanes + k, rows - 1) * answer_width;
        for (Size i = 0; i < in->count; ++i) std::memcpy(cell(s, in->result + i) + k, row + i, sizeof(T));
      }
      widest<T>(Drain{program, cell(s, 0), seats[s], issued});
    }
    head.issued = std::min<Size>(issued, program.count);
    if (const char* found = fault()) return found;
    ask();
    return nullptr;
  }

 private:
  // Ask for the function that most seats wait for. A row that has no use for it repeats one that has,
  // since the function might never end on what that row holds.
  void ask() const {
    Size most = 0, example = 0;
    head.wanted = kIdle;
    for (Size s = 0; s < seat_count; ++s) {
      Size alike = 0;
      for (Size t = 0; pause_of(s) && t < seat_count; ++t) {
        alike += pause_of(t) && pause_of(t)->base[2] == pause_of(s)->base[2];
      }
      if (alike > most) most = alike, example = s * program.lanes, head.wanted = pause_of(s)->base[2];
    }
    if (!most) return;
    for (Size k = 1; k < program.lanes && !is_live(example); ++k) ++example;
    for (Size row = 0; row < rows; ++row) {
      const Size from = is_live(row) ? row : example, s = from / program.lanes, k = from % program.lanes;
      const Instruction& in = *pause_of(s);
      for (Size i = 0; i < in.step[0]; ++i) {
        std::memcpy(requests + row * request_width + i, cell(s, in.base[1] + i) + k, sizeof(T));
      }
      problems[row] = std::min(seats[s].first + k, program.count - 1);
    }
  }

  bool is_live(Size row) const {
    const Size s = row / program.lanes;
    const Instruction* in = s < seat_count ? pause_of(s) : nullptr;
    return in && in->base[2] == head.wanted && as<Integer<T>>(cell(s, in->base[0])[row % program.lanes]);
  }
};

}  // namespace degen
