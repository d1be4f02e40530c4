// The jobs as XLA calls them. The operands are a job's index arrays, then its arrays of numbers.

#include <new>
#include <string>

#include "machine.h"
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

// The operands after the first three and the results all have entries as wide as `T`.
template <class T>
ffi::Error run_program(Integers header, Integers code, Integers tables, ffi::RemainingArgs args,
                       ffi::RemainingRets rets, Size lanes) try {
  const Size length = code.size_bytes() / sizeof(Instruction);
  const auto instructions = static_cast<const Instruction*>(code.untyped_data());
  Program program{instructions, length, indices_of(tables), lanes, {}, {}};
  for (size_t k = 0; k < args.size() + rets.size(); ++k) {
    const bool is_input = k < args.size();
    const ffi::AnyBuffer buffer =
        is_input ? *args.get<ffi::AnyBuffer>(k) : **rets.get<ffi::AnyBuffer>(k - args.size());
    if (ffi::ByteWidth(buffer.element_type()) != sizeof(T)) return refuse("an entry's width is wrong");
    const Port port{buffer.untyped_data(), Size(buffer.element_count()), 0, 0};
    (is_input ? program.inputs : program.outputs).push_back(port);
  }
  if (const char* fault = program.read<T>({indices_of(header)})) return refuse(fault);
  widest<T>(Drain{program});
  return ffi::Error::Success();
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

#define MACHINE(name, T)                                                             \
  EXPORT XLA_FFI_Error* name(XLA_FFI_CallFrame*);                                    \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                                     \
      name, degen::run_program<T>,                                                   \
      ffi::Ffi::Bind().Arg<degen::Integers>().Arg<degen::Integers>()                 \
          .Arg<degen::Integers>().RemainingArgs().RemainingRets().Attr<int64_t>("lanes"))

MACHINE(machine_float32, float);
MACHINE(machine_float64, double);

EXPORT const char* instruction_names() { return degen::kOpNames; }
EXPORT const char* job_names() { return degen::kJobNames; }

EXPORT int instruction_set() { return static_cast<int>(degen::instruction_set()); }

EXPORT int source_digest() { return SOURCE_DIGEST; }

// The version of the headers that this was built with. An older XLA refuses it.
EXPORT int interface_version() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }
