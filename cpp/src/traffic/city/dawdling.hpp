// The random part of Krauss's model. One block of random bits lasts a vehicle eight steps.
#pragma once

#include "traffic/city/state.hpp"

namespace simgrad::traffic {

inline constexpr int kStepsPerDraw = 8;

/// Draws a vehicle's numbers for the eight steps that `step` is among.
inline void draw_dawdles(CityState& state, Slot slot, int step) {
  Vehicle& vehicle = state.vehicles[slot];
  vehicle.dawdles = std::bit_cast<std::array<std::uint16_t, kStepsPerDraw>>(
      state.dawdling.bits(step / kStepsPerDraw, (*state.departures)[vehicle.departure].id));
}

inline void draw_all_dawdles(CityState& state, int step) {
  for (const Slot slot : state.driving) draw_dawdles(state, slot, step);
}

/// Sets how much each vehicle dawdles in this step.
inline void dawdle(CityState& state, int step) {
  if (step % kStepsPerDraw == 0) draw_all_dawdles(state, step);
  for (const Slot slot : state.driving) {
    const Vehicle& vehicle = state.vehicles[slot];
    state.fleet.dawdle[slot] = vehicle.sigma * 0x1p-16 * vehicle.dawdles[step % kStepsPerDraw];
  }
}

}  // namespace simgrad::traffic
