// What counters and probe vehicles would measure in a run: who left which road when, and how fast
// each road was driven.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "traffic/city/rules.hpp"
#include "traffic/engine.hpp"

namespace simgrad::traffic {

/// One edge of one vehicle's way. It never `left` if the run ended before.
struct EdgeExit {
  std::int64_t vehicle;
  std::int64_t edge;
  double left;
};

struct Passages {
  std::vector<EdgeExit> rows;  // those of a vehicle are together, in order
  // By interval and edge. As in SUMO, a vehicle is on an edge until its back has left.
  std::vector<double> metres, seconds;
  std::vector<double> outputs;  // as any run gives them
};

/// The intervals lie between the `bounds`, which must rise.
Passages record_passages(const TrafficSimulation<CityRules>& simulation,
                         const Replication& replication, std::span<const double> bounds);

}  // namespace simgrad::traffic
