// Who sets off when, in one replication.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "simgrad/random.hpp"
#include "traffic/city/city.hpp"

namespace simgrad::traffic {

/// Times that differ by less than this are the same.
inline constexpr double kInstant = 1e-6;

struct Departure {
  double time;
  double speed_factor;
  std::uint64_t id;  // its flow's place in the demand, and its own in that: the same in every plan
  std::int32_t flow;
  std::int32_t route;
  std::int32_t type;
};

inline std::size_t demand_count(const City& city) {
  return city.demands.empty() ? 1 : city.demands.size();
}

/// Returns which of `count` demands a replication has. All are equally likely.
std::size_t picked_demand(const Random& random, std::size_t count);

/// Returns those of the picked demand in order of time, with `scale` times as many vehicles as its
/// flows have.
std::vector<Departure> draw_departures(const City& city, const Random& random, double scale = 1.0);

/// The same for people on foot, whose routes are walks.
std::vector<Departure> draw_walkers(const City& city, const Random& random, double scale);

/// The speed that a driver wants on a lane.
inline double desired_speed(const VehicleType& type, double speed_factor, const Lane& lane) {
  const double wish =
      speed_factor * (lane.speed < type.desired_max_speed ? lane.speed : type.desired_max_speed);
  return wish < type.max_speed ? wish : type.max_speed;
}

}  // namespace simgrad::traffic
