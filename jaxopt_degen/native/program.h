// A program for the machine. None that passes `read` can make it read or write out of bounds.

#pragma once

#include <array>
#include <functional>

#include "dense.h"
#include "indexing.h"
#include "instructions.h"
#include "sparse.h"
#include "supernodal.h"
#include "updating.h"

namespace degen {

#define FACTORING_JOBS(X)                                                                    \
  X(dense_condense, DenseCondense) X(dense_ldl, DenseLdl) X(dense_ldl_solve, DenseLdlSolve)  \
  X(dense_lu, DenseLu) X(dense_lu_solve, DenseLuSolve) X(sparse_ldl, SparseFactor<true>)     \
  X(sparse_ldu, SparseFactor<false>) X(sparse_solve, SparseSolve)                            \
  X(dense_inverse_cholesky, DenseInverseCholesky) X(dense_rank_two, DenseRankTwo)

#define INDEXING_JOBS(X)                                                                      \
  X(gather, Gather) X(scatter, Scatter<Op::copy>) X(scatter_add, Scatter<Op::add>)           \
  X(scatter_add_integers, Scatter<Op::add_integers>) X(argsort, Argsort)

#define PRODUCT_JOBS(X)                                                                      \
  X(dense_times, DenseProduct<false>) X(dense_transpose_times, DenseProduct<true>)           \
  X(sparse_times, SparseProduct<false>) X(sparse_transpose_times, SparseProduct<true>)       \
  X(sparse_row_norms, SparseRowNorms) X(take, Take)

#define JOBS(X) FACTORING_JOBS(X) INDEXING_JOBS(X) PRODUCT_JOBS(X)

enum class JobKind : Index { JOBS(ENUMERATOR) };
constexpr const char* kJobNames = JOBS(NAME);

// An array with a row of `size` entries for each problem, or unless it `varies` one for all.
struct Port {
  void* data;
  Size size, cell;
  bool varies;
};

// What `Program::read` takes apart. The lists follow each other in one array:
//
// - the number of cells, of lanes in each, and of jobs;
// - the first cell and the size of each input with whether it varies, and those two of each output;
// - for each job its kind, the place and size of each index array in the tables, and the first cell
//   and the size of each other array.
struct Header {
  Indices numbers;
  Size place = 0;

  Size next() { return place < numbers.size ? numbers[place++] : -1; }
};

struct Program {
  const Instruction* instructions;
  Size length;
  Indices tables;
  Size count;  // Of problems.
  std::vector<Port> inputs, outputs;  // Given with their data, and the size of all of it.

  Size cells = 0, lanes = 0;
  std::vector<std::function<void(void* cells, Size lanes)>> jobs = {};

  // The instructions and the tables of a program that is `known` to be safe are not checked again.
  template <class T>
  const char* read(Header header, bool known) {
    cells = header.next();
    lanes = header.next();
    const Size job_count = header.next();
    if (cells < 1 || count < 1) return "there must be at least one cell and one problem";
    if (cells > kMostCells) return "the program needs too much memory";
    if (lanes != 1 && lanes != kCacheLine / sizeof(T)) return "a cell has the wrong width";
    for (auto* ports : {&inputs, &outputs}) {
      for (Port& port : *ports) {
        const Size whole = port.size;
        port.cell = header.next();
        port.size = header.next();
        port.varies = ports == &outputs || header.next();
        if (!fits(port.cell, port.size, cells)) return kOutside;
        if (whole != port.size * (port.varies ? count : 1)) return kWrongSize;
      }
    }
    for (Size k = 0; k < job_count; ++k) {
      if (const char* fault = read_job<T>(header, known)) return fault;
    }
    if (known) return nullptr;
    const Op last = length ? instructions[length - 1].op : Op::end;
    bool safe = last == Op::store || last == Op::back;
    for (Size k = 0; safe && k < length; ++k) safe = is_safe(k);
    return safe ? nullptr : "an instruction is unknown or out of range";
  }

 private:
  static constexpr Size kMostCells = Size{1} << 30;
  static constexpr const char* kOutside = "an array of the program is out of range";

  static bool fits(Size first, Size size, Size end) {
    return first >= 0 && size >= 0 && first + size <= end;
  }

  template <class T>
  const char* read_job(Header& header, bool known) {
    switch (JobKind(header.next())) {
#define JOB(name, Job) \
  case JobKind::name: return add_job<T, Job>(header, known);
      JOBS(JOB)
    }
    return "a job is unknown";
  }

  template <class T, class Job>
  const char* add_job(Header& header, bool known) {
    constexpr int kArrays = Job::kOperands + Job::kResults;
    Call call{};
    for (int k = 0; k < Job::kIndices; ++k) {
      const Size place = header.next(), size = header.next();
      if (!fits(place, size, tables.size)) return kOutside;
      call.indices[k] = {tables.data + place, size};
    }
    std::array<Size, kArrays> first;
    for (int k = 0; k < kArrays; ++k) {
      first[k] = header.next();
      call.sizes[k] = header.next();
      if (!fits(first[k], call.sizes[k], cells)) return kOutside;
    }
    jobs.push_back([call, first](void* memory, Size lanes) {
      void* arrays[kArrays];
      for (int k = 0; k < kArrays; ++k) arrays[k] = static_cast<T*>(memory) + first[k] * lanes;
      run<T>(Job(call), arrays, lanes);
    });
    return known ? nullptr : Job(call).fault();
  }

  bool reads_cells(const Instruction& in, int operands, Size entries) const {
    for (int k = 0; k < operands; ++k) {
      const Size base = in.base[k], step = in.step[k];
      if (base < 0 || base >= cells || step < 0) return false;
      if (!in.indexed && base + (entries - 1) * step >= cells) return false;
      if (in.indexed && !fits(step, entries, tables.size)) return false;
      if (in.indexed && !Indices{tables.data + step, entries}.within(0, cells - base)) return false;
    }
    return true;
  }

  bool is_safe(Size place) const {
    const Instruction& in = instructions[place];
    const bool lands = in.result >= 0 && in.result < length, reads = fits(in.base[0], 1, cells);
    const Size rows = Size{in.count} * in.step[0];
    switch (in.op) {
      case Op::jump: case Op::call: case Op::store: return lands;
      case Op::jump_if_none: return lands && reads;
      case Op::back: case Op::load: case Op::change: return true;
      case Op::job: return in.result >= 0 && in.result < Size(jobs.size());
      case Op::pause:
        return reads && fits(in.base[1], in.step[0], cells) && fits(in.result, in.count, cells);
      case Op::get_row: case Op::put_row:
        return reads && in.step[0] > 0 && fits(in.base[1], in.op == Op::get_row ? rows : in.count, cells) &&
               fits(in.result, in.op == Op::get_row ? in.count : rows, cells);
      case Op::tiles: return are_safe_tiles(place);
      default: return computes_safely(in);
    }
  }

  bool are_safe_tiles(Size place) const {
    const Instruction& in = instructions[place];
    if (in.base[0] < 1 || in.result < 0 || !fits(place, 2 * Size{in.result} + 2, length)) return false;
    if (in.count > kMostCells) return false;
    for (Size start = 0; start < in.count; start += in.base[0]) {
      const Size size = std::min<Size>(in.base[0], in.count - start);
      for (const Instruction* map = &in + 1; map <= &in + 2 * in.result; map += 2) {
        if (!computes_safely(map->tile(map[1], start, size))) return false;
      }
    }
    return true;
  }

  bool computes_safely(const Instruction& in) const {
    if (in.op < Op::copy || in.op >= Op::end || !fits(in.result, in.count, cells)) return false;
    if (in.op >= Op::exp) return reads_cells(in, 2, in.count);
#define OPERANDS(name, operands) operands,
    constexpr int kOperands[] = {MAPS(OPERANDS)};
    if (in.op < Op::sum) return reads_cells(in, kOperands[Index(in.op) - Index(Op::copy)], in.count);

    const int operands = in.op == Op::dot ? 2 : 1;
    if (!in.indexed) return in.count == 1 && in.step[2] > 0 && reads_cells(in, operands, in.step[2]);
    if (!fits(in.step[2], Size{in.count} + 1, tables.size)) return false;
    const Index* edges = tables.data + in.step[2];
    int empty = edges[0] != 0;
    for (Size k = 0; k < in.count; ++k) empty |= edges[k + 1] <= edges[k];
    return !empty && reads_cells(in, operands, edges[in.count]);
  }
};

}  // namespace degen
