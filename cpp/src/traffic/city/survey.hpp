// What an engineer would measure at each approach, a road that ends at a signal's stop line, and
// for each movement from it to another road.
#pragma once

#include <vector>

#include "traffic/city/rules.hpp"
#include "traffic/engine.hpp"

namespace simgrad::traffic {

/// Sums over the vehicles that passed the line, or were queueing for it at the end. A vehicle's
/// delay counts from when it last passed a signal or drove freely, or else from when it was due.
struct SurveySums {
  double vehicles, delay, stops;
  // Metres of vehicles in all lanes, or waiting to enter: the 95th percentile of each minute's
  // most.
  double queue;
  double headways, headway_time;  // between vehicles that leave a queue one behind the other
};

struct Survey {
  std::vector<SurveySums> approaches;  // by edge
  std::vector<SurveySums> movements;   // by connection: the first of a movement has all its sums
};

Survey survey(const TrafficSimulation<CityRules>& simulation, const Replication& replication);

}  // namespace simgrad::traffic
