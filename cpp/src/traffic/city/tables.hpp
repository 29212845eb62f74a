// A road network and its demand, as flat tables. Python fills them; `City` checks them.
// Lengths are in metres and times in seconds from the start of the run.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "traffic/city/parameters.hpp"

namespace simgrad::traffic {

class Controller;

inline constexpr std::int32_t kNone = -1;

/// Rows [begin, end) of another table.
struct Range {
  std::int32_t begin;
  std::int32_t end;

  [[nodiscard]] int size() const { return end - begin; }
};

template <class Row>
std::span<const Row> rows_of(const std::vector<Row>& table, Range range) {
  return {table.data() + range.begin, table.data() + range.end};
}

struct Lane {
  double length;
  double speed;
  std::uint64_t classes;  // one bit per vehicle class that may use it
  std::int32_t edge;      // inside a junction: the edge that it comes from
};

/// The lanes of an edge, from the rightmost.
struct Edge {
  Range lanes;
  bool in_roundabout;
};

/// One way across a junction. The table is sorted by `from`.
struct Connection {
  std::int32_t from;
  std::int32_t to;
  std::int32_t via;         // the lane inside the junction, if any
  std::int32_t second_via;  // follows a place to wait inside the junction, if any
  std::int32_t junction;
  std::int32_t program;  // the signal that controls it, if any ...
  std::int32_t link;     // ... and its letter in that signal's states
  Range yields_to;
  Range conflicts;
  std::uint64_t classes;
  double visibility;   // from how far a driver who must yield can see that the way is free
  double bridged;      // the distance across, where the network has no lane inside the junction
  double penalty;      // seconds that routing adds
  std::int8_t aspect;  // SUMO's letter for its right of way, where there is no signal
  bool keep_clear;
  bool slows_at_exit = false;  // to look for people on the crossing there
  float setback = 0.0F;  // how far before its place to yield a driver waits, for a crossing's sake
};

enum class Meeting : std::int8_t { kCrosses, kMerges, kParts };

/// Where the path of a connection touches that of its `foe`, in metres past each stop line.
/// Paths that cross overlap for `width` after that place, and paths that merge for `width` before.
struct Conflict {
  std::int32_t foe;
  Meeting meeting;
  double at;
  double foe_at;
  double width;
};

/// Connections name the first program of their signal. Others stand in for it by a schedule,
/// and come after all first ones in the table.
struct Program {
  std::int32_t phases;
  std::int32_t links;
  std::int32_t signal;  // that first program
};

/// From `time` on a signal shows `program`; or with a `held` phase, only that one of it.
struct Handover {
  double time;
  std::int32_t program;
  std::int32_t held;
};

struct VehicleType {
  double length, min_gap, accel, decel, tau, sigma;
  double max_speed, desired_max_speed;
  double factor_mean, factor_deviation, factor_low, factor_high;  // of the speed limit
  double strategic, cooperative, speed_gain, keep_right, assertive;
  double startup_delay;
  bool idm;
};

struct Stop {
  std::int32_t leg;  // which edge of the route
  std::int32_t lane;
  double start, end;
  double duration;
  double until;         // for an even flow's first vehicle, and as much later as each other departs
  double first_space;   // where the first space of its parking area ends
  std::int32_t area;    // that parking area, if any ...
  std::int32_t spaces;  // ... and how many it holds
  bool off_road;
  bool from_departure;  // whether `until` counts from each vehicle's departure instead
  bool only_if_early;   // whether one that would come after `until` drives past
};

struct Route {
  Range edges;
  Range stops;
  std::uint64_t vehicle_class;
  double weight;  // of its vehicles' delay
  bool adapts;    // whether any faster way between its ends will do
};

/// One outcome of a flow's draw of a route and a type.
struct Option {
  std::int32_t route;
  std::int32_t type;
  double cumulative;  // the probability of this option or an earlier one
};

enum class Spacing : std::int8_t { kEven, kPoisson, kBernoulli };
enum class DepartLane : std::int8_t { kGiven, kFirst, kRandom, kFree, kAllowed, kBest, kProbable };
enum class DepartSpeed : std::int8_t { kGiven, kRandom, kMax, kDesired, kLimit, kLast, kAverage };
enum class DepartPlace : std::int8_t { kGiven, kBase, kRandom };

/// Up to `count` vehicles in [begin, end). A single vehicle is a flow of one.
struct Flow {
  double begin, end;
  double period;  // the mean time between vehicles
  std::int32_t count;
  Range options;
  Spacing spacing;
  DepartLane lane_rule;
  DepartSpeed speed_rule;
  DepartPlace place_rule;
  std::int32_t lane;
  double speed;
  double place;          // a negative place counts from the lane's end
  double arrival_place;  // the same
};

/// A pedestrian crossing.
struct Crossing {
  double length;
  std::int32_t edge;       // a road into its junction, whose delay takes in the people's waits
  std::int32_t program;    // the signal that controls it, if any ...
  std::int32_t link;       // ... its letter in that signal's states ...
  std::int32_t back_link;  // ... and the letter for those who walk backwards
  std::int8_t aspect;      // SUMO's letter for its right of way, where there is no signal
};

/// Where a connection's path meets a crossing. The table is sorted by `connection`, then by `at`.
struct CrossingConflict {
  std::int32_t connection;
  std::int32_t crossing;
  double at;      // from the stop line to the crossing's near edge
  double across;  // from the crossing's start to the middle of the path
  bool driver_yields;
  bool pedestrian_yields;
};

/// Where someone steps onto a crossing, `approach` metres after reaching its corner.
struct Kerb {
  double approach;
  std::int32_t crossing;
  bool backwards;
};

/// A person walks `distance`, and stays. Or it then takes one of the `ways` over a junction.
struct WalkLeg {
  double distance;
  double speed;  // not positive: the person's own
  double pause;
  double until;
  std::int32_t shared_lane;  // the vehicles' lane along which all of it leads, if any ...
  double start, end;         // ... and its places on that
  Range ways;
};

/// One of several demands on the same roads. A replication has the traffic of only one.
struct Demand {
  Range flows;
  Range walk_flows;
};

struct CityTables {
  double dt = 1.0;
  std::int32_t steps = 0;
  bool ends_when_empty = false;
  double teleport_after = 300.0;   // not positive: never
  double max_depart_delay = -1.0;  // who waits longer to enter is dropped; negative: no one

  std::vector<Lane> lanes;
  std::vector<Edge> edges;
  std::vector<Connection> connections;
  std::vector<std::int32_t> yields;
  std::vector<Conflict> conflicts;
  std::vector<Program> programs;
  std::string states;  // of each program's phases, one after another
  std::vector<std::shared_ptr<const Controller>> controllers;  // by program
  std::vector<Handover> handovers;                             // in order of time

  std::vector<VehicleType> types;
  std::vector<Route> routes;
  std::vector<std::int32_t> route_edges;
  std::vector<Stop> stops;
  std::vector<Option> options;
  std::vector<Flow> flows;

  std::vector<Crossing> crossings;
  std::vector<CrossingConflict> crossing_conflicts;
  std::vector<Kerb> kerbs;
  std::vector<Range> crossing_ways;  // of kerbs
  std::vector<WalkLeg> walk_legs;
  std::vector<Range> walks;  // of legs
  std::vector<VehicleType> walker_types;
  std::vector<Option> walk_options;  // Their routes are walks.
  std::vector<Flow> walk_flows;
  double pedestrian_weight = 0.0;  // of their waits in the mean delay

  std::vector<Demand> demands;  // With none, all flows make one.

  Parameters defaults;
  /// The blocks whose defaults a run's `x` replaces, in the order in which it holds them.
  std::vector<Block> blocks{Block::kTiming};
};

/// Throws `std::invalid_argument` if an index or a quantity is out of range.
void check(const CityTables& tables);

}  // namespace simgrad::traffic
