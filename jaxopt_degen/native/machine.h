// A machine that runs a whole solve, for a few problems at a time. See vm/ in Python.
//
// Its memory is a row of cells, and a cell has one lane for each of those problems. So every
// instruction is a loop over whole vectors, and the problems stay in the cache until they are done.

#pragma once

#include "program.h"

namespace degen {

// A cell is `R` vectors of `W` lanes. The processor's vectors have `kWidest`.
template <class T, int W, int R, int kWidest>
struct Machine {
  struct Cell {
    typename Vector<T, W>::Type v[R];
  };
  static constexpr int kLanes = W * R;

  // Below this length, a loop is over before anything that would speed it up has paid.
  static constexpr Size kShort = 8;

  const Program& program;
  Cell* cells;

  INLINE T* lanes(Size cell) const { return reinterpret_cast<T*>(cells + cell); }

  // The first of these is 0 unless all lanes are true, and the second unless some are.
  INLINE std::pair<Integer<T>, Integer<T>> vote(Size cell) const {
    Integer<T> truths[kLanes], all = -1, any = 0;
    std::memcpy(truths, lanes(cell), sizeof truths);
    for (const auto truth : truths) all &= truth, any |= truth;
    return {all, any};
  }

  // `Op::end` stands for all of the library's functions.
  template <Op op>
  static INLINE Cell apply(Op which, const Cell& a, const Cell& b, const Cell& c) {
    Cell result;
    if constexpr (op != Op::end) {
#pragma GCC unroll 4
      for (int r = 0; r < R; ++r) result.v[r] = compute<op, T, W>(a.v[r], b.v[r], c.v[r]);
    } else {
      T first[kLanes], second[kLanes];
      std::memcpy(first, &a, sizeof a);
      std::memcpy(second, &b, sizeof b);
      const Function function = kFunctions[Index(which) - Index(Op::exp)];
      for (int k = 0; k < kLanes; ++k) first[k] = function(first[k], second[k]);
      std::memcpy(&result, first, sizeof result);
    }
    return result;
  }

  // Vector by vector, since a copy of a whole structure would go through the stack.
  static INLINE void store(Cell* to, const Cell& from) {
#pragma GCC unroll 4
    for (int r = 0; r < R; ++r) to->v[r] = from.v[r];
  }

  template <Op op, int kOperands>
  INLINE void map(const Instruction& in) const {
    constexpr int kSecond = kOperands > 1 ? 1 : 0, kThird = kOperands > 2 ? 2 : 0;
    Cell *a = cells + in.base[0], *b = cells + in.base[kSecond], *c = cells + in.base[kThird];
    Cell* out = cells + in.result;
    if (in.count == 1 && !in.indexed) return store(out, apply<op>(in.op, *a, *b, *c));
    const Size p = in.step[0], q = in.step[kSecond], s = in.step[kThird];
    Cell* const end = out + in.count;
    if (in.indexed) {
      for (const Index* t = program.tables.data; out < end; ++out, ++t) {
        store(out, apply<op>(in.op, a[t[p]], b[t[q]], c[t[s]]));
      }
      return;
    }
    if (op == Op::select && p == 0 && in.count >= kShort) {
      const auto [all, any] = vote(in.base[0]);
      if (all || !any) {
        const Cell* from = all ? b : c;
        const Size step = all ? q : s;
        if (from == out && step == 1) return;
        if (step == 1) return void(std::memmove(out, from, in.count * sizeof(Cell)));
        for (; out < end; ++out, from += step) store(out, *from);
        return;
      }
    }
    if constexpr (W == 1 && op != Op::end) {
      // A single problem fills the vectors with neighbouring entries.
      if (in.count >= 2 * kWidest && (p | q | s) <= 1) {
        using Row = Lanes<T, kWidest>;
        T same[3][kWidest];
        for (int k = 0; k < kWidest; ++k) same[0][k] = *a->v, same[1][k] = *b->v, same[2][k] = *c->v;
        const Row x{p ? a->v : same[0], p * kWidest}, y{q ? b->v : same[1], q * kWidest};
        const Row z{s ? c->v : same[2], s * kWidest}, result{out->v, kWidest};
        const Size rows = in.count / kWidest, done = rows * kWidest;
        for (Size i = 0; i < rows; ++i) result.set(i, compute<op, T, kWidest>(x[i], y[i], z[i]));
        out += done, a += p * done, b += q * done, c += s * done;
      }
    }
    for (; out < end; ++out, a += p, b += q, c += s) store(out, apply<op>(in.op, *a, *b, *c));
  }

  template <Op op>
  static INLINE Cell term(const Cell& a, const Cell& b) {
    constexpr Op kMap = op == Op::dot ? Op::multiply : op == Op::norm ? Op::magnitude : Op::copy;
    return apply<kMap>(kMap, a, b, b);
  }

  template <Op op, Op kJoin>
  INLINE void fold(const Instruction& in) const {
    constexpr int kSecond = op == Op::dot, kSums = 4;  // Several sums, so none waits on the last.
    const Index* tables = program.tables.data;
    const Index *i = tables + in.step[0], *j = tables + in.step[kSecond], *edges = tables + in.step[2];
    const Cell *a = cells + in.base[0], *b = cells + in.base[kSecond];
    Cell* out = cells + in.result;
    for (Size run = 0, runs = in.count; run < runs; ++run) {
      Size t = edges[run];
      const Size end = edges[run + 1];
      Cell sum = term<op>(a[i[t]], b[j[t]]);
      if (end - t >= kShort) {
        Cell sums[kSums] = {sum};
#pragma GCC unroll 4
        for (int k = 1; k < kSums; ++k) sums[k] = term<op>(a[i[t + k]], b[j[t + k]]);
        for (t += kSums; t + kSums <= end; t += kSums) {
#pragma GCC unroll 4
          for (int k = 0; k < kSums; ++k) {
            sums[k] = join<kJoin>(sums[k], term<op>(a[i[t + k]], b[j[t + k]]));
          }
        }
        sum = join<kJoin>(join<kJoin>(sums[0], sums[1]), join<kJoin>(sums[2], sums[3]));
      } else {
        ++t;
      }
      for (; t < end; ++t) sum = join<kJoin>(sum, term<op>(a[i[t]], b[j[t]]));
      store(out + run, sum);
    }
  }

  template <Op op>
  static INLINE Cell join(const Cell& a, const Cell& b) {
    return apply<op>(op, a, b, b);
  }

  INLINE void execute() const {
    const Instruction *const begin = program.instructions, *const end = begin + program.length;
    for (const Instruction* next = begin; next < end;) {
      const Instruction& in = *next++;
      switch (in.op) {
#define MAP(name, operands) \
  case Op::name: map<Op::name, operands>(in); break;
        MAPS(MAP)
#define FOLD(name, join) \
  case Op::name: fold<Op::name, Op::join>(in); break;
        FOLDS(FOLD)
        case Op::jump: next = begin + in.result; break;
        case Op::jump_if_none: next = vote(in.base[0]).second ? next : begin + in.result; break;
        case Op::job: program.jobs[in.result](lanes(0), kLanes); break;
        default: map<Op::end, 2>(in);
      }
    }
  }

  // Solve problems until none is left. Spare lanes repeat the last one.
  INLINE void drain() const {
    for (Size first = 0; first < program.count; first += kLanes) {
      const Size used = std::min<Size>(kLanes, program.count - first);
      for (const Port& port : program.inputs) {
        const T* rows[kLanes];
        for (Size k = 0; k < kLanes; ++k) {
          rows[k] = static_cast<T*>(port.data) + (first + std::min(k, used - 1)) * port.pitch;
        }
        T* to = lanes(port.cell);
        for (Size i = 0, size = port.size; i < size; ++i) {
          for (Size k = 0; k < kLanes; ++k) std::memcpy(to++, rows[k] + i, sizeof(T));
        }
      }
      execute();
      for (const Port& port : program.outputs) {
        T* to = static_cast<T*>(port.data) + first * port.size;
        for (Size k = 0; k < used; ++k) {
          for (Size i = 0; i < port.size; ++i) std::memcpy(to++, lanes(port.cell + i) + k, sizeof(T));
        }
      }
    }
  }
};

// The job that is a whole program. A cell is a cache line, or for a single problem one lane.
struct Drain {
  const Program& program;

  template <class T, int W, int R, int kWidest>
  INLINE void with() const {
    // The jobs of the program use the scratch memory of `T` themselves.
    using Runner = Machine<T, W, R, kWidest>;
    char* memory = scratch<char>(program.cells * sizeof(typename Runner::Cell));
    Runner{program, reinterpret_cast<typename Runner::Cell*>(memory)}.drain();
  }

  template <class T, int W>
  INLINE void run() const {
    if (program.count == 1) return with<T, 1, 1, W>();
    with<T, W, kCacheLine / (W * sizeof(T)), W>();
  }
};

}  // namespace degen
