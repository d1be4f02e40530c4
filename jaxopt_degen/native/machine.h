// A machine that runs a whole solve, for a few problems at a time. See vm/ in Python.
//
// Its memory is a row of cells, and a cell has one lane for each of those problems. So every
// instruction is a loop over whole vectors, and the problems stay in the cache until they are done.

#pragma once

#include <atomic>

#include "program.h"

namespace degen {

// Where a vector of problems has got to: the instruction to go on from, which is 0 before the first
// and `kIdle` after the last; the one after the last `call`; and the first of the problems.
struct Seat {
  Index next, back, first;
};

constexpr Index kIdle = -1;

// A cell is `R` vectors of `W` lanes. The processor's vectors have `kWidest`.
template <class T, int W, int R, int kWidest>
struct Machine {
  struct Cell {
    typename Vector<T, W>::Type v[R];
  };
  static constexpr int kLanes = W * R;

  // Neighbouring entries of a single problem.
  using Row = Lanes<T, kWidest>;

  // Below this length, a loop is over before anything that would speed it up has paid.
  static constexpr Size kShort = 8;

  const Program& program;
  Cell* cells;
  Seat& seat;
  std::atomic<Size>& issued;  // How many problems have been taken.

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
      const Index* t = program.tables.data;
      if constexpr (W == 1 && op != Op::end) {
        for (; out + kWidest <= end; out += kWidest, t += kWidest) {
          const auto x = gather(a, t + p), y = kOperands > 1 ? gather(b, t + q) : x;
          Row{out->v, 1}.set(0, compute<op, T, kWidest>(x, y, kOperands > 2 ? gather(c, t + s) : x));
        }
      }
      for (; out < end; ++out, ++t) store(out, apply<op>(in.op, a[t[p]], b[t[q]], c[t[s]]));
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
      if (in.count >= kWidest && (p | q | s) <= 1) {
        switch ((p | q << 1 | s << 2) & ((1 << kOperands) - 1)) {
#define STEPS(steps) \
  case steps: if constexpr (steps >> kOperands == 0) return along<op, steps>(a, b, c, out, in.count);
          STEPS(0) STEPS(1) STEPS(2) STEPS(3) STEPS(4) STEPS(5) STEPS(6) STEPS(7)
        }
      }
    }
    for (; out < end; ++out, a += p, b += q, c += s) store(out, apply<op>(in.op, *a, *b, *c));
  }

  // A single problem fills the vectors with neighbouring entries. Bit `k` of `kSteps` is the step of
  // operand `k`. The last vector overlaps the one before it, and is computed before any is stored.
  template <Op op, int kSteps>
  static INLINE void along(Cell* a, Cell* b, Cell* c, Cell* out, Size count) {
    const auto x = spread(*a->v), y = spread(*b->v), z = spread(*c->v);
    const auto at = [&](Size i) __attribute__((always_inline)) {
      return compute<op, T, kWidest>(kSteps & 1 ? Row{a->v, 1}[i] : x, kSteps & 2 ? Row{b->v, 1}[i] : y,
                                     kSteps & 4 ? Row{c->v, 1}[i] : z);
    };
    const Row result{out->v, 1};
    const Size last = count - kWidest;
    const auto end = at(last);
#pragma GCC unroll 2
    for (Size i = 0; i < last; i += kWidest) result.set(i, at(i));
    result.set(last, end);
  }

  // Without arithmetic, which would change the bits of some integers.
  static INLINE typename Row::Value spread(T entry) {
    return as<typename Row::Value>(typename Vector<Integer<T>, kWidest>::Type{} + as<Integer<T>>(entry));
  }

  // Tables are mostly runs of consecutive places, which one load reads.
  static INLINE typename Row::Value gather(Cell* from, const Index* places) {
    return gather(from->v, places, std::make_integer_sequence<Index, kWidest>{});
  }

  template <Index... k>
  static INLINE typename Row::Value gather(T* from, const Index* places, std::integer_sequence<Index, k...>) {
    using Places = typename Vector<Index, kWidest>::Type;
    const Places gaps = (Lanes<Index, kWidest>{const_cast<Index*>(places), 1}[0] - Places{k...}) ^ places[0];
    uint64_t any = 0;
#pragma GCC unroll 8
    for (const uint64_t pair : as<std::array<uint64_t, kWidest / 2>>(gaps)) any |= pair;
    return any ? typename Row::Value{from[places[k]]...} : Row{from, 1}[places[0]];
  }

  template <Op op>
  static INLINE Cell term(const Cell& a, const Cell& b) {
    constexpr Op kMap = op == Op::dot ? Op::multiply : op == Op::norm ? Op::magnitude : Op::copy;
    return apply<kMap>(kMap, a, b, b);
  }

  template <Op op, Op kJoin>
  INLINE void fold(const Instruction& in) const {
    constexpr int kSecond = op == Op::dot, kSums = 4;  // Several sums, so none waits on the last.
    if (!in.indexed) return fold_run<op, kJoin>(in);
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

  template <Op op, Op kJoin>
  INLINE void fold_run(const Instruction& in) const {
    constexpr int kSecond = op == Op::dot;
    const Cell *a = cells + in.base[0], *b = cells + in.base[kSecond];
    const Size p = in.step[0], q = in.step[kSecond], count = in.step[2];
    Cell sum = term<op>(*a, *b);
    Size t = 1;
    if constexpr (W == 1) {
      // A single problem's entries are read as the cells of a vector of problems.
      using Wide = Machine<T, kWidest, 1, kWidest>;
      if (count >= 4 * kWidest && p == 1 && q == 1) {
        using Part = typename Wide::Cell;
        const auto terms = [&](Size at) __attribute__((always_inline)) {
          Part x, y;
          std::memcpy(&x.v[0], a + at, sizeof x);
          std::memcpy(&y.v[0], b + at, sizeof y);
          return Wide::template term<op>(x, y);
        };
        Part sums[4];
#pragma GCC unroll 4
        for (int r = 0; r < 4; ++r) sums[r] = terms(r * kWidest);
        for (t = 4 * kWidest; t + 4 * kWidest <= count; t += 4 * kWidest) {
#pragma GCC unroll 4
          for (int r = 0; r < 4; ++r) sums[r] = Wide::template join<kJoin>(sums[r], terms(t + r * kWidest));
        }
        Part all = Wide::template join<kJoin>(Wide::template join<kJoin>(sums[0], sums[1]),
                                              Wide::template join<kJoin>(sums[2], sums[3]));
        for (; t + kWidest <= count; t += kWidest) all = Wide::template join<kJoin>(all, terms(t));
        Cell parts[kWidest];
        std::memcpy(parts, &all, sizeof all);
        sum = parts[0];
#pragma GCC unroll 16
        for (int k = 1; k < kWidest; ++k) sum = join<kJoin>(sum, parts[k]);
      }
    }
    if (count - t >= kShort) {
      Cell sums[3];
#pragma GCC unroll 4
      for (int k = 0; k < 3; ++k) sums[k] = term<op>(a[p * (t + k)], b[q * (t + k)]);
      for (t += 3; t + 4 <= count; t += 4) {
#pragma GCC unroll 4
        for (int k = 0; k < 3; ++k) {
          sums[k] = join<kJoin>(sums[k], term<op>(a[p * (t + k)], b[q * (t + k)]));
        }
        sum = join<kJoin>(sum, term<op>(a[p * (t + 3)], b[q * (t + 3)]));
      }
      sum = join<kJoin>(join<kJoin>(sum, sums[0]), join<kJoin>(sums[1], sums[2]));
    }
    for (; t < count; ++t) sum = join<kJoin>(sum, term<op>(a[p * t], b[q * t]));
    store(cells + in.result, sum);
  }

  template <Op op>
  static INLINE Cell join(const Cell& a, const Cell& b) {
    return apply<op>(op, a, b, b);
  }

  INLINE void copy_row(const Instruction& in) const {
    const Size number = std::clamp<Size>(as<Integer<T>>(*lanes(in.base[0])), 0, in.step[0] - 1);
    const Size from = in.op == Op::get_row ? number : 0, to = number - from;
    std::memmove(cells + in.result + to * in.count, cells + in.base[1] + from * in.count,
                 in.count * sizeof(Cell));
  }

  INLINE Size used() const { return std::min<Size>(kLanes, program.count - seat.first); }

  // Spare lanes repeat the last problem.
  INLINE void load(bool varying) const {
    for (const Port& port : program.inputs) {
      if (port.varies != varying) continue;
      const T* rows[kLanes];
      for (Size k = 0; k < kLanes; ++k) {
        const Size row = varying ? seat.first + std::min(k, used() - 1) : 0;
        rows[k] = static_cast<T*>(port.data) + row * port.size;
      }
      T* to = lanes(port.cell);
      for (Size i = 0, size = port.size; i < size; ++i) {
        for (Size k = 0; k < kLanes; ++k) std::memcpy(to++, rows[k] + i, sizeof(T));
      }
    }
  }

  INLINE void deliver() const {
    for (const Port& port : program.outputs) {
      T* to = static_cast<T*>(port.data) + seat.first * port.size;
      for (Size k = 0, count = used(); k < count; ++k) {
        for (Size i = 0; i < port.size; ++i) std::memcpy(to++, lanes(port.cell + i) + k, sizeof(T));
      }
    }
  }

  // Solve problems until none is left, or until a pause.
  INLINE void execute() const {
    const Instruction* const begin = program.instructions;
    Size done = 0;  // Of the entries of `tiles`.
    if (seat.next == 0) load(false);
    for (const Instruction* next = begin + seat.next;;) {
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
        case Op::call: seat.back = next - begin, next = begin + in.result; break;
        case Op::back: next = begin + seat.back; break;
        case Op::job: program.jobs[in.result](lanes(0), kLanes); break;
        case Op::get_row: case Op::put_row: copy_row(in); break;
        case Op::change: break;
        case Op::tiles: {
          if (done >= in.count) {
            done = 0, next += 2 * in.result;
            break;
          }
          // The maps of one tile are written out, with a jump back to here.
          Instruction* const tile = scratch<Instruction>(in.result + 1);
          const Size length = std::min<Size>(in.base[0], in.count - done);
          for (Size k = 0; k < in.result; ++k) tile[k] = next[2 * k].tile(next[2 * k + 1], done, length);
          tile[in.result] = {Op::jump, 0, Index(&in - begin), 0, {}, {}};
          done += length, next = tile;
          break;
        }
        case Op::load: {
          const Size first = issued.fetch_add(kLanes);
          if (first >= program.count) return void(seat.next = kIdle);
          seat.first = first;
          load(true);
          break;
        }
        case Op::store: deliver(), next = begin + in.result; break;
        case Op::pause:
          if (vote(in.base[0]).second) return void(seat.next = next - begin);
          break;
        default: map<Op::end, 2>(in);
      }
    }
  }
};

// The job that runs a program. A cell is a cache line, or for large or single problems one lane.
struct Drain {
  const Program& program;
  void* memory;
  Seat& seat;
  std::atomic<Size>& issued;

  template <class T, int W, int R, int kWidest>
  INLINE void with() const {
    using Runner = Machine<T, W, R, kWidest>;
    Runner{program, static_cast<typename Runner::Cell*>(memory), seat, issued}.execute();
  }

  template <class T, int W>
  INLINE void run() const {
    if (program.lanes == 1) return with<T, 1, 1, W>();
    with<T, W, kCacheLine / (W * sizeof(T)), W>();
  }
};

}  // namespace degen
