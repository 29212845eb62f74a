// The numbers of a city that a run may change, in named blocks.
#pragma once

#include <cstdint>
#include <vector>

namespace simgrad::traffic {

enum class Block : std::uint8_t { kTiming, kController, kDemand, kDriving };

/// Factors on the habits of every vehicle type.
struct Driving {
  double headway = 1.0;  // on `tau`
  double acceleration = 1.0;
};

/// There is a member for each block. The first two cover all programs, but their blocks hold only
/// those that the signals start with, and not those that a schedule switches to.
struct Parameters {
  std::vector<double> timing;      // of each program, its offset and then its phases' durations
  std::vector<double> controller;  // of each program, the settings of its controller
  double demand = 1.0;             // a factor on the number of vehicles
  Driving driving;
};

}  // namespace simgrad::traffic
