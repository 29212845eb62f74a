// Picks the kernels that this processor can run.
#pragma once

#include <string_view>
#include <vector>

#include "traffic/kernel/kernel.hpp"

namespace simgrad::traffic {

/// From the slowest, "scalar", to the fastest.
std::vector<const Kernels*> supported_kernels();

/// The kernels of that name. With no name: those that SIMGRAD_ISA names, else the fastest.
const Kernels& find_kernels(std::string_view name = {});

}  // namespace simgrad::traffic
