// What follows from a move: lost time, new lanes, stops, arrivals, and jumps out of a deadlock.
#pragma once

#include "traffic/city/street.hpp"

namespace simgrad::traffic {

void make_progress(const Street& street);

/// Lets vehicles that are parked or jumping back on the road, where there is a gap.
void return_to_road(const Street& street);

}  // namespace simgrad::traffic
