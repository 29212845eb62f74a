// What being on a lane means to a vehicle at one point of its route.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace simgrad::traffic {

/// A route has one course per lane of each edge, side by side in one array, and a stop splits an
/// edge into a before and an after. Courses refer to each other by their distance in that array.
struct Course {
  enum class End : std::uint8_t { kConnection, kDeadEnd, kStop, kArrival };

  /// The course after its connection or its stop.
  [[nodiscard]] const Course* next() const { return this + to_next; }
  [[nodiscard]] const Course* best() const { return this + shift; }
  /// The courses of all lanes of its edge, from the rightmost.
  [[nodiscard]] std::span<const Course> beside() const { return {this - index, siblings}; }

  std::int32_t lane;
  std::int32_t exit;  // the connection, or the stop
  float reach;        // how far one gets from the lane's start with no change of lane
  std::int16_t to_next;
  std::int8_t shift;  // how many lanes to the left the nearest best lane is
  std::uint8_t index;
  std::uint8_t siblings;
  End end;
  bool allowed;
  bool circles;  // in or near a roundabout, with more than one of its edges still to drive
};

using Courses = std::vector<Course>;

class City;
struct Range;

/// Works out, backwards along a route, which lanes lead on and which must be left.
Courses plan_courses(const City& city, std::span<const std::int32_t> edges, Range stops,
                     std::uint64_t vehicle_class);

}  // namespace simgrad::traffic
