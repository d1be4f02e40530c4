// The jobs as XLA calls them. The operands are a job's index arrays, then its arrays of numbers.

#include <mutex>
#include <new>
#include <string>
#include <unordered_set>

#include "crew.h"
#include "exchange.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace degen {
namespace {

ffi::Error refuse(const char* fault) {
  return ffi::Error::InvalidArgument(std::string("jaxopt_degen's kernel: ") + fault);
}

ffi::Error out_of_memory() {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxopt_degen's kernel: out of memory");
}

struct Buffers {
  Call call;
  void* arrays[kMostArrays];
  ffi::DataType type;

  const char* read(ffi::RemainingArgs args, ffi::RemainingRets rets, Size lanes, size_t indices,
                   size_t operands, size_t results) {
    if (args.size() != indices + operands || rets.size() != results) return "wrong array count";
    if (lanes < 1) return "there must be at least one problem";
    for (size_t k = 0; k < indices; ++k) {
      const auto buffer = args.get<ffi::Buffer<ffi::S32>>(k);
      if (!buffer.has_value()) return "indices must be int32";
      if (buffer->element_count() > INT32_MAX) return "an index array is too long";
      call.indices[k] = {buffer->typed_data(), Size(buffer->element_count())};
    }
    for (size_t k = 0; k < operands + results; ++k) {
      const ffi::AnyBuffer buffer = k < operands ? *args.get<ffi::AnyBuffer>(indices + k)
                                                 : **rets.get<ffi::AnyBuffer>(k - operands);
      if (k == 0) type = buffer.element_type();
      if (buffer.element_type() != type || (type != ffi::F32 && type != ffi::F64)) {
        return "numbers must be all float32 or all float64";
      }
      call.sizes[k] = buffer.element_count() / lanes;
      if (buffer.element_count() % lanes || call.sizes[k] > INT32_MAX) return kWrongSize;
      arrays[k] = buffer.untyped_data();
    }
    return nullptr;
  }
};

template <class Job>
ffi::Error handle(ffi::RemainingArgs args, ffi::RemainingRets rets, Size lanes) try {
  Buffers buffers;
  const char* fault = buffers.read(args, rets, lanes, Job::kIndices, Job::kOperands, Job::kResults);
  if (fault) return refuse(fault);
  const Job job(buffers.call);
  if ((fault = job.fault())) return refuse(fault);
  if (buffers.type == ffi::F32) {
    run<float>(job, buffers.arrays, lanes);
  } else {
    run<double>(job, buffers.arrays, lanes);
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return out_of_memory();
}

using Integers = ffi::Buffer<ffi::S32>;

Indices indices_of(const Integers& buffer) {
  return {buffer.typed_data(), Size(buffer.element_count())};
}

// Whether the program with this digest has passed its check, as it has if `passed`. 0 is no digest.
bool is_known(int64_t digest, bool passed) {
  static std::mutex lock;
  static std::unordered_set<int64_t> known;
  const std::lock_guard<std::mutex> held(lock);
  if (passed && digest) known.insert(digest);
  return known.count(digest);
}

// A program, and the arrays of its call. Its ports all have entries as wide as `T`.
template <class T>
struct Invocation {
  std::vector<ffi::AnyBuffer> args, rets;
  Program program;

  Invocation(Integers code, Integers tables, ffi::RemainingArgs given, ffi::RemainingRets wanted,
             Size count)
      : program{static_cast<const Instruction*>(code.untyped_data()),
                Size(code.size_bytes() / sizeof(Instruction)), indices_of(tables), count, {}, {}} {
    for (size_t k = 0; k < given.size(); ++k) args.push_back(*given.get<ffi::AnyBuffer>(k));
    for (size_t k = 0; k < wanted.size(); ++k) rets.push_back(**wanted.get<ffi::AnyBuffer>(k));
  }

  // Its inputs are the first of `args`, and its outputs some of `rets`.
  const char* read(Integers header, int64_t digest, Size inputs, Size first, Size outputs) {
    for (Size k = 0; k < inputs + outputs; ++k) {
      const ffi::AnyBuffer& buffer = k < inputs ? args[k] : rets[first + k - inputs];
      if (ffi::ByteWidth(buffer.element_type()) != sizeof(T)) return "an entry's width is wrong";
      const Port port{buffer.untyped_data(), Size(buffer.element_count()), 0, false};
      (k < inputs ? program.inputs : program.outputs).push_back(port);
    }
    if (program.count > INT32_MAX) return "there are too many problems";
    const bool known = is_known(digest, false);
    const char* fault = program.read<T>({indices_of(header)}, known);
    if (!fault && !known) is_known(digest, true);
    return fault;
  }
};

template <class T>
ffi::Error run_program(Integers header, Integers code, Integers tables, ffi::RemainingArgs args,
                       ffi::RemainingRets rets, Size lanes, int64_t digest, int32_t cores) try {
  Invocation<T> call(code, tables, args, rets, lanes);
  if (const char* fault = call.read(header, digest, args.size(), 0, rets.size())) return refuse(fault);
  const Program& program = call.program;
  std::atomic<Size> issued = 0;
  std::atomic<bool> paused = false, exhausted = false;
  const auto work = [&] {
    try {
      // The jobs of the program use the scratch memory of `T` themselves.
      Seat seat{};
      widest<T>(Drain{program, scratch<char>(program.cells * program.lanes * sizeof(T)), seat, issued});
      if (seat.next != kIdle) paused = true;
    } catch (const std::bad_alloc&) {
      exhausted = true;
    }
  };
  Crew::shared().run(work, std::min<Size>((program.count - 1) / program.lanes, cores), cores);
  if (exhausted) return out_of_memory();
  return paused ? refuse("the program pauses") : ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return out_of_memory();
}

// The results are the state, the memory, the outputs, the requests and their problems. The operands
// are the inputs, all but the last two of those results, and the answers.
template <class T>
ffi::Error resume_program(Integers header, Integers code, Integers tables, ffi::RemainingArgs args,
                          ffi::RemainingRets rets, Size lanes, int64_t digest, int32_t) try {
  Invocation<T> call(code, tables, args, rets, lanes);
  const Size outputs = Size(rets.size()) - 4, inputs = Size(args.size()) - outputs - 3;
  if (outputs < 0 || inputs < 0) return refuse("wrong array count");
  if (const char* fault = call.read(header, digest, inputs, 2, outputs)) return refuse(fault);
  const ffi::AnyBuffer &state = call.rets[0], &memory = call.rets[1], &answers = call.args.back();
  const ffi::AnyBuffer &requests = call.rets[outputs + 2], &problems = call.rets.back();
  using Head = typename Exchange<T>::Head;
  const Size seats = (Size(state.size_bytes()) - Size(sizeof(Head))) / Size(sizeof(Seat));
  const Size rows = problems.size_bytes() / sizeof(Index), row = rows * sizeof(T);
  const Size each = call.program.cells * call.program.lanes * sizeof(T);
  if (seats < 1 || rows < 1 || (Size(memory.size_bytes()) - kCacheLine) / each < seats) {
    return refuse(kWrongSize);
  }
  Head* head = static_cast<Head*>(state.untyped_data());
  // Cells begin at a cache line. If XLA has moved the memory, that may be at another place in it.
  T *const start = static_cast<T*>(memory.untyped_data()), *const cells = aligned(start);
  const Size before = std::clamp<Size>(head->offset, 0, kCacheLine / sizeof(T));
  if (start + before != cells) std::memmove(cells, start + before, seats * each);
  head->offset = cells - start;
  const Exchange<T> exchange{
      call.program, *head, reinterpret_cast<Seat*>(head + 1), seats, cells,
      static_cast<const T*>(answers.untyped_data()), static_cast<T*>(requests.untyped_data()),
      static_cast<Index*>(problems.untyped_data()), rows, Size(answers.size_bytes()) / row,
      Size(requests.size_bytes()) / row};
  const char* fault = exchange.resume();
  return fault ? refuse(fault) : ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return out_of_memory();
}

}  // namespace
}  // namespace degen

#define EXPORT extern "C" __attribute__((visibility("default")))

#define HANDLER(name, Job)                                   \
  EXPORT XLA_FFI_Error* name(XLA_FFI_CallFrame*);            \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                             \
      name, degen::handle<degen::Job>,                       \
      ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<int64_t>("lanes"));

FACTORING_JOBS(HANDLER)
PRODUCT_JOBS(HANDLER)

#define MACHINE(name, function)                                                      \
  EXPORT XLA_FFI_Error* name(XLA_FFI_CallFrame*);                                    \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                                     \
      name, degen::function,                                                         \
      ffi::Ffi::Bind().Arg<degen::Integers>().Arg<degen::Integers>()                 \
          .Arg<degen::Integers>().RemainingArgs().RemainingRets()                    \
          .Attr<int64_t>("lanes").Attr<int64_t>("digest").Attr<int32_t>("cores"))

MACHINE(machine_float32, run_program<float>);
MACHINE(machine_float64, run_program<double>);
MACHINE(resume_float32, resume_program<float>);
MACHINE(resume_float64, resume_program<double>);

EXPORT const char* instruction_names() { return degen::kOpNames; }
EXPORT const char* job_names() { return degen::kJobNames; }

EXPORT int instruction_set() { return static_cast<int>(degen::instruction_set()); }

EXPORT int source_digest() { return SOURCE_DIGEST; }

// The version of the headers that this was built with. An older XLA refuses it.
EXPORT int interface_version() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }
