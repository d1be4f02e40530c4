// The machine and every job, for the instruction set TARGET and the number type REAL.

#include "machine.h"

#define JOIN(a, b) a##b
#define NAMED(prefix, target) JOIN(prefix, target)

#define BYTES_Baseline 16
#define BYTES_Avx2 32
#define BYTES_Avx512 64

#define ATTRIBUTE_Baseline
#define ATTRIBUTE_Avx2 __attribute__((target("avx2,fma")))
#define ATTRIBUTE_Avx512 __attribute__((target("avx512f,avx512dq,fma")))

#if defined(__x86_64__) || NAMED(BYTES_, TARGET) == BYTES_Baseline

namespace degen {
namespace {

template <class Work>
NAMED(ATTRIBUTE_, TARGET) void vectorized(const Work& work) {
  work.template run<REAL, NAMED(BYTES_, TARGET) / sizeof(REAL)>();
}

}  // namespace

#define DEFINE(Work)                                                            \
  template <>                                                                   \
  void run_with<InstructionSet::NAMED(k, TARGET), REAL>(const Work& work) {     \
    vectorized(work);                                                           \
  }
#define DEFINE_JOB(name, Job) DEFINE(Blocks<Job>)

DEFINE(Drain)
JOBS(DEFINE_JOB)

}  // namespace degen

#endif
