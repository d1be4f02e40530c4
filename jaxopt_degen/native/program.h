// A program for the machine. None that passes `read` can make it read or write out of bounds.

#pragma once

#include <array>
#include <functional>

#include "dense.h"
#include "indexing.h"
#include "instructions.h"
#include "sparse.h"

namespace degen {

#define FACTORING_JOBS(X)                                                                    \
  X(dense_condense, DenseCondense) X(dense_ldl, DenseLdl) X(dense_ldl_solve, DenseLdlSolve)  \
  X(dense_lu, DenseLu) X(dense_lu_solve, DenseLuSolve) X(sparse_ldl, SparseFactor<true>)     \
  X(sparse_ldu, SparseFactor<false>) X(sparse_solve, SparseSolve)

#define INDEXING_JOBS(X) X(gather, Gather) X(scatter, Scatter<false>) X(scatter_add, Scatter<true>)

#define PRODUCT_JOBS(X)                                                                      \
  X(dense_times, DenseProduct<false>) X(dense_transpose_times, DenseProduct<true>)           \
  X(sparse_times, SparseProduct<false>) X(sparse_transpose_times, SparseProduct<true>)       \
  X(sparse_row_norms, SparseRowNorms) X(take, Take)

// The jobs that a program can run. It does products with its own instructions.
#define JOBS(X) FACTORING_JOBS(X) INDEXING_JOBS(X)

enum class JobKind : Index { JOBS(ENUMERATOR) };
constexpr const char* kJobNames = JOBS(NAME);

// An array with a row of `size` entries for each problem, or with a `pitch` of 0 one for all.
struct Port {
  void* data;
  Size size, pitch, cell;
};

// What `Program::read` takes apart. The lists follow each other in one array:
//
// - the number of cells, and that of the jobs;
// - the first cell and the size of each input, and of each output;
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

  Size cells = 0;
  std::vector<std::function<void(void* cells, Size lanes)>> jobs = {};

  template <class T>
  const char* read(Header header) {
    cells = header.next();
    const Size job_count = header.next();
    if (cells < 1 || count < 1) return "there must be at least one cell and one problem";
    if (cells > kMostCells) return "the program needs too much memory";
    for (auto* ports : {&inputs, &outputs}) {
      for (Port& port : *ports) {
        const Size whole = port.size;
        port.cell = header.next();
        port.size = header.next();
        port.pitch = whole == port.size * count ? port.size : 0;
        if (!fits(port.cell, port.size, cells)) return kOutside;
        if (whole != port.size * (port.pitch || ports == &outputs ? count : 1)) return kWrongSize;
      }
    }
    for (Size k = 0; k < job_count; ++k) {
      if (const char* fault = read_job<T>(header)) return fault;
    }
    for (Size k = 0; k < length; ++k) {
      if (!is_safe(instructions[k])) return "an instruction is unknown or out of range";
    }
    return nullptr;
  }

 private:
  static constexpr Size kMostCells = Size{1} << 25;  // Twice what graph.py ever makes.
  static constexpr const char* kOutside = "an array of the program is out of range";

  static bool fits(Size first, Size size, Size end) {
    return first >= 0 && size >= 0 && first + size <= end;
  }

  template <class T>
  const char* read_job(Header& header) {
    switch (JobKind(header.next())) {
#define JOB(name, Job) \
  case JobKind::name: return add_job<T, Job>(header);
      JOBS(JOB)
    }
    return "a job is unknown";
  }

  template <class T, class Job>
  const char* add_job(Header& header) {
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
    return Job(call).fault();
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

  bool is_safe(const Instruction& in) const {
    const bool lands = in.result >= 0 && in.result <= length;
    if (in.op == Op::jump) return lands;
    if (in.op == Op::jump_if_none) return lands && reads_cells(in, 1, 1);
    if (in.op == Op::job) return in.result >= 0 && in.result < Size(jobs.size());
    if (in.op < Op::copy || in.op >= Op::end || !fits(in.result, in.count, cells)) return false;
    if (in.op >= Op::exp) return reads_cells(in, 2, in.count);
#define OPERANDS(name, operands) operands,
    constexpr int kOperands[] = {MAPS(OPERANDS)};
    if (in.op < Op::sum) return reads_cells(in, kOperands[Index(in.op) - Index(Op::copy)], in.count);

    if (!in.indexed || !fits(in.step[2], Size{in.count} + 1, tables.size)) return false;
    const Index* edges = tables.data + in.step[2];
    int empty = edges[0] != 0;
    for (Size k = 0; k < in.count; ++k) empty |= edges[k + 1] <= edges[k];
    return !empty && reads_cells(in, in.op == Op::dot ? 2 : 1, edges[in.count]);
  }
};

}  // namespace degen
