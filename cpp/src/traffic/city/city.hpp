// A scenario, with everything that can be worked out before a run. It never changes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "simgrad/simulation.hpp"
#include "traffic/city/tables.hpp"
#include "traffic/kernel/kernel.hpp"

namespace simgrad::traffic {

/// Signals 0 and 1 of the kernel never change. The links of the programs follow.
inline constexpr int kAlwaysGreen = 0;
inline constexpr int kAlwaysRed = 1;

/// What being on one lane means to a vehicle at one point of its route. A route has one course
/// per lane of each edge, side by side, and a stop splits an edge into a before and an after.
struct Course {
  enum class End : std::int8_t { kConnection, kDeadEnd, kStop, kArrival };

  std::int32_t lane;
  std::int32_t exit;  // the connection, or the stop
  std::int32_t next;  // the course after it
  float reach;        // how far one gets from the lane's start with no change of lane
  std::int16_t shift;  // how many lanes to the left the nearest best lane is
  End end;
  bool allowed;
};

struct LaneLinks {
  Range exits{};                    // connections that start here
  Range entries{};                  // in `City::entries`: connections that end here
  std::int32_t connection = kNone;  // of a lane inside a junction
  std::int16_t index = 0;
  std::int16_t siblings = 1;  // lanes on its edge, itself included
};

/// Where a program's numbers are, in the parameters, the states and the kernel's signals.
struct ProgramPlace {
  int parameter;
  int state;
  int signal;
};

class City : public CityTables {
 public:
  /// The outputs of a run, in order. The last is one value per edge.
  enum Result : std::uint8_t { kMeanDelay, kVehicles, kArrived, kNeverIn, kTeleports, kEdgeDelay };

  explicit City(CityTables tables);

  [[nodiscard]] std::size_t parameter_count() const { return parameter_count_; }
  [[nodiscard]] std::size_t signal_count() const { return signal_count_; }
  [[nodiscard]] std::vector<Output> outputs() const;
  [[nodiscard]] int max_steps() const { return steps; }
  [[nodiscard]] bool ends_when_empty() const { return CityTables::ends_when_empty; }

  [[nodiscard]] int signal_of(const Connection& connection) const {
    return connection.program == kNone
               ? kAlwaysGreen
               : program_places[connection.program].signal + connection.link;
  }

  [[nodiscard]] double length_of(int lane) const { return lane == kNone ? 0.0 : lanes[lane].length; }

  [[nodiscard]] double length_of(const Connection& connection) const {
    return length_of(connection.via) + length_of(connection.second_via);
  }

  [[nodiscard]] int first_edge(int route) const { return route_edges[routes[route].edges.begin]; }

  /// The course of the rightmost lane beside this one.
  [[nodiscard]] int rightmost(int course) const {
    return course - links[courses[course].lane].index;
  }

  std::vector<LaneLinks> links;
  std::vector<std::int32_t> entries;
  std::vector<ProgramPlace> program_places;
  std::vector<Course> courses;
  std::vector<std::int32_t> first_course;  // by route
  Law law = Law::kKrauss;

 private:
  void link_lanes();

  std::size_t parameter_count_ = 0;
  std::size_t signal_count_ = kAlwaysRed + 1;
};

/// Appends the courses of a route to `city.courses`.
void plan_courses(City& city, const Route& route);

}  // namespace simgrad::traffic
