// The operations on whole arrays that call code outside the engine. See whole_operations.hpp.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <span>
#include <string_view>
#include <vector>

#include "core/require.hpp"
#include "engine/workspace.hpp"

namespace simgrad::engine {

std::size_t total_size(auto& in) {
  std::size_t total = 0;
  for (std::size_t k = 0; k < in.count(); ++k) total += in.size(k);
  return total;
}

/// Calls a function of the user's, on copies in double precision.
struct CallbackCall {
  static constexpr std::string_view kName = "callback";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t /*size*/) {
    return total_size(in) > 0 && instruction.callback != nullptr;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& stage) {
    std::vector<std::vector<double>> arguments;
    arguments.reserve(instruction.operands.size());
    for (const int place : instruction.operands) {
      arguments.emplace_back(space.values(place), space.values(place) + space.size(place));
    }
    const std::vector<double> result = instruction.callback(arguments);
    require(result.size() == stage.size,
            "an operation's result must have the same shape in every step");
    std::ranges::copy(result, space.create(instruction.result));
  }
};

/// Calls back only if its one number is positive, so that other steps take no lock. It gives 0.
struct Alarm {
  static constexpr std::string_view kName = "alarm";
  static constexpr bool kKnowsLanes = true;

  static bool accepts(const Instruction& instruction, auto& in, std::size_t size) {
    return in.count() == 1 && in.size(0) == 1 && size == 1 && instruction.callback != nullptr;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& /*stage*/) {
    const std::span flags(space.values(instruction.operands[0]), space.lanes);
    if (std::ranges::any_of(flags, [](T flag) { return flag > 0; })) instruction.callback({{1.0}});
    std::fill_n(space.create(instruction.result), space.lanes, T(0));
  }
};

/// Calls code that the tracer generated. The numbers are its address and its bytes of scratch.
/// It asks now and then whether to stop. If it returns a fault's code, the callback gets that with
/// the fault's details, and throws.
struct NativeCall {
  static constexpr std::string_view kName = "native";

  static bool accepts(const Instruction& instruction, auto& in, std::size_t /*size*/) {
    for (std::size_t k = 0; k < in.count(); ++k) in.any_size(k);
    return in.count() > 0 && instruction.numbers.size() == 2 && instruction.numbers[0] != 0 &&
           instruction.callback != nullptr;
  }

  template <class T>
  static void run(Workspace<T>& space, const Instruction& instruction, const Stage& /*stage*/) {
    using Function = std::int64_t (*)(T**, T*, void*, double*, std::int32_t (*)(void*), void*);
    // The generated code does not call it if there is no interrupt.
    const auto stops = [](void* interrupt) -> std::int32_t {
      return static_cast<Interrupt*>(interrupt)->poll() ? 1 : 0;
    };
    std::vector<T*> operands;
    operands.reserve(instruction.operands.size());
    for (const int place : instruction.operands) operands.push_back(space.values(place));
    const Array scratch = space.pool->take(instruction.numbers[1] + 1, 1);
    std::array<double, 5> fault{};
    const auto function = std::bit_cast<Function>(instruction.numbers[0]);
    fault[0] = static_cast<double>(function(operands.data(), space.create(instruction.result),
                                            scratch.get(), &fault[1], stops, space.interrupt));
    if (fault[0] < 0) throw Interrupted();
    if (fault[0] != 0) instruction.callback({{fault.begin(), fault.end()}});
    require(fault[0] == 0, "generated code failed");
  }
};

}  // namespace simgrad::engine
