#include "traffic/kernel/dispatch.hpp"

#include <cstdlib>
#include <stdexcept>
#include <string>

namespace simgrad::traffic {

namespace scalar {
extern const Kernels kKernels;
}
namespace baseline {
extern const Kernels kKernels;
}
#ifdef SIMGRAD_X86
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}
#endif

std::vector<const Kernels*> supported_kernels() {
  std::vector<const Kernels*> found = {&scalar::kKernels, &baseline::kKernels};
#ifdef SIMGRAD_X86
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    found.push_back(&avx2::kKernels);
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512cd")) {
      found.push_back(&avx512::kKernels);
    }
  }
#endif
  return found;
}

const Kernels& find_kernels(std::string_view name) {
  const char* forced = std::getenv("SIMGRAD_ISA");  // NOLINT(concurrency-mt-unsafe): never set
  if (name.empty() && forced != nullptr) name = forced;
  const std::vector<const Kernels*> supported = supported_kernels();
  if (name.empty()) return *supported.back();
  std::string names;
  for (const Kernels* kernels : supported) {
    if (name == kernels->name) return *kernels;
    names += (names.empty() ? "" : ", ") + std::string(kernels->name);
  }
  throw std::invalid_argument("this processor has no instruction set \"" + std::string(name) +
                              "\". Set SIMGRAD_ISA to one of: " + names);
}

}  // namespace simgrad::traffic
