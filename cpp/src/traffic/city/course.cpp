#include "traffic/city/course.hpp"

#include <algorithm>
#include <cstdlib>
#include <stdexcept>
#include <tuple>

#include "traffic/city/city.hpp"

namespace simgrad::traffic {
namespace {

/// From this far before a roundabout, drivers spread over its lanes.
constexpr double kRoundaboutSight = 100.0;

/// Larger is better: go far without a change, and then need few.
auto merit(float reach, int shift) { return std::tuple(reach, -std::abs(shift)); }

/// `onward` holds the courses of the next edge.
void connect(const City& city, std::uint64_t vehicle_class, Course& course,
             std::span<const Course> onward) {
  const Range exits = city.links[course.lane].exits;
  const Course* best = nullptr;
  for (int i = exits.begin; i < exits.end; ++i) {
    const Connection& connection = city.connections[i];
    const int index = connection.to - onward.front().lane;
    if (index < 0 || index >= std::ssize(onward) || (connection.classes & vehicle_class) == 0) {
      continue;
    }
    const Course& next = onward[index];
    if (best == nullptr || merit(next.reach, next.shift) > merit(best->reach, best->shift)) {
      best = &next;
      course.exit = i;
    }
  }
  if (best == nullptr) return;
  course.end = Course::End::kConnection;
  course.to_next = static_cast<std::int16_t>(best - &course);
  course.reach += best->reach;
}

void lead_to_stop(const Stop& stop, Course& course) {
  course.reach = static_cast<float>(stop.end);
  if (course.lane != stop.lane) return;
  course.end = Course::End::kStop;
  course.to_next = course.siblings;
  course.reach = course.next()->reach;
  course.allowed = true;
}

void point_to_best(std::span<Course> courses) {
  const auto merit_of = [](const Course& course) {
    return merit(course.end == Course::End::kDeadEnd ? -1.0F : course.reach,
                 course.end == Course::End::kConnection ? course.next()->shift : 0);
  };
  const Course& best = *std::ranges::max_element(courses, {}, merit_of);
  if (best.end == Course::End::kDeadEnd) {
    throw std::invalid_argument("a route has two edges in a row that no connection joins");
  }
  for (Course& course : courses) {
    int shift = best.lane - course.lane;
    for (const Course& other : courses) {
      if (std::abs(other.lane - course.lane) < std::abs(shift) &&
          merit_of(other) == merit_of(best)) {
        shift = other.lane - course.lane;
      }
    }
    course.shift = static_cast<std::int8_t>(shift);
  }
}

}  // namespace

Courses plan_courses(const City& city, std::span<const std::int32_t> edges, Range stops,
                     std::uint64_t vehicle_class) {
  std::size_t count = 0;
  for (const int edge : edges) count += city.edges[edge].lanes.size();
  for (int i = stops.begin; i < stops.end; ++i) count += city.links[city.stops[i].lane].siblings;
  Courses courses(count);

  std::span<Course> onward;
  int ring_edges = 0;
  double before_ring = 0.0;
  const auto add_leg = [&](Range lanes, int stop) {
    count -= lanes.size();
    const std::span here(courses.data() + count, lanes.size());
    for (int index = 0; index < lanes.size(); ++index) {
      const int lane = lanes.begin + index;
      Course& course = here[index];
      // Lanes of one edge may differ a little in length, which is no reason to change.
      course = {.lane = lane,
                .exit = stop,
                .reach = static_cast<float>(city.lanes[lanes.begin].length),
                .to_next = 0,
                .shift = 0,
                .index = static_cast<std::uint8_t>(index),
                .siblings = static_cast<std::uint8_t>(lanes.size()),
                .end = Course::End::kDeadEnd,
                .allowed = (city.lanes[lane].classes & vehicle_class) != 0,
                .circles = ring_edges > 1 && before_ring < kRoundaboutSight};
      if (stop != kNone) {
        lead_to_stop(city.stops[stop], course);
      } else if (course.allowed && onward.empty()) {
        course.end = Course::End::kArrival;
      } else if (course.allowed) {
        connect(city, vehicle_class, course, onward);
      }
    }
    point_to_best(here);
    onward = here;
  };

  int stop = stops.end - 1;
  for (int leg = static_cast<int>(edges.size()) - 1; leg >= 0; --leg) {
    const Edge& edge = city.edges[edges[leg]];
    if (edge.in_roundabout) {
      ring_edges = (before_ring > 0.0 ? 0 : ring_edges) + 1;
      before_ring = 0.0;
    }
    add_leg(edge.lanes, kNone);
    if (!edge.in_roundabout) before_ring += city.lanes[edge.lanes.begin].length;
    for (; stop >= stops.begin && city.stops[stop].leg == leg; --stop) {
      add_leg(edge.lanes, stop);
    }
  }
  return courses;
}

}  // namespace simgrad::traffic
