#include "traffic/city/passages.hpp"

#include <algorithm>
#include <limits>
#include <utility>

namespace simgrad::traffic {
namespace {

constexpr double kNotYet = std::numeric_limits<double>::infinity();

/// An edge that a vehicle touches while its front is between these places on its odometer.
struct Contact {
  int edge;
  double from, to;
};

struct Journey {
  std::int32_t departure = kNone;
  std::int32_t lane = kNone;
  const Course* leg = nullptr;  // the rightmost course of the first edge that it has not left
  std::size_t row = 0;          // that edge's
  double position = 0.0;
  std::vector<Contact> contacts;
};

bool ends_in(const Course* leg, Course::End end) {
  return std::ranges::find(leg->beside(), end, &Course::end) != leg->beside().end();
}

class Recorder {
 public:
  Recorder(const City& city, std::span<const double> bounds) : city_(city), bounds_(bounds) {
    // A last row takes the steps that lie in no interval.
    found_.metres.resize(std::max<std::size_t>(bounds.size(), 1) * city.edges.size());
    found_.seconds.resize(found_.metres.size());
  }

  /// Call after the step that began at `time`.
  void look(const CityState& state, double time) {
    const auto after = std::ranges::upper_bound(bounds_, time + kInstant) - bounds_.begin();
    first_cell_ = after > 0 ? (after - 1) * city_.edges.size() : last_row();
    journeys_.resize(state.vehicles.size());
    for (std::size_t slot = kWall + 1; slot < journeys_.size(); ++slot) {
      const Vehicle& vehicle = state.vehicles[slot];
      Journey& journey = journeys_[slot];
      const double position = state.fleet.position[slot];
      if (vehicle.departure != journey.departure) {
        leave_until(journey, nullptr, time);
        begin(journey, vehicle);
      }
      if (vehicle.lane != journey.lane) change_lane(journey, vehicle, position, time);
      if (vehicle.lane != kNone) drive(journey, position);
    }
  }

  Passages finish() {
    found_.metres.resize(last_row());
    found_.seconds.resize(found_.metres.size());
    return std::move(found_);
  }

 private:
  [[nodiscard]] std::size_t last_row() const { return found_.metres.size() - city_.edges.size(); }
  [[nodiscard]] int edge_of(const Course* leg) const { return city_.lanes[leg->lane].edge; }

  void begin(Journey& journey, const Vehicle& vehicle) {
    journey.departure = vehicle.departure;
    journey.lane = kNone;
    journey.leg = vehicle.departure == kNone ? nullptr : vehicle.course->beside().data();
    journey.row = found_.rows.size();
    for (const Course* leg = journey.leg; leg != nullptr; leg += leg->siblings) {
      if (ends_in(leg, Course::End::kStop)) continue;
      found_.rows.push_back({vehicle.departure, edge_of(leg), kNotYet});
      if (ends_in(leg, Course::End::kArrival)) break;
    }
  }

  /// Books the edges before `reached`, or with null all that remain. A step may pass several.
  void leave_until(Journey& journey, const Course* reached, double time) {
    while (journey.leg != nullptr && journey.leg != reached) {
      if (!ends_in(journey.leg, Course::End::kStop)) found_.rows[journey.row++].left = time;
      const bool is_last = ends_in(journey.leg, Course::End::kArrival);
      journey.leg = is_last ? nullptr : journey.leg + journey.leg->siblings;
    }
  }

  void change_lane(Journey& journey, const Vehicle& vehicle, double position, double time) {
    const bool is_new = std::exchange(journey.lane, vehicle.lane) == kNone;
    if (vehicle.lane == kNone) return;
    if (is_new) {
      journey.contacts.clear();
      journey.position = kNotYet;
    }
    const bool is_inside = vehicle.lane != vehicle.course->lane;
    const std::size_t first = journey.row;
    leave_until(journey, (is_inside ? vehicle.course->next() : vehicle.course)->beside().data(),
                time);
    const auto touches = [&](int edge) {
      return !journey.contacts.empty() && journey.contacts.back().edge == edge;
    };
    // An edge that it crossed within the step was driven at this step's speed.
    for (std::size_t row = first; row < journey.row && !is_new; ++row) {
      const auto edge = static_cast<int>(found_.rows[row].edge);
      if (!touches(edge)) {
        journey.contacts.push_back({edge, journey.position, position + vehicle.length / 2});
      }
    }
    if (const int edge = edge_of(vehicle.course); !is_inside && !touches(edge)) {
      journey.contacts.push_back({edge, vehicle.lane_start, vehicle.lane_end + vehicle.length});
    }
  }

  void drive(Journey& journey, double position) {
    const double before = std::exchange(journey.position, position);
    if (before == kNotYet) return;
    for (const auto& [edge, from, to] : journey.contacts) {
      const double metres = std::max(std::min(position, to) - std::max(before, from), 0.0);
      const double share = metres == position - before ? 1.0 : metres / (position - before);
      found_.metres[first_cell_ + edge] += metres;
      found_.seconds[first_cell_ + edge] += share * city_.dt;
    }
    if (!journey.contacts.empty() && journey.contacts.front().to < position) {
      std::erase_if(journey.contacts, [&](const Contact& own) { return own.to < position; });
    }
  }

  const City& city_;
  std::span<const double> bounds_;
  std::vector<Journey> journeys_;  // by slot
  std::size_t first_cell_ = 0;
  Passages found_;
};

}  // namespace

Passages record_passages(const TrafficSimulation<CityRules>& simulation,
                         const Replication& replication, std::span<const double> bounds) {
  check_parameters(simulation, replication.x);
  require(std::ranges::is_sorted(bounds), "the bounds of the intervals must rise");
  const City& city = simulation.world();
  TrafficRun<CityRules> run(city, simulation.kernels(), replication);
  Recorder recorder(city, bounds);
  for (int step = 0; run.advance(1, replication.interrupt) == 1; ++step) {
    recorder.look(run.state(), step * city.dt);
  }
  Passages found = recorder.finish();
  found.outputs.resize(simulation.output_count());
  run.observe(found.outputs);
  return found;
}

}  // namespace simgrad::traffic
