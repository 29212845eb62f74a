// SUMO's startupDelay: a driver who has halted stays put for a while after the way has cleared.
#pragma once

#include <algorithm>
#include <span>

#include "traffic/city/street.hpp"

namespace simgrad::traffic {

/// Caps the speed of those who are about to pull away. Call it once their obstacles are named.
inline void delay_startups(const Street& street, std::span<const double> red) {
  Fleet& fleet = street.fleet;
  for (const Slot slot : street.state.driving) {
    Vehicle& vehicle = street.vehicle(slot);
    if (vehicle.leaves_at >= 0.0) {
      vehicle.ready_for = static_cast<float>(kFar);  // The end of a stop is no surprise.
      continue;
    }
    double speed = 0.0;
    if (fleet.speed[slot] <= kHalting) {
      const Slot leader = fleet.leader[slot];
      const double position = fleet.position[slot];
      const double gap = fleet.position[leader] + fleet.leader_offset[slot] - position;
      speed = std::min(fleet.cap[slot], street.speed_behind(slot, {leader, gap}));
      if (red[fleet.signal[slot]] > 0.5) {
        speed = std::min(speed, street.speed_to_stop(slot, fleet.line[slot] - position));
      }
    }
    if (speed <= kHalting) {
      vehicle.ready_for = 0.0F;
      continue;
    }
    const double steps_left = (vehicle.type->startup_delay - vehicle.ready_for) / street.dt;
    vehicle.ready_for += static_cast<float>(street.dt);
    if (steps_left <= 0.0) continue;
    speed = std::min(speed, fleet.speed[slot] + fleet.accel[slot] * street.dt);
    fleet.cap[slot] = speed * std::max(1.0 - steps_left, 0.0);
  }
}

}  // namespace simgrad::traffic
