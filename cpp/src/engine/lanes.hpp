// Replications side by side. A small model leaves most of a vector idle, and spends its time
// between the operations. So every array holds value i of lane k at `i * lanes + k`, and one pass
// over the program serves all lanes. Each lane gets the very bits that its replication would get
// alone.
#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <variant>

#include "engine/whole_operations.hpp"

namespace simgrad::engine {

/// A power of two, so that a mask finds a single value's lane.
inline std::size_t lanes_for(std::size_t replications) {
  return replications == 1 ? 1 : std::max(std::bit_ceil(replications), kLanes);
}

/// Runs an operation that knows nothing of lanes, on a copy of each lane in turn.
template <class T>
void run_lane_by_lane(const WholeOperation& operation, Workspace<T>& space, Workspace<T>& one,
                      const Stage& stage) {
  const Instruction& instruction = stage.instructions.front();
  one.program = space.program;
  one.arrays.resize(space.arrays.size());
  T* const out = space.create(instruction.result);
  for (const int place : instruction.operands) one.create(place);
  for (std::size_t lane = 0; lane < space.lanes; ++lane) {
    for (const int place : instruction.operands) {
      const T* const from = space.values(place) + lane;
      T* const to = one.values(place);
      for (std::size_t i = 0, size = one.size(place); i < size; ++i) to[i] = from[i * space.lanes];
    }
    std::visit([&](auto record) { record.run(one, instruction, stage); }, operation);
    const T* const result = one.values(instruction.result);
    for (std::size_t i = 0; i < stage.size; ++i) out[i * space.lanes + lane] = result[i];
    one.arrays[instruction.result].reset();
  }
  one.arrays.clear();
}

template <class T>
void run_in_lanes(const WholeOperation& operation, Workspace<T>& space, Workspace<T>& one,
                  const Stage& stage) {
  std::visit(
      [&](auto record) {
        if constexpr (requires { decltype(record)::kKnowsLanes; }) {
          record.run(space, stage.instructions.front(), stage);
        } else {
          run_lane_by_lane(operation, space, one, stage);
        }
      },
      operation);
}

}  // namespace simgrad::engine
