// Everything that changes in a run on a city's roads.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <memory>
#include <vector>

#include "simgrad/random.hpp"
#include "traffic/city/departures.hpp"
#include "traffic/city/route_choice.hpp"
#include "traffic/fleet.hpp"
#include "traffic/lane_order.hpp"

namespace simgrad::traffic {

/// Slot 0 stands at position 0 for ever: as a leader, it is a wall wherever its offset puts it.
inline constexpr Slot kWall = 0;
/// Below this speed a vehicle counts as waiting.
inline constexpr double kHalting = 0.1;

/// What the rules know of a vehicle, beside the fleet's arrays. Places are on its odometer.
struct Vehicle {
  std::int32_t lane = kNone;  // none while it is off the road
  const Course* course = nullptr;  // inside a junction: still that of the lane before
  double lane_start = 0.0;
  double lane_end = 0.0;
  double length = 0.0;
  double waited = 0.0;       // since it last moved
  double halts_at = 0.0;     // it will not pass this place, so others need not yield beyond
  double advice = kFar;      // a speed that helps a lane change in the next step
  double usual_speed = 0.0;  // follows its speed up at once, and down slowly
  RandomBits dawdles{};      // for four steps ...
  std::int32_t dawdles_from = kNone;  // ... from this one on

  std::int32_t crossing = kNone;  // the connection that some part of it is on
  std::int32_t departure = kNone;
  double crossing_start = 0.0;
  double entered_at = kFar;    // the time when it passed that stop line ...
  double committed_at = kFar;  // ... and its last place to yield
  Slot held_by = kNone;        // whom it last waited for, other than its leader
  double leaves_at = -1.0;     // the end of the stop or the jump that it is making
  double urge = 0.0;           // to change lanes for speed: positive to the left
  double keep_right = 0.0;
  double speed_factor = 1.0;
  double arrival = kFar;
  std::int32_t changed_in_step = kNone;
  bool jumps = false;
  const VehicleType* type = nullptr;
};

/// The last vehicle to leave a lane, whose back may still be on it.
struct Tail {
  Slot slot = kWall;
  std::int32_t departure = kNone;
  double lane_end = 0.0;
};

struct Waiting {
  std::int32_t departure;
  const Course* first;
};

/// Vehicles that are due on one edge, and have found no gap yet.
struct Entrance {
  int edge;
  std::deque<Waiting> queue;
};

/// The route that one vehicle took instead of its usual one.
struct Detour {
  std::uint64_t id;
  std::int32_t route;
  std::shared_ptr<const Courses> courses;
};

struct CityState {
  CityState(const City& city, const Random& random)
      : fleet(city.law, city.dt, false),
        order(city.lanes.size()),
        busy_lanes(city.lanes.size() / 64 + 1),
        tails(city.lanes.size()),
        congestion(city),
        edge_delay(city.edges.size()),
        random(random) {}

  [[nodiscard]] std::size_t bytes() const {
    return fleet.bytes() + order.bytes() + congestion.bytes() + vehicles.size() * sizeof(Vehicle) +
           tails.size() * sizeof(Tail) + edge_delay.size() * sizeof(double);
  }

  /// Calls `visit(lane)` for each lane with a vehicle on it, in order.
  template <class Visit>
  void for_each_busy_lane(const Visit& visit) const {
    for (std::size_t word = 0; word < busy_lanes.size(); ++word) {
      for (std::uint64_t bits = busy_lanes[word]; bits != 0; bits &= bits - 1) {
        visit(static_cast<int>(word * 64) + std::countr_zero(bits));
      }
    }
  }

  Fleet fleet;
  std::vector<Vehicle> vehicles;  // by slot
  std::vector<Slot> free_slots;
  std::vector<Slot> crossing;  // vehicles that are partly inside a junction
  std::vector<Slot> off_road;  // parked, or jumping out of a jam
  LaneOrder order;
  std::vector<std::uint64_t> busy_lanes;
  std::vector<Tail> tails;

  std::shared_ptr<const std::vector<Departure>> departures;
  std::size_t due = 0;  // how many departures have come up
  std::vector<Entrance> entrances;
  Congestion congestion;
  std::vector<Detour> detours;

  std::vector<double> edge_delay;
  std::size_t arrived = 0;
  std::size_t teleports = 0;
  Random random;
  Stream dawdling;
};

}  // namespace simgrad::traffic
